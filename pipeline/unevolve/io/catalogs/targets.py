"""A sky catalogue read row for row: nothing is left out, and what a row lacks is NaN."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.config.data import DataSection
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.errors import InputError, suggest
from unevolve.io.arrays import Array
from unevolve.io.catalogs.columns import choose_columns, single_columns, sky_frame
from unevolve.io.catalogs.flux_limited import BLUEST
from unevolve.io.catalogs.sky_columns import read_sky
from unevolve.io.sky.coordinates import to_cmb
from unevolve.io.tables.names import names_rest_frame
from unevolve.io.tables.rows import BinaryRows, Column, Rows, TextRows, label, open_rows

_MODULUS = "(group|host)?(mu|dm|distmod|distancemodulus|mod|modulus)(group|av|obs|sh0es)?"
_ERROR = "(e|d|err|error|sig|sigma){0}|{0}(e|err|error|sig|sigma|unc)(diag)?".format(f"({_MODULUS})")
#: Blueshifts that stand for no redshift, in km/s.
_PLACEHOLDERS = (-1, -9, -99, -999)
_PIECE = 2**18


@dataclass(frozen=True)
class Targets:
    name: str
    #: Equatorial unit vectors, and redshifts in the frame of the CMB.
    sight: np.ndarray
    redshift: np.ndarray
    #: How the file was read, for the user.
    reading: str
    rows: Rows
    group: str

    def moduli(self, value: str | None, error: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Distance moduli and their errors, from the columns of these names or of the usual ones."""
        columns = self._column(value, _MODULUS, "--modulus"), self._column(error, _ERROR, "--error")
        values, errors = _read(self.rows, columns, columns).T
        return values, errors

    def _column(self, name: str | None, usual: str, option: str) -> Column:
        named = single_columns(self.rows, self.group)
        for each, column in named.items():
            if (
                each.lower() == name.lower()
                if name
                else re.fullmatch(usual, re.sub(r"[\W_]", "", each.lower()))
            ):
                return column
        lacks = (
            f"no column {name!r}: {suggest(name, named)}" if name else f"only {', '.join(named) or 'numbers'}"
        )
        raise InputError(
            f"{option} must name a column of distance moduli or their errors; {self.name} has {lacks}"
        )


def _read(rows: Rows, columns: tuple[Column, ...], gaps: tuple[Column, ...]) -> np.ndarray:
    pieces = rows.pieces(columns, _PIECE, gaps)
    return np.concatenate([np.empty((0, len(columns))), *(piece() for piece in pieces)])


def _rows_of(table: Any) -> Rows:
    """A dictionary of arrays, or a table of numpy's, astropy's or pandas'."""
    names = table if isinstance(table, Mapping) else getattr(table, "columns", None)
    names = getattr(getattr(table, "dtype", None), "names", None) if names is None else names
    if names is None:
        raise InputError(f"a path or a table with named columns is needed, not {type(table).__name__}")
    arrays = {}
    for name in names:
        values: Any = np.ma.atleast_1d(np.ma.asarray(getattr(table[name], "value", table[name])))
        values = values.astype(float).filled(np.nan) if values.dtype.kind in "iuf" else values.data
        unit = str(getattr(table[name], "unit", None) or "")
        arrays[str(name)] = Array(values.shape, values.dtype, values.__getitem__, {"unit": unit})
    return BinaryRows([Path("the table")], "arrays", {}, arrays)


def read_targets(
    source: Any, keys: DataSection, frames: Mapping[str, str], marked_names: bool = True
) -> Targets:
    """`source` is a path or a table. `frames` has those of some columns whose names do not tell theirs.

    With `marked_names`, a row whose name begins with # is no comment.
    """
    rows = open_rows(source, marked_names) if isinstance(source, str | Path) else _rows_of(source)
    name, asked = str(rows.files[0]), keys.frame
    keys = replace(keys, frame=asked or "cmb", weight="none", velocity="none")
    coordinates = keys.coordinates or (
        choose_columns(rows, keys).frame if keys.position else sky_frame(rows, keys)
    )
    keys = replace(keys, coordinates="equatorial" if coordinates in (None, "cartesian") else coordinates)
    chosen = choose_columns(rows, keys)
    sky, values = read_sky(rows, chosen.position, chosen.frame, keys), _read(rows, *[chosen.position] * 2)
    if not len(values):
        raise InputError(f"{name} has no rows; check that it is the right file, and whole")
    sky.check_angles(values, name, "--set data")
    redshift = values[:, 2] / sky.per_redshift
    blue = (redshift < 0) & (redshift > -BLUEST / LIGHT_SPEED) & ~np.isin(values[:, 2], _PLACEHOLDERS)
    known = (sky.has_redshift(values[:, 2]) | blue) & np.isfinite(values).all(axis=1)

    column = label(rows, chosen.position[2:])
    frame = asked or names_rest_frame(column) or frames.get(column)
    sight = sky.sight(values, chosen.frame)
    reading = f"{name}: {label(rows, chosen.position)} are read as {chosen.frame} angles and "
    reading += f'{"cz" if sky.per_redshift > 1 else "z"} in the frame "{frame or "cmb"}"'
    reading += "." if frame else "; --set data.frame=heliocentric changes that."
    if isinstance(rows, TextRows):
        reading += f" Its lines: {rows.account()}."
    redshift = to_cmb(np.where(known, redshift, np.nan), sight, frame)
    return Targets(name, sight, redshift, reading, rows, chosen.group)
