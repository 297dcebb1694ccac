"""Reads a config from TOML, applies overrides, and checks it as a whole."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from unevolve.config.data import DataSection
from unevolve.config.keys import TomlTable, read_section
from unevolve.config.parameters import PARAMETERS, known_names, read_priors, read_values
from unevolve.config.rules.analysis import check_analysis
from unevolve.config.rules.bao import check_bao
from unevolve.config.rules.cosmology import check_bao_fit, check_cosmology
from unevolve.config.rules.mocks import check_calibration, check_mocks
from unevolve.config.rules.surveys import completed_survey
from unevolve.config.rules.tracers import check_tracers
from unevolve.config.sections import Config, ParametersSection, TruthSection
from unevolve.config.statistics import check_statistics
from unevolve.config.text import read_text
from unevolve.errors import InputError, suggest

#: The path of a TOML file, or its sections as nested dictionaries, with paths from the working directory.
Settings = str | Path | Mapping[str, Any]
#: Stands for the file where the data are an array in memory.
ARRAY = "(the array)"
#: The sections that hold only their own keys.
_PLAIN = {
    name: kind
    for name, kind in Config.__annotations__.items()
    if name not in ("truth", "tracers", "parameters", "bao_fit")
}
_SECTIONS = (*_PLAIN, "truth", "data", "tracers", "parameters", "priors", "bao_fit")
# A quoted Windows path, in which TOML would read each backslash as an escape.
_BACKSLASHED = re.compile(r'"((?:[^"\'\\\n]*\\(?![\\"]|u[0-9a-fA-F]{4}))+[^"\'\\\n]*)"')
# Web pages and word processors put no-break spaces between words; inside quotes they are meant.
_QUOTED_OR_NO_BREAK = re.compile(r"""("[^"\n]*"|'[^'\n]*')|\u00a0""")


def load_config(path: str | Path, overrides: Iterable[str] = ()) -> Config:
    """The config in a TOML file, with `section.key=value` overrides."""
    tables = read_tables(path)
    try:
        return config_from_dict(tables, Path(path).absolute().parent, overrides)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_tables(path: str | Path) -> TomlTable:
    """A TOML file's sections, unchecked."""
    source = _BACKSLASHED.sub(r"'\1'", read_text(path))
    source = _QUOTED_OR_NO_BREAK.sub(lambda found: found[1] or " ", source)
    try:
        return tomllib.loads(source)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+)", str(error))
        line = f" in {source.split(chr(10))[int(at[1]) - 1].strip()[:80]!r}" if at else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{line}; `unevolve init` prints an example"
        ) from None


def config_from_dict(
    tables: Mapping[str, Any], folder: str | Path = ".", overrides: Iterable[str] = ()
) -> Config:
    """The config in nested dictionaries, whose paths are relative to `folder`."""
    tables, folder = copy.deepcopy(dict(tables)), Path(folder)
    for override in overrides:
        apply_override(tables, override)
    if "parts" in tables:
        raise InputError("this takes one box, and [parts] has several: choose one with --part")
    for name, table in tables.items():
        if name not in _SECTIONS:
            raise InputError(f"unknown section [{name}]: {suggest(name, _SECTIONS)}")
        _require_table(name, table)

    tables["optimizer"] = _with_defaults(tables.get("optimizer", {}), "size" in tables.get("calibration", {}))
    values = dict(tables.get("parameters", {}))
    options = {word: values.pop(word) for word in ("estimate", "fit", "fix_bandpowers") if word in values}
    tracers = _read_tracers(tables, values, folder)
    known = known_names([tracer.name for tracer in tracers])
    truth = dict(tables.get("truth", {}))
    true_values = _require_table("truth.parameters", truth.pop("parameters", {}))
    config = Config(
        **{name: read_section(kind, name, tables.get(name, {}), folder) for name, kind in _PLAIN.items()},
        tracers=tracers,
        bao_fit={},
        truth=read_section(
            TruthSection,
            "truth",
            truth,
            folder,
            parameters=read_values("truth.parameters", true_values, known),
        ),
        parameters=read_section(
            ParametersSection,
            "parameters",
            options,
            folder,
            values=read_values("parameters", values, known),
            priors=read_priors(tables.get("priors", {}), known),
        ),
    )
    check_bao(config)
    check_analysis(config, known)
    check_mocks(config)
    check_cosmology(config)
    check_statistics(config)
    config = completed_survey(config)
    check_calibration(config)
    check_tracers(config, known)
    return _with_bao_fit(config, tables["bao_fit"], folder) if tables.get("bao_fit") else config


def bao_config(config: Config, folder: str | Path = ".") -> Config:
    """The run for the BAO that [bao_fit] describes. It has the data and the cosmology of `config`."""
    whole = config.to_dict()
    tables = {name: whole[name] for name in ("box", "cosmology", "data", "run")}
    tables["cosmology"].pop("free", None)
    tables["model"] = {word: whole["model"][word] for word in ("redshift_space", "line_of_sight")}
    tables["estimator"] = {"seed": config.estimator.seed}
    if "origin" in config.bao_fit.get("box", {}):  # a box of its own, which need not be turned
        tables["box"].pop("rotation", None)
    for name, table in config.bao_fit.items():
        tables[name] = tables.get(name, {}) | table
    return config_from_dict(tables, folder)


def _with_bao_fit(config: Config, tables: TomlTable, folder: Path) -> Config:
    """With [bao_fit] checked, and with its paths made absolute."""
    for name, table in tables.items():
        _require_table(f"bao_fit.{name}", table)
    check_bao_fit(config, tables)
    try:
        checked = bao_config(replace(config, bao_fit=tables), folder).to_dict()
    except InputError as error:
        raise InputError(f"[bao_fit]: {error}") from None
    plain = {
        name: {word: checked[name].get(word, v) for word, v in own.items()} for name, own in tables.items()
    }
    return replace(config, bao_fit=plain)


def as_config(settings: Settings | Config, overrides: Iterable[str] = (), for_array: bool = False) -> Config:
    """What the Python API accepts as a config. `for_array` allows the keys that describe a data file."""
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    if for_array:
        try:
            return as_config(settings, overrides)
        except InputError as error:
            with suppress(InputError):
                return as_config(settings, [*overrides, f"data.field={ARRAY}"])
            raise error
    if isinstance(settings, str | Path):
        return load_config(settings, overrides)
    if not isinstance(settings, Mapping | Config):
        raise InputError(
            f"config must be the path of a TOML file or a dictionary, not {type(settings).__name__}"
        )
    return config_from_dict(settings.to_dict() if isinstance(settings, Config) else settings, ".", overrides)


def _with_defaults(optimizer: Mapping[str, Any], calibration_box: bool) -> TomlTable:
    """A fit that starts from the data stops at 0.1σ, which adds 1% to a variance; and a row at 2%."""
    start = optimizer.get("start", "data" if calibration_box else "zero")
    return {
        "start": start,
        **({"tolerance": 0.1, "row_tolerance": 0.02} if start == "data" else {}),
        **optimizer,
    }


def _require_table(name: str, value: Any) -> TomlTable:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a section: write [{name}] on a line, and its keys below")
    return value


def apply_override(tables: TomlTable, override: str) -> None:
    """Set `section.key=value` in nested dictionaries, or with no value, remove the key."""
    name, equals, raw = override.partition("=")
    *parents, word = name.strip().split(".")
    if not equals or not parents:
        raise InputError(f"--set {override!r} is not of the form section.key=value")
    for parent in parents:
        tables = _require_table(parent, tables.setdefault(parent, {}))
    if not raw.strip():
        tables.pop(word, None)
        return
    try:
        tables[word] = tomllib.loads(f"value = {raw}")["value"]
    except tomllib.TOMLDecodeError:
        tables[word] = raw.strip()  # the shell has taken the quotes off
    # The noise has two spellings; an override replaces whichever the file uses.
    tables.pop({"noise_power": "noise_variance", "noise_variance": "noise_power"}.get(word, ""), None)


def _read_tracers(tables: Mapping[str, Any], values: TomlTable, folder: Path) -> tuple[DataSection, ...]:
    """The data sections. Parameter values found in them are moved to `values`."""
    named = tables.get("tracers", {})
    if named and tables.get("data"):
        raise InputError("[data] and [tracers] are both set: move the keys of [data] to a [tracers.NAME]")
    tracers = []
    for name, table in (named or {"": tables.get("data", {})}).items():
        if named and not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", name):
            raise InputError(f"the tracer name {name!r} must be a letter, then up to 31 letters, digits or _")
        section = f"tracers.{name}" if named else "data"
        table = dict(_require_table(section, table))
        for word, kind in PARAMETERS.items():
            if named and kind.per_tracer and word in table:
                if f"{name}.{word}" in values or word in _require_table(name, values.get(name, {})):
                    raise InputError(f"{section}.{word} is also set under [parameters]: keep one")
                values[f"{name}.{word}"] = table.pop(word)
        tracers.append(read_section(DataSection, section, table, folder, name=name).completed())
    if len({tracer.measured for tracer in tracers}) > 1:
        raise InputError("some tracers have a data file and some do not: give all of them one, or none")
    return tuple(tracers)
