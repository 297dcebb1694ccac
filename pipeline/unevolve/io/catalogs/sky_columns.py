"""What the numbers in a sky catalogue's three columns mean: by their stated units, and by a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unevolve.config.data import DataSection
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.errors import InputError
from unevolve.io.sky.coordinates import directions
from unevolve.io.tables.names import is_redshift, is_velocity, unit_in_name
from unevolve.io.tables.rows import Column, Rows, short_label
from unevolve.io.tables.units import unit_named

#: No survey's redshift is above this, and a column that is typically above the other holds cz.
LARGEST_REDSHIFT, _LEAST_CZ = 8.0, 40.0
#: No survey ends nearer than this, in km/s; distances in Mpc often do.
_SHALLOWEST = 1000.0
_DEGREES = {"degrees": 1.0, "hours": 15.0, "radians": math.degrees(1), "arcmin": 1 / 60, "arcsec": 1 / 3600}
_PIECE, _PIECES = 4096, 5


@dataclass(frozen=True)
class SkyReading:
    #: Each angle's unit in degrees, and whether the file or a key gives the longitude's.
    degrees: tuple[float, float]
    stated: bool
    #: The third column's value at z = 1.
    per_redshift: float
    #: The values in it that stand for no redshift, beyond those that no redshift could be.
    placeholders: tuple[float, ...]
    #: The least and the greatest of each angle in the sample, in the file's numbers.
    low: tuple[float, float]
    high: tuple[float, float]
    #: Whether the angles are rounded so far that different galaxies share them.
    coarse: bool

    def sight(self, values: np.ndarray, frame: str) -> np.ndarray:
        """Equatorial unit vectors for rows that begin with the two angles; NaN where one is missing."""
        longitude, latitude = (values[:, i] * self.degrees[i] for i in (0, 1))
        for angle in (longitude, latitude):
            angle[np.isinf(angle)] = np.nan
        return directions(longitude, latitude, frame)

    def check_angles(self, values: np.ndarray, path: str, section: str) -> None:
        for i, name, most in ((1, "latitude", 90.001), (0, "longitude", 720)):
            angle = values[np.isfinite(values[:, i]), i] * self.degrees[i]
            if np.abs(angle).max(initial=0) > most:
                raise InputError(
                    f"{path} has a {name} of {max(angle, key=abs):g}°: {section}.position must name the "
                    "longitude, the latitude and the redshift, in that order; remove any row of totals"
                )

    def has_redshift(self, values: np.ndarray) -> np.ndarray:
        possible = (values > 0) & (values <= LARGEST_REDSHIFT * self.per_redshift)
        return possible & ~np.isin(values, self.placeholders)


def sample(rows: Rows, columns: Sequence[Column]) -> np.ndarray:
    """Some thousands of rows from all through a file; more if the last column seldom has a real value."""
    pieces = rows.pieces(columns, _PIECE, columns)
    for count in (_PIECES, 16 * _PIECES):
        chosen = np.unique(np.linspace(0, len(pieces) - 1, min(count, len(pieces))).round().astype(int))
        values = np.concatenate([np.empty((0, len(columns))), *(pieces[i]() for i in chosen)])
        if len(pieces) <= count or len(np.unique(values[:, -1])) > 100:
            break
    return values


def _all_nines(value: float, least: int) -> bool:
    digits = f"{value:.6g}".replace(".", "").lstrip("0")
    return len(digits) >= least and set(digits) == {"9"}


def _sorted_out(values: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
    """A redshift column's distinct positive values, and apart from them its placeholders.

    Those are far more common than any real value; and either all nines, or beyond all the others.
    """
    distinct, counts = np.unique(values[(values > 0) & np.isfinite(values)], return_counts=True)
    common = counts >= max(5, 10 * np.median(counts) if counts.size else 0)
    end = np.quantile(distinct[~common], 0.999) if (~common).any() else math.inf
    marks = [v for v in distinct[common] if v > 1.2 * end or _all_nines(v, 3)]
    return distinct[~np.isin(distinct, marks) & (distinct != 99999) & (distinct < 999999)], tuple(marks)


def could_be_redshift(rows: Rows, column: Column) -> bool:
    """Magnitudes and Cartesian coordinates cannot."""
    values = sample(rows, [column])[:, 0]
    real, negative = _sorted_out(values)[0], np.unique(values[values < 0])
    return len(real) > 4 * len(negative) and not LARGEST_REDSHIFT < np.median(real) < _LEAST_CZ


def _per_redshift(where: str, name: str, unit: str | None, real: np.ndarray, fix: str) -> float:
    """A column's value at z = 1, from its unit, or else its name, or else its distinct values `real`.

    The values overrule a name only if they cannot be what it says, as with a whole survey below 40 km/s.
    """
    if unit in ("km/s", "m/s"):
        return LIGHT_SPEED * (1000 if unit == "m/s" else 1)
    if is_velocity(name) and (len(real) < 10 or real.max() > _LEAST_CZ):
        return LIGHT_SPEED
    real = np.array([value for value in real if value < 1 or not _all_nines(value, 2)])
    if not real.size:
        return 1.0
    typical = np.quantile(real, 0.1 if is_redshift(name) else 0.5, method="lower")
    if LARGEST_REDSHIFT < typical <= _LEAST_CZ and np.median(real) <= _LEAST_CZ:
        raise InputError(
            f"{where} is typically {typical:.3g}, like a magnitude or a distance and unlike a redshift: {fix}"
        )
    return 1.0 if typical <= LARGEST_REDSHIFT else LIGHT_SPEED


def read_sky(rows: Rows, columns: Sequence[Column], frame: str, keys: DataSection) -> SkyReading:
    values, path = sample(rows, columns), rows.files[0]
    names = [short_label(rows, (column,)) for column in columns]
    units = [unit_named(rows.unit(c)) or unit_in_name(n) for c, n in zip(columns, names, strict=True)]
    real, placeholders = _sorted_out(values[:, 2])
    fix = f"{keys.section}.position must name two angles, and then z or cz"
    distance = f"so it is a distance, not a redshift or cz in km/s: {fix}"
    if units[2] == "length":
        raise InputError(f"{path}: {names[2]} is in {rows.unit(columns[2])}, {distance}")
    per_redshift = _per_redshift(f"{path}: {names[2]}", names[2], units[2], real, fix)
    guessed = per_redshift > 1 and units[2] not in ("km/s", "m/s") and not is_velocity(names[2])
    # With latitudes beyond 90°, the fault is in the angles.
    if guessed and np.quantile(real, 0.99) < _SHALLOWEST and not (np.abs(values[:, 1]) > 90).any():
        raise InputError(f"{path}: {names[2]} ends near {real.max():.0f}, {distance}")

    angles = values[np.isfinite(values[:, :2]).all(axis=1) & np.isin(values[:, 2], real), :2]
    (west, south), (east, north) = angles.min(0, initial=np.inf), angles.max(0, initial=-np.inf)
    if units[0] == "sexagesimal":
        units[0] = "hours" if frame == "equatorial" and east <= 24 else "degrees"
    longitude = units[0] if units[0] in _DEGREES else "radians" if units[1] == "radians" else keys.angle_unit
    latitude = units[1] if units[1] in _DEGREES else "radians" if longitude == "radians" else "degrees"
    degrees = _DEGREES[longitude or "degrees"], _DEGREES[latitude]
    if degrees[0] > 1 and max(east, -west) * degrees[0] > 360.01:
        mend = "mend its unit" if units[0] in _DEGREES else f"remove {keys.section}.angle_unit"
        raise InputError(f"{path}: {names[0]} reaches {east:g}, so it is not in {longitude}: {mend}")
    steps = np.diff(np.unique(angles[:, 1] * degrees[1]))
    coarse = bool(steps.size and steps.min() > 2e-3 and len(steps) < 0.99 * len(angles) - 1)
    never = (99999.0, 999999.0) if per_redshift == LIGHT_SPEED else ()
    return SkyReading(
        degrees, bool(longitude), per_redshift, placeholders + never, (west, south), (east, north), coarse
    )
