"""A table that is small enough to hold whole, with all its columns: numbers, names and notes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from unevolve.io.tables.dialect import MISSING, Dialect
from unevolve.io.tables.published import SNANA_KEY
from unevolve.io.tables.rows import BinaryRows, Column, Rows, TextRows

_PIECE = 2**18
#: Labels that only look like numbers, and would lose their leading zeros or last digits.
_LABEL = re.compile(r"^(0\d+|\d{16,})$|_", re.MULTILINE)


class WholeColumn(NamedTuple):
    name: str
    values: np.ndarray
    unit: str


def read_numbers(rows: Rows, columns: Sequence[Column]) -> np.ndarray:
    """All rows of some columns, as [rows, columns], with NaN where a value is missing."""
    pieces = rows.pieces(columns, _PIECE, columns)
    return np.concatenate([np.empty((0, len(columns))), *(piece() for piece in pieces)])


def all_columns(rows: Rows, group: str, count: int, only: str | None = None) -> list[WholeColumn]:
    """Those with `count` rows, or `only` one, in the file's order. Each component of a vector is a column."""
    return list(_of_text(rows, only) if isinstance(rows, TextRows) else _of_arrays(rows, group, count, only))


def _of_text(rows: TextRows, only: str | None) -> Iterator[WholeColumn]:
    table = list(rows.cells())
    dialect = Dialect(rows.layout.dialect.separator, rows.layout.dialect.decimal)
    width = max(len(rows.names), rows.layout.width)
    columns = [[cells[i] if i < len(cells) else "" for cells in table] for i in range(width)]
    notes = [" ".join(cells[width:]).strip() for cells in table]
    for i, cells in enumerate([*columns, notes] if any(notes) else columns):
        name = "".join(rows.names[i : i + 1]) or f"column{i + 1}"
        if name != SNANA_KEY and only in (None, name):
            values = _typed(cells, dialect)
            yield WholeColumn(name, values, rows.unit(("", i)) if values.dtype.kind != "U" else "")


def _typed(cells: list[str], dialect: Dialect) -> np.ndarray:
    """Whole numbers or floats, if no cell loses anything by it; or else text."""
    with suppress(ValueError, OverflowError):
        whole = np.array(list(map(int, cells)), np.int64)
        if whole.astype(str).tolist() == cells:
            return whole
    if _LABEL.search("\n".join(cells)):
        return np.array(cells)
    with suppress(ValueError):
        return np.array(list(map(float, cells)))
    numbers = []
    for cell in cells:
        if (number := np.nan if cell.lower() in MISSING else dialect.number(cell)) is None:
            return np.array(cells)
        numbers.append(number)
    return np.array(numbers)


def _of_arrays(rows: BinaryRows, group: str, count: int, only: str | None) -> Iterator[WholeColumn]:
    for path, array in rows.arrays.items():
        folder, _, name = path.rpartition("/")
        if group not in (folder, path) or array.shape[:1] != (count,) or only not in (None, name):
            continue
        values = array.read((slice(0, count),)).reshape(count, -1)
        if values.dtype.kind not in "biuf":
            values = np.array([_text(value) for value in values.ravel()]).reshape(values.shape)
        elif (null := array.attrs.get("TNULL")) is not None and (values == null).any():
            values = np.where(values == null, np.nan, values)
        for i, column in enumerate(values.T):
            own = name if len(array.shape) == 1 else f"{name}_{i}" if name else f"column{i + 1}"
            yield WholeColumn(own, column, rows.unit((path, i)))


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").rstrip()
    return "" if value is None else str(value)
