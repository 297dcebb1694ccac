"""The kinds of value that a config key can hold, each with its check."""

import dataclasses
import glob
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from unevolve.errors import InputError, suggest

#: Takes a raw value and the folder that paths are relative to. A ValueError says what was expected.
Check = Callable[[Any, Path], Any]
#: A TOML table as it was parsed. `read_section` checks it, and makes a dataclass of it.
TomlTable = dict[str, Any]
S = TypeVar("S")


def key(default: Any, check: Check, hashed_if_unset: bool = True) -> Any:
    """A dataclass field that is a config key. `dataclasses.MISSING` makes it required.

    A new key that is not `hashed_if_unset` leaves the fingerprints of the configs without it as they were.
    """
    return dataclasses.field(default=default, metadata={"check": check, "hashed_if_unset": hashed_if_unset})


def number(low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> Check:
    """A finite number from `low` (excluded if `above`) to `high`."""
    limits = [f"{'above' if above else 'at least'} {low:g}"] if low > -math.inf else []
    limits += [f"at most {high:g}"] if high < math.inf else []

    def check(value: Any, _: Path) -> float:
        real = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        if not real or not low <= value <= high or (above and value == low):
            raise ValueError("a number" + (", " + " and ".join(limits) if limits else ""))
        return float(value)

    return check


def positive(high: float = math.inf) -> Check:
    return number(0, high, above=True)


def integer(low: int, high: int = 2**63 - 1) -> Check:
    def check(value: Any, _: Path) -> int:
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
            raise ValueError(f"a whole number, at least {low}" + (f" and at most {high}" * (high < 2**62)))
        return value

    return check


def flag(value: Any, _: Path) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false, without quotes")
    return value


def text(value: Any, _: Path) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError("some text in quotes")
    return value


def choice(*words: str) -> Check:
    def check(value: Any, _: Path) -> str:
        if value not in words:
            raise ValueError("one of " + ", ".join(f'"{word}"' for word in words))
        return value

    return check


class InputPath(str):
    """An absolute path to an input. Fingerprints use the file's content in its place."""

    __slots__ = ()


def path(*words: str) -> Check:
    """A path, made absolute; or one of `words`."""

    def check(value: Any, folder: Path) -> str:
        if isinstance(value, Path):
            value = str(value)
        if not isinstance(value, str) or not value or "\0" in value:
            raise ValueError("a path in quotes" + "".join(f', or "{word}"' for word in words))
        if value in words:
            return value
        found = folder / Path(value).expanduser()
        if "\\" in value and not found.exists():  # written on Windows
            found = folder / value.replace("\\", "/")
        return InputPath(found.absolute())

    return check


def split_column(path: str) -> tuple[str, str | None]:
    """The file and the column of `file:COLUMN`. A file that has the whole name has no column."""
    file, _, column = path.rpartition(":")
    return (file, column) if column and os.path.exists(file) and not os.path.exists(path) else (path, None)


def paths(value: Any, folder: Path) -> tuple[str, ...]:
    """A list of paths, or one pattern with * that stands for its matches, with numbers in their order."""
    if isinstance(value, str) and "*" in value:
        pattern = "*".join(map(glob.escape, str(Path(value).expanduser()).split("*")))
        found = glob.glob(pattern, root_dir=folder)
        if not found:
            raise ValueError("a pattern that matches some files; it is relative to the config file")
        value = sorted(found, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return list_of(path())(value, folder)


def number_or_path(check_number: Check) -> Check:
    return lambda value, folder: (path() if isinstance(value, str | Path) else check_number)(value, folder)


def per_axis(each: Check) -> Check:
    """One value for all axes, or a list of three."""

    def check(value: Any, folder: Path) -> tuple[Any, ...]:
        values = value if isinstance(value, list | tuple) else [value] * 3
        if len(values) != 3:
            raise ValueError("one number or a list of three")
        return tuple(each(item, folder) for item in values)

    return check


def list_of(each: Check) -> Check:
    def check(value: Any, folder: Path) -> tuple[Any, ...]:
        values = tuple(each(item, folder) for item in (value if isinstance(value, list | tuple) else [value]))
        if len(set(values)) < len(values):
            raise ValueError("a list without repeats")
        return values

    return check


def checked(name: str, value: Any, check: Check, folder: Path) -> Any:
    try:
        return check(value, folder)
    except ValueError as expected:
        raise InputError(f"{name} = {value!r} is not valid: it must be {expected}") from None


def require(subject: str, needs: Mapping[str, object], fix: str) -> None:
    """Refuse `subject` for the first of its `needs`, each a phrase with whether it is met, that is not."""
    for need, met in needs.items():
        if not met:
            raise InputError(f"{subject} needs {need}: {fix}")


def read_section(kind: type[S], name: str, table: Mapping[str, Any], folder: Path, /, **fixed: Any) -> S:
    """Build the dataclass `kind` from the TOML table `name`; `fixed` gives the fields that are not keys."""
    fields = {f.name: f for f in dataclasses.fields(kind) if "check" in f.metadata}  # type: ignore[arg-type]
    for word in table:
        if word not in fields:
            raise InputError(f"unknown key {name}.{word}: {suggest(word, fields)}")
    for word, field in fields.items():
        if field.default is dataclasses.MISSING and word not in table:
            raise InputError(f"{name}.{word} is missing: add it under [{name}]")
    values = {w: checked(f"{name}.{w}", v, fields[w].metadata["check"], folder) for w, v in table.items()}
    return kind(**values, **fixed)


def as_table(section: Any) -> TomlTable:
    """The keys of a section that have a value: the inverse of `read_section`."""
    values = {f.name: getattr(section, f.name) for f in dataclasses.fields(section) if "check" in f.metadata}
    return {word: list(v) if isinstance(v, tuple) else v for word, v in values.items() if v is not None}


def flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value of nested tables, with its dotted name."""
    for word, value in table.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{word}.")
        else:
            yield prefix + word, value
