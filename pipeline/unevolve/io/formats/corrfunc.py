"""Corrfunc's "fast-food" files: Fortran records, three of header and then one for each column."""

import struct
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Contents, mapped

_HEADER_BYTES = 28 + 44 + 12


def is_fast_food(start: bytes) -> bool:
    return len(start) > _HEADER_BYTES and struct.unpack_from("<i20xii", start) == (20, 20, 36)


def open_fast_food(path: Path) -> Contents:
    """Only the name tells a survey's columns from a box's. Further columns have no fixed meaning."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES + 4)
    (count,), (length,) = struct.unpack_from("<i", start, 8), struct.unpack_from("<i", start, _HEADER_BYTES)
    if count < 1 or length not in (4 * count, 8 * count):
        raise InputError(
            f"{path} promises {count} points, which its first column does not hold; copy it again"
        )
    names = ("ra", "dec", "cz") if "rdcz" in path.name else ("x", "y", "z")
    kind = np.dtype(f"<f{length // count}")
    return {
        n: mapped(path, _HEADER_BYTES + 4 + i * (length + 8), (count,), kind) for i, n in enumerate(names)
    }, {}
