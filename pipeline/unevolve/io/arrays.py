"""One view of every binary format: named arrays, of which any part can be read, and a header."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError, suggest
from unevolve.parallel import Intracomm

#: Of the meshes, tables and initial conditions that are written for other programs.
FORMAT_VERSION = 1
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
#: A header as other programs write it: any names, with text, numbers or arrays.
Attributes = dict[str, Any]
#: Slices with a start and a stop, for the leading axes.
Part = tuple[slice, ...]
#: Groups whose attributes describe the whole file. Later ones take precedence.
HEADER_GROUPS = ("Units", "Cosmology", "Parameters", "header", "Header")


@dataclass(frozen=True)
class Array:
    shape: tuple[int, ...]
    dtype: np.dtype
    #: Returns a copy, and keeps nothing of the file in memory.
    read: Callable[[Part], np.ndarray]
    attrs: Attributes = field(default_factory=dict)
    #: Compares the values with their checksums, where the format has some. Takes a communicator; collective.
    verify: Callable[[Any], None] = lambda comm: None

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape)) or 'one'} {self.dtype.name}"


#: A file's arrays by name, and its attributes.
Contents = tuple[dict[str, Array], Attributes]


@dataclass(frozen=True)
class Container:
    path: Path
    format: str
    #: By their paths within the file. A table's columns are arrays of their own.
    arrays: Mapping[str, Array]
    attrs: Attributes = field(default_factory=dict)

    def named(self, name: str, setting: str) -> Array:
        for known in (name.strip("/"), *(k for k in self.arrays if k.lower() == name.strip("/").lower())):
            if known in self.arrays:
                return self.arrays[known]
        raise InputError(f"{self.path} has no {name!r}, which {setting} names: {suggest(name, self.arrays)}")


def lookup(attrs: Attributes, *names: str) -> np.ndarray | None:
    """The numbers under the first of `names` that a header has, in any letter case."""
    lowered = {str(name).lower(): value for name, value in attrs.items()}
    for name in names:
        value = np.ravel(lowered.get(name.lower(), ""))
        if value.size and value.dtype.kind in "biuf":
            return value.astype(np.float64)
    return None


def scalar(attrs: Attributes, *names: str) -> float | None:
    values = lookup(attrs, *names)
    return float(values[0]) if values is not None and np.isfinite(values[0]) else None


def stated_unit(attrs: Attributes) -> str:
    word = next((attrs[name] for name in ("unit", "units", "Unit", "Units") if name in attrs), "")
    return word.decode(errors="replace") if isinstance(word, bytes) else str(word or "")


@contextmanager
def reading(path: str | Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one line."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:200]
        raise InputError(f"{path} cannot be read as {kind} ({cause}); copy or write it again") from None


def require_bytes(path: str | Path, promised: int, held: int) -> None:
    if promised > held:
        raise InputError(
            f"{path} is cut short: its header promises {promised} bytes and it holds {max(held, 0)}; "
            "copy or write it again"
        )


def mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool = False) -> Array:
    """Raw values at an offset in a file."""
    require_bytes(path, math.prod(shape) * dtype.itemsize, path.stat().st_size - offset)

    def read(part: Part) -> np.ndarray:
        if 0 in shape:
            return np.empty(shape, dtype)[part]
        # Mapped anew each time, so that the pages read leave the process.
        with reading(path, "an array"):
            return np.array(np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")[part])

    return Array(shape, dtype, read)


def with_columns(name: str, array: Array) -> dict[str, Array]:
    """An array by its name; or, for a table of records, each column by its own."""
    if not array.dtype.names:
        return {name: array}

    def column(word: str) -> Array:
        kind = array.dtype[word]
        return Array(
            array.shape + kind.shape, kind.base, lambda part: array.read(part[:1])[word], array.attrs
        )

    return {f"{name}/{word}".lstrip("/"): column(word) for word in array.dtype.names}


def concatenated(path: Path, pieces: list[Array]) -> Array:
    """The rows of one column that is spread over several files."""
    first = pieces[0]
    if any(piece.shape[1:] != first.shape[1:] for piece in pieces):
        raise InputError(f"{path}: its files do not have the same columns; check that they belong together")
    edges = np.cumsum([0, *(piece.shape[0] for piece in pieces)], dtype=np.int64).tolist()

    def read(part: Part) -> np.ndarray:
        start, stop = part[0].start, part[0].stop
        rows = [
            piece.read((slice(max(start, low) - low, min(stop, high) - low),))
            for piece, low, high in zip(pieces, edges, edges[1:], strict=False)
            if max(start, low) < min(stop, high)
        ]
        return np.concatenate(rows) if rows else np.empty((0, *first.shape[1:]), first.dtype)

    def verify(comm: Intracomm) -> None:
        for piece in pieces:
            piece.verify(comm)

    return Array((edges[-1], *first.shape[1:]), first.dtype, read, first.attrs, verify)
