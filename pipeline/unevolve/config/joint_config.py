"""A config of several parts, such as a survey's regions and redshift bins. Each is a whole config."""

import copy
import itertools
import os
import re
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from unevolve.config.data import DataSection
from unevolve.config.keys import TomlTable, as_table
from unevolve.config.load import Settings, as_config, config_from_dict, read_tables
from unevolve.config.sections import Config
from unevolve.errors import InputError, suggest

#: The two spellings of the noise.
_EITHER = {"noise_power": "noise_variance", "noise_variance": "noise_power"}


def load_parts(path: str | Path, overrides: Iterable[str] = ()) -> dict[str, Config]:
    """Each part of the config in a TOML file, by name. A plain config is one part, with an empty name."""
    tables = read_tables(path)
    try:
        return parts_from_dict(tables, Path(path).absolute().parent, overrides)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_parts(settings: Settings | Config, overrides: Iterable[str] = ()) -> dict[str, Config]:
    """The parts of whatever the Python API accepts as a config."""
    overrides = [overrides] if isinstance(overrides, str) else overrides
    if isinstance(settings, str | Path):
        return load_parts(settings, overrides)
    if isinstance(settings, Mapping):
        return parts_from_dict(settings, ".", overrides)
    return {"": as_config(settings, overrides)}


def parts_from_dict(
    tables: Mapping[str, Any], folder: str | Path = ".", overrides: Iterable[str] = ()
) -> dict[str, Config]:
    """An override acts on every part, unless it starts with `parts.NAME.`."""
    shared, overrides = {name: table for name, table in tables.items() if name != "parts"}, list(overrides)
    own = tables.get("parts", {})
    if "parts" in tables and not (
        own and isinstance(own, dict) and all(isinstance(t, dict) for t in own.values())
    ):
        raise InputError("parts must be sections: write [parts.NAME] on a line, and its keys below")
    aimed = [re.fullmatch(r"\s*parts\.([^.=]*)\.?(.*)", item, re.DOTALL) for item in overrides]
    for name in {found[1] for found in aimed if found} - own.keys():
        raise InputError(
            f"--set names the unknown part '{name}': {suggest(name, own) if own else 'this config has none'}"
        )
    if not own:
        return {"": config_from_dict(shared, folder, overrides)}

    parts: dict[str, Config] = {}
    for name, table in own.items():
        # Each names a folder, also where the filesystem ignores case.
        if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,31}", name, re.ASCII) or name.lower() in map(
            str.lower, parts
        ):
            raise InputError(
                f"the part name {name!r} must be up to 32 letters, digits, _ or -, and unlike the others"
            )
        mine = [
            f[2] if f else item for item, f in zip(overrides, aimed, strict=True) if not f or f[1] == name
        ]
        try:
            parts[name] = _seeded(config_from_dict(_merged(shared, table), folder, mine), name)
        except InputError as error:
            raise InputError(f"[parts.{name}]: {error}") from None
    for pair in itertools.combinations(parts.items(), 2):
        _check_pair(*pair)
    check_independent(parts, lambda path: {os.path.realpath(path)})
    return parts


def chosen(configs: Mapping[str, Config], part: str | None) -> dict[str, Config]:
    """The part that --part names, or else all."""
    if part and part not in configs:
        advice = "this config has none" if "" in configs else suggest(part, configs)
        raise InputError(f"unknown part '{part}': {advice}")
    return {part: configs[part]} if part else dict(configs)


def _merged(shared: Mapping[str, Any], own: Mapping[str, Any]) -> TomlTable:
    tables = {word: copy.deepcopy(value) for word, value in shared.items() if _EITHER.get(word) not in own}
    for word, value in own.items():
        nested = isinstance(value, dict) and isinstance(tables.get(word), dict)
        tables[word] = _merged(tables[word], value) if nested else value
    return tables


def _seeded(config: Config, name: str) -> Config:
    """Parts are joined as independent, so their mocks must not share phases."""

    def own(section: Any) -> Any:
        return replace(section, seed=(section.seed + (zlib.crc32(name.encode()) << 30)) % 2**63)

    return replace(
        config, estimator=own(config.estimator), truth=own(config.truth), sampling=own(config.sampling)
    )


def _check_pair(first: tuple[str, Config], second: tuple[str, Config]) -> None:
    (one, a), (other, b) = first, second

    def shared(config: Config) -> TomlTable:
        keys = {
            f"cosmology.{word}": v for word, v in as_table(config.cosmology).items() if word != "redshift"
        }
        keys |= {f"blinding.{word}": value for word, value in as_table(config.blinding).items()}
        keys["sampling.only"] = config.sampling.only
        keys["whether it has [bao]"] = bool(config.bao.pairs)
        keys["bao.template"] = config.bao.template
        return keys | {f"priors.{name}": prior for name, prior in config.cosmological_priors.items()}

    for key in sorted(shared(a) | shared(b)):
        if shared(a).get(key) != shared(b).get(key):
            raise InputError(
                f"{one} and {other} differ in {key}, which all parts share: set it once, outside [parts]"
            )


def check_independent(parts: Mapping[str, Config], identify: Callable[[str], set[str]]) -> None:
    """Refuse parts that share data. `identify` tells apart the files that a path stands for."""

    def files(path: str | None) -> set[str]:
        return identify(path) if path else set()

    def overlap(x: DataSection, y: DataSection) -> bool:
        (low, high), (near, far) = x.redshift_range or (0, 8), y.redshift_range or (0, 8)
        if max(low, near) >= min(high, far) or (x.dataset, x.keep) != (y.dataset, y.keep):
            return False
        # Two masks, or two sets of randoms, may cut different regions out of one file.
        cuts = [(files(x.mask), files(y.mask)), (files(x.randoms), files(y.randoms))]
        apart = (
            any(one and other and not one & other for one, other in cuts) or x.mask_dataset != y.mask_dataset
        )
        return not apart and bool(files(x.field or x.catalog) & files(y.field or y.catalog))

    for (one, a), (other, b) in itertools.combinations(parts.items(), 2):
        for x, y in itertools.product(a.tracers, b.tracers):
            if overlap(x, y):
                paths = " and ".join(dict.fromkeys(str(each.field or each.catalog) for each in (x, y)))
                raise InputError(
                    f"{one} and {other} hold the same data, in {paths}, which the joint result would count "
                    f"twice: give them other files, or {x.section}.redshift_range that do not overlap"
                )
