"""Tables and arrays in memory. A run reads files, so one that is given these saves them first."""

import copy
import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import FORMAT_VERSION
from unevolve.io.tables.names import is_angle

#: The column that an array of positions with a unit becomes.
_POSITION = "position"


class Values(NamedTuple):
    """One column. What is masked in it is NaN."""

    array: np.ndarray
    unit: str


def is_path(source: Any) -> bool:
    return isinstance(source, str | Path)


def column_names(table: Any) -> list[Any] | None:
    """Those of a dictionary of arrays, or of a table of numpy's, astropy's or pandas'; else None."""
    names = table if isinstance(table, Mapping) else getattr(table, "columns", None)
    names = getattr(getattr(table, "dtype", None), "names", None) if names is None else names
    return None if names is None else list(names)


def values_of(column: Any) -> Values:
    unit = str(getattr(column, "unit", None) or "")
    try:
        values: Any = np.ma.atleast_1d(np.ma.asarray(getattr(column, "value", column)))
    except ValueError:
        raise InputError("the rows of an array differ in length: give each the same columns") from None
    if values.dtype == object:
        with suppress(TypeError, ValueError):
            values = values.astype(float)
    if values.dtype.kind in "biuf" and np.ma.is_masked(values):
        return Values(np.asarray(values.astype(float).filled(np.nan)), unit)
    return Values(np.asarray(values.data), unit)


class Saved:
    """A table or an array, as the file that holds it: HDF5 for named columns, and .npy for a bare array.

    Args:
        source: The table or the array. Its units are kept, and so is an astropy table's `meta`.
        word: The start of the file's name, such as "catalog". The rest is a checksum of the content.
    """

    def __init__(self, source: Any, word: str) -> None:
        self._source, self._names = source, column_names(source)
        self._columns = self._columns_of(source)
        if not any(own.array.dtype.kind in "biuf" and own.array.size for own in self._columns.values()):
            raise InputError(
                f"the {word}, a {type(source).__name__}, holds no numbers: give a path, an array or a table"
            )
        meta = getattr(source, "meta", None)
        header = {str(key): np.array(value) for key, value in meta.items()} if isinstance(meta, dict) else {}
        self._header = {key: value for key, value in header.items() if value.dtype.kind in "biuf"}

        digest = hashlib.sha256(repr({key: value.tolist() for key, value in self._header.items()}).encode())
        for name, (array, unit) in self._columns.items():
            digest.update(repr((name, unit, array.dtype.str, array.shape)).encode())
            digest.update(np.ascontiguousarray(array).data)
        self.name = f"{word}.{digest.hexdigest()[:16]}{'.npy' if '' in self._columns else '.h5'}"

    def _columns_of(self, source: Any) -> dict[str, Values]:
        if self._names is None:
            values = values_of(source)
            return {_POSITION if values.unit else "": values}
        columns = {}
        for name in self._names:
            if hasattr(source[name], "transform_to"):
                raise InputError(f"the column {name} is a SkyCoord: give its angles as columns RA and DEC")
            array, unit = values_of(source[name])
            if array.dtype.kind in "biuf":
                columns[_saved_name(name)] = Values(array, unit)
            elif is_angle(str(name)):  # in hours, minutes and seconds
                columns[_saved_name(name)] = Values(np.char.encode(array.astype(str)), unit)
        return columns

    def write(self, path: Path) -> None:
        if "" in self._columns:
            with path.open("wb") as file:
                np.save(file, self._columns[""].array)
            return
        import h5py

        with h5py.File(path, "w", locking=False) as file:
            file.attrs.update(self._header | {"unevolve_format": FORMAT_VERSION})
            for name, (array, unit) in self._columns.items():
                file.create_dataset(name, data=array).attrs["unit"] = unit

    def updated_from(self, path: Path) -> Any:
        """A copy of the source, with the values of a changed copy of its file."""
        if "" in self._columns:
            return _updated(self._source, np.load(path))
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            if self._names is None:
                return _updated(self._source, file[_POSITION][...])
            table = copy.deepcopy(self._source)
            for name in self._names:
                old = self._columns.get(_saved_name(name))
                if old is None or old.array.dtype.kind != "f":
                    continue
                new = file[_saved_name(name)][...]
                if not np.array_equal(new, old.array, equal_nan=True):
                    table[name] = _updated(table[name], new)
        return table


def _saved_name(name: Any) -> str:
    """HDF5 would take a slash for a group."""
    return str(name).replace("/", "_") or "_"


def _updated(column: Any, values: np.ndarray) -> Any:
    """A numpy array or a subclass keeps its type, its unit and its mask."""
    if not isinstance(column, np.ndarray) or column.dtype.kind != "f":
        return values
    column = column.copy()
    np.copyto(np.asarray(column), values, where=~np.isnan(values))
    return column
