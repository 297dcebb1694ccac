"""A sky catalogue read row for row: nothing is left out, and what a row lacks is NaN."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.config.data import DataSection
from unevolve.config.keys import TomlTable, read_section
from unevolve.config.load import apply_override
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.errors import InputError
from unevolve.io.arrays import Array
from unevolve.io.catalogs.columns import choose_group, single_columns
from unevolve.io.catalogs.flux_limited import BLUEST
from unevolve.io.catalogs.sky_columns import SkyReading, read_sky
from unevolve.io.catalogs.target_columns import listed, name_of, sky_columns
from unevolve.io.in_memory import column_names, is_path, values_of
from unevolve.io.sky.coordinates import to_cmb
from unevolve.io.tables.dialect import is_comment
from unevolve.io.tables.names import is_angle, is_corrected, is_of_group, names_frame, names_rest_frame
from unevolve.io.tables.published import plain_table
from unevolve.io.tables.rows import BinaryRows, Column, Rows, TextRows, open_rows
from unevolve.io.tables.sexagesimal import as_angles
from unevolve.io.tables.whole import read_numbers

_READING_KEYS = ("position", "coordinates", "angle_unit", "frame", "dataset")
#: Blueshifts that stand for no redshift, in km/s.
_PLACEHOLDERS = (-1, -9, -99, -999)
#: Neither angle can be one of these. Nor can both at once be one of the others.
_NO_ANGLE, _NO_ANGLES = (999, 999.9, 999.99, 999.999, 9999, 99999), (9, 9.9, 9.99, 9.999)
_NO_LATITUDE = (99, 99.9, 99.99, 99.999)
#: Redshifts that a model of the Galaxy, of Virgo or of the expansion has been applied to.
_OTHER_FRAMES = re.compile(r"(c?z|v|vel)_?(gsr|lsr|vir(go)?|mod|infall)|fv_?(3k|cmb)", re.IGNORECASE)
#: Fewer rows can all lie at a small right ascension by chance.
_FEWEST_TO_DOUBT = 3


@dataclass(frozen=True)
class Targets:
    name: str
    #: Equatorial unit vectors, and redshifts in the frame of the CMB.
    sight: np.ndarray
    redshift: np.ndarray
    #: How the file was read, and what may be wrong with that, for the user.
    reading: str
    doubts: list[str]
    rows: Rows
    group: str
    redshift_name: str
    #: Whether another column has the redshift of each row's group.
    has_group_redshift: bool


def reading_keys(overrides: Iterable[str], allowed: tuple[str, ...] = _READING_KEYS) -> DataSection:
    tables: TomlTable = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        apply_override(tables, override)
        section, _, word = override.partition("=")[0].strip().partition(".")
        if section != "data" or word not in allowed:
            known = ", ".join(f"data.{word}" for word in allowed)
            raise InputError(f"--set {override!r} does not say how the rows are read: those keys are {known}")
    return read_section(DataSection, "data", tables.get("data", {}), Path())


def open_table(source: Any, marked_names: bool = True) -> Rows:
    """A path; or a dictionary of arrays, or a table of numpy's, astropy's or pandas'.

    With `marked_names`, a row whose name begins with # is no comment.
    """
    if is_path(source):
        return open_rows(source, marked_names, plain_table)
    if (names := column_names(source)) is None:
        raise InputError(f"a path or a table with named columns is needed, not {type(source).__name__}")
    return _in_memory(Path("the table"), {str(name): values_of(source[name]) for name in names})


def _in_memory(path: Path, columns: Mapping[str, tuple[np.ndarray, str]]) -> BinaryRows:
    arrays = {}
    for name, (values, unit) in columns.items():
        array = Array(values.shape, values.dtype, values.__getitem__, {"unit": unit})
        arrays[name] = as_angles(array) if is_angle(name) else array
    return BinaryRows([path], "arrays", {}, arrays)


def read_targets(
    source: Any, keys: DataSection, frames: Mapping[str, str], of_groups: bool = False
) -> Targets:
    """Each row's direction and redshift.

    Args:
        source: What `open_table` takes, or gives.
        keys: Those that the user has set.
        frames: The frames of some columns whose names do not tell theirs.
        of_groups: Whether a group's position and redshift are wanted, where a row also has its own.
    """
    rows = source if isinstance(source, Rows) else open_table(source)
    name, group = str(rows.files[0]), choose_group(rows, keys)
    keys = replace(keys, coordinates=None if keys.coordinates == "cartesian" else keys.coordinates)
    position, axes, others = sky_columns(rows, group, keys, of_groups)
    names = [name_of(rows, column) for column in position]
    values = read_numbers(rows, position)
    if not len(values):
        raise InputError(f"{name} has no rows; check that it is the right file, and whole")
    values[_lacks_angles(values), :2] = np.nan
    sky = _units_of(rows, position, values, axes, keys)
    sky.check_angles(values, name, "--set data")
    sight, redshift = sky.sight(values, axes), values[:, 2] / sky.per_redshift
    blue = (redshift < 0) & (redshift > -BLUEST / LIGHT_SPEED) & ~np.isin(values[:, 2], _PLACEHOLDERS)
    known = (sky.has_redshift(values[:, 2]) | blue) & np.isfinite(values).all(axis=1)
    redshift = np.where(known, redshift, np.nan)

    if _OTHER_FRAMES.fullmatch(names[2]) and not keys.frame:
        raise InputError(
            f"{name}: {names[2]} seems to be in another frame than the Sun's, the Local Group's, the Local "
            "Sheet's or the CMB's: name another column in data.position, or say which by --set data.frame"
        )
    surveyed = {column.rpartition("/")[2]: frame for column, frame in frames.items()}
    frame = keys.frame or ("cmb" if is_corrected(names[2]) else names_rest_frame(names[2]))
    frame = frame or surveyed.get(names[2])
    reading = f"{name}: {', '.join(names)} are read as {axes} angles"
    reading += f", with {names[0]} in hours," if sky.degrees[0] == 15 else ""
    reading += f' and {"cz" if sky.per_redshift > 1 else "z"} in the frame "{frame or "cmb"}"'
    reading += "." if frame else "; --set data.frame=heliocentric changes that."
    if not (keys.coordinates or names_frame(names[0])):
        reading += " --set data.coordinates changes the angles' axes."
    # The lines of a byte-by-byte table's copy would say nothing of the file.
    if isinstance(rows, TextRows) and "%ECSV" not in "".join(rows.layout.header[:1]):
        reading += f" The file has {rows.account()}."
    if others:
        chosen = ",".join(f'"{each}"' for each in names)
        reading += (
            f"\nIt also has {listed(others)}: to take another, change --set 'data.position=[{chosen}]'."
        )
    doubts = _angle_doubts(name, names[0], values, sky, axes)
    if not frame and _is_called_heliocentric(rows, names[2]):
        doubts.append(
            f"{name}: its header calls {names[2]} heliocentric. If it is, add --set data.frame=heliocentric."
        )
    if is_of_group(names[2]) and any(not is_of_group(other) for other in others) and not of_groups:
        doubts.append(f"{name}: {names[2]} is a group's redshift, and is taken for each of its members.")
    if is_corrected(names[2]):
        taken_out = _velocity_taken_out(rows, group, names[2])
        lacking = f"{name}: {names[2]} has had a peculiar velocity taken out, and there is no column VPEC"
        if taken_out:
            speed = read_numbers(rows, [single_columns(rows, group)[taken_out]])[:, 0]
            redshift = (1 + redshift) * (1 + speed / LIGHT_SPEED) - 1
            reading += f"\n{names[2]} has had the velocity {taken_out} taken out, which is put back."
        elif keys.position:
            doubts.append(f"{lacking} to put back. Velocities from it are biased, and so is fσ8: use zCMB.")
        else:
            raise InputError(f"{lacking} to put back: add that column, or the observed redshift as zCMB")
    redshift, grouped = to_cmb(redshift, sight, frame), any(map(is_of_group, others))
    return Targets(name, sight, redshift, reading, doubts, rows, group, names[2], grouped)


def _lacks_angles(values: np.ndarray) -> np.ndarray:
    longitude, latitude = values[:, :2].T
    lacks = np.isin(np.abs(values[:, :2]), _NO_ANGLE).any(axis=1) | np.isin(np.abs(latitude), _NO_LATITUDE)
    return lacks | ((longitude == latitude) & np.isin(-latitude, _NO_ANGLES))


def _units_of(
    rows: Rows, position: tuple[Column, ...], values: np.ndarray, axes: str, keys: DataSection
) -> SkyReading:
    """Judged by `values`, in which missing angles are NaN already."""
    names = [f"{i}/{name_of(rows, column)}" for i, column in enumerate(position)]
    columns = {name: (values[:, i], rows.unit(position[i])) for i, name in enumerate(names)}
    return read_sky(_in_memory(rows.files[0], columns), [(name, 0) for name in names], axes, keys)


def _angle_doubts(name: str, longitude: str, values: np.ndarray, sky: SkyReading, axes: str) -> list[str]:
    angles = np.unique(np.abs(values[np.isfinite(values[:, :2]).all(axis=1), :2]), axis=0)
    if sky.stated or len(angles) < _FEWEST_TO_DOUBT:
        return []
    if (angles.max(axis=0) <= (2 * np.pi + 1e-3, np.pi / 2 + 1e-3)).all():
        most, unit = "2π", "radians"
    elif axes == "equatorial" and angles[:, 0].max() <= 24:
        most, unit = "24", "hours"
    else:
        return []
    return [
        f"{name}: no {longitude} is above {most}, and it is read in degrees. If it is in {unit}, add "
        f"--set data.angle_unit={unit}."
    ]


def _is_called_heliocentric(rows: Rows, column: str) -> bool:
    comments = [line for line in rows.layout.header if is_comment(line)] if isinstance(rows, TextRows) else []
    return any(re.search(rf"\b{re.escape(column)}\b.*(?i:heliocentric)", line) for line in comments)


def _velocity_taken_out(rows: Rows, group: str, redshift: str) -> str | None:
    """SNANA's is VPEC. That of `query` is vpec, and its output may have both."""
    names = [name for name in single_columns(rows, group) if re.fullmatch(r"(input_)?v_?pec", name.lower())]
    ours = redshift == "z_cos"
    return min(names, key=lambda name: (name == "vpec") != ours, default=None)
