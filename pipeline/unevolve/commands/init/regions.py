"""Sorts a survey's files into regions of the sky, each with its galaxies, randoms and mocks."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unevolve.errors import InputError
from unevolve.io.file_sets import is_pattern, related_files

#: How DESI, eBOSS and BOSS name their caps in a file's name, and DESI its photometric regions.
_REGION = re.compile(r"(?<![A-Za-z0-9])((?i:NGC|SGC|North|South)|N|S)(?![A-Za-z0-9])")
_DESI = re.compile(r"(?P<target>.+)_(?P<region>NGC|SGC|N|S)_clustering\.dat\.fits")
#: The limits of the redshift bins of DESI's DR1 BAO, by the start of the target's name.
_DESI_BINS = {
    "BGS": (0.1, 0.4),
    "LRG+ELG": (0.8, 1.1),
    "LRG": (0.4, 0.6, 0.8, 1.1),
    "ELG": (0.8, 1.1, 1.6),
    "QSO": (0.8, 2.1),
}


@dataclass(frozen=True)
class Region:
    #: Empty if the files name none.
    name: str
    catalog: str
    randoms: str | None
    mask: str | None
    mocks: Sequence[str]

    @property
    def usual_bins(self) -> tuple[float, ...]:
        """Those of the collaboration's own analysis, if the file's name tells."""
        found = _DESI.fullmatch(Path(self.catalog).name)
        return next((bins for name, bins in _DESI_BINS.items() if found and found[0].startswith(name)), ())


def regions_of(
    catalogs: Sequence[str], randoms: Sequence[str], masks: Sequence[str], mocks: Sequence[str]
) -> list[Region]:
    """Each argument holds paths or patterns. There is one region, unless the catalogues name more."""
    data = _expanded(catalogs)
    names = list(dict.fromkeys(map(_region, data)))
    footprints = _expanded([*randoms, *masks])
    # N and S among other letters are no regions; and one footprint for all makes one region.
    lettered = "" in names and all(len(name) < 2 for name in names)
    if len(names) == 1 or lettered or (footprints and not any(map(_region, footprints))):
        catalog = _one_path(catalogs, "--from")
        beside = randoms or ([] if masks else _desi_randoms(data))
        # One cap's galaxies may be given with the randoms of both.
        own = [file for file in _expanded(beside) if [_region(file)] == names and names[0]]
        beside = own if 0 < len(own) < len(_expanded(beside)) else beside
        if len(masks) > 1:
            raise InputError(f"--mask has {len(masks)} files for one region: give one")
        joined = _one_path(beside, "--randoms") if beside else None
        return [Region("", catalog, joined, next(iter(masks), None), mocks)]
    if "" in names:
        named, other = (next(file for file in data if bool(_region(file)) == has) for has in (True, False))
        raise InputError(
            f"{named} is of one region and {other} names none, so it may hold the same galaxies: "
            "narrow --from"
        )
    if len(targets := {found["target"] for file in data if (found := _DESI.fullmatch(Path(file).name))}) > 1:
        raise InputError(f"--from has several samples, {' and '.join(sorted(targets))}: give those of one")

    def of(name: str, paths: Sequence[str], option: str, shared: bool = False) -> list[str]:
        files = _expanded(paths)
        own = [file for file in files if _region(file) == name]
        # A folder of DESI's has every sample's randoms.
        own = [
            file for file in own if any(Path(file).name.startswith(f"{t}_{name}_") for t in targets)
        ] or own
        if files and not own and not (shared and len(files) == 1 and not _region(files[0])):
            raise InputError(f"no file of {option} has {name} in its name: each region needs its own")
        return own or files

    regions = []
    for name in names:
        own, mask = of(name, data, "--from"), of(name, masks, "--mask", shared=True)
        beside = of(name, randoms, "--randoms") or ([] if masks else _desi_randoms(own))
        if len(mask) > 1 or (mask and not beside and not _region(mask[0])):
            raise InputError(f"each region needs one footprint: give --randoms, or one --mask with {name}")
        joined = _one_path(beside, "--randoms") if beside else None
        own_mocks = of(name, mocks, "data.mocks")
        regions.append(Region(name, _one_path(own, "--from"), joined, next(iter(mask), None), own_mocks))
    return regions


def _region(path: str) -> str:
    found = _REGION.findall(Path(path).name)
    return found[-1].upper() if found and len(found[-1]) == 3 else found[-1].capitalize() if found else ""


def _expanded(paths: Sequence[str]) -> list[str]:
    files = (related_files(path) if is_pattern(Path(path)) else [path] for path in paths)
    return list(dict.fromkeys(str(file) for each in files for file in each))


def _desi_randoms(data: Sequence[str]) -> list[str]:
    """Those beside one of DESI's clustering catalogues."""
    if len(data) > 1 or not (found := _DESI.fullmatch(Path(data[0]).name)):
        return []
    pattern = Path(data[0]).with_name(f"{found['target']}_{found['region']}_*_clustering.ran.fits")
    return [str(file) for file in related_files(pattern) if file.exists()]


def _common_start(words: Sequence[str]) -> str:
    columns = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*words, strict=False))
    return "".join(letters[0] for letters in columns)


def _one_path(paths: Sequence[str], option: str) -> str:
    """A path or a pattern that stands for exactly these."""
    if len(paths) == 1:
        return paths[0]
    files = [os.path.abspath(file) for file in _expanded(paths)]
    for missing in (file for file in files if not os.path.exists(file)):
        raise InputError(f"{missing} does not exist: check {option}")
    start = _common_start(files).rstrip("0123456789")
    end = _common_start([file[len(start) :][::-1] for file in files])[::-1].lstrip("0123456789")
    middles = [file[len(start) : len(file) - len(end)] for file in files]
    for pattern in (f"{start}*{end}", f"{start}{{{','.join(middles)}}}{end}"):
        if sorted(map(str, related_files(pattern))) == sorted(files):
            return pattern
    raise InputError(f"no pattern stands for just the files of {option}: put them in a folder of their own")
