"""The files that one path stands for. Needs no reader, so that fingerprints can use it."""

import glob
import re
from pathlib import Path

_NUMBERED = re.compile(r"(.+)\.(\d+)(\.hdf5|\.h5)?")
_LISTED = re.compile(r"(.*)\{([^{}]*,[^{}]*)\}([^{}]*)", re.DOTALL)


def _in_order(paths: list[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def is_pattern(path: Path) -> bool:
    """With * for anything, or {a,b} for each of a list."""
    return not path.exists() and bool("*" in str(path) or _LISTED.fullmatch(str(path)))


def numbered(path: Path, number: int) -> Path | None:
    """Another part of the snapshot that `path`, such as snap.0 or snap.0.hdf5, belongs to."""
    match = _NUMBERED.fullmatch(path.name)
    return path.with_name(f"{match[1]}.{number}{match[3] or ''}") if match else None


def first_file(path: Path) -> Path:
    """`path`, or part 0 where it is only the common start of the parts' names."""
    if path.exists():
        return path
    parts = (Path(f"{path}.0{suffix}") for suffix in ("", ".hdf5", ".h5"))
    return next((part for part in parts if part.exists()), path)


def _abacus_slabs(path: Path) -> list[Path]:
    """Named by one of them, or by their folder."""
    folder = path.parent if re.fullmatch(r"halo_info_\d+\.asdf", path.name) and path.exists() else path
    return _in_order([*folder.glob("halo_info_*.asdf"), *folder.glob("halo_info/halo_info_*.asdf")])


def is_whole(path: Path) -> bool:
    """Whether `related_files` are all to be read, whatever their headers say."""
    return is_pattern(path) or bool(_abacus_slabs(path))


def related_files(path: str | Path) -> list[Path]:
    """All that reading `path` may touch: a pattern's matches, a snapshot's parts, or the path alone."""
    path = Path(path)
    if is_pattern(path):
        if listed := _LISTED.fullmatch(str(path)):
            each = (Path(listed[1] + word + listed[3]) for word in listed[2].split(","))
            return _in_order([file for one in each for file in related_files(one)])
        pattern = "*".join(map(glob.escape, str(path).split("*")))
        return _in_order([Path(found) for found in glob.glob(pattern)]) or [path]
    if slabs := _abacus_slabs(path):
        return slabs
    path = first_file(path)
    parts: list[Path] = []
    while path.is_file() and (part := numbered(path, len(parts))) and part.is_file():
        parts.append(part)
    return parts if path in parts else [path]
