"""Works out what kind of input a file is, and measures it. One process reads it in parts."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unevolve.config.data import DataSection
from unevolve.config.spectra import CosmologySection, TableKeys
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import Catalog, Points, open_catalog
from unevolve.io.catalogs.columns import USUAL_GROUPS, choose_columns, groups_of, sky_frame
from unevolve.io.catalogs.sky_columns import sample
from unevolve.io.meshes.fields import StoredField, open_field
from unevolve.io.meshes.summary import Summary
from unevolve.io.power import PowerTable, read_power_table
from unevolve.io.sky.coordinates import could_be_angles, looks_like_sky
from unevolve.io.sky.masks import open_mask
from unevolve.io.tables.names import find_angles
from unevolve.io.tables.rows import BinaryRows, Rows, TextRows, open_rows

#: Of a larger file, evenly spread parts with about this many values are measured.
SAMPLE = 2**26
_PIECE = 2**18


@dataclass(frozen=True)
class PowerDescription:
    table: PowerTable
    #: The table at its own redshift, in h/Mpc.
    spectrum: PowerSpectrum

    @property
    def has_sigma8(self) -> bool:
        """Whether the table spans the scales that make up σ8."""
        return bool(self.spectrum.k[0] < 0.03 and self.spectrum.k[-1] > 0.45)


@dataclass(frozen=True)
class MeshDescription:
    stored: StoredField
    summary: Summary
    #: How many cells were looked at, finite or not.
    seen: int
    others: list[str]
    #: The variance in each cell of white noise that dominates the smallest scales, if some does.
    white_noise: float | None

    @property
    def is_mask(self) -> bool:
        return self.summary.whole_numbers and self.summary.low >= 0 and self.summary.high == 1

    @property
    def quantity(self) -> str | None:
        return self.summary.quantity(whole_box=self.summary.cells == self.seen)


@dataclass(frozen=True)
class CatalogDescription:
    catalog: Catalog
    #: Estimated, for a text file that was `sampled`.
    count: int
    sampled: bool
    #: For each axis, in Mpc/h.
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    #: The number of points of equal weight that would have the same shot noise.
    effective_count: float
    #: The number of points in each group of the file.
    groups: dict[str, int | None]

    @property
    def within_unit_cube(self) -> bool:
        """Whether the file's own numbers span about one unit, as shares of a box do."""
        return bool(0.8 < np.max(self.high - self.low) / self.catalog.length < 1.1)


def examine(
    path: str | Path, keys: DataSection | None = None
) -> PowerDescription | MeshDescription | CatalogDescription:
    """`keys` are those that the user has given for reading a catalogue."""
    rows, keys = open_rows(path), keys or DataSection()
    if isinstance(rows, TextRows):
        power = not (keys.position or keys.coordinates or keys.randoms) and _is_power(rows)
        return _examine_power(path) if power else _examine_catalog(path, rows, keys)
    if not groups_of(rows) or not _has_points(rows):
        for dimensions in (3, 2):
            names = [name for name, array in rows.arrays.items() if len(array.shape) == dimensions]
            if names and len(rows.files) == 1 and (dimensions == 3 or not _has_points(rows)):
                return _examine_mesh(path, names, dimensions)
    return _examine_catalog(path, rows, keys)


def sample_of(catalog: Catalog) -> list[Callable[[], Points]]:
    return catalog.pieces(_PIECE)[:: stride(catalog)]


def stride(catalog: Catalog) -> int:
    """One in so many of a catalogue's pieces is measured."""
    return -(-len(catalog.pieces(_PIECE)) * _PIECE // SAMPLE)


def _has_points(rows: BinaryRows) -> bool:
    """Whether some array is a column or a narrow table, and none is a large mesh."""
    shapes = [array.shape for array in rows.arrays.values()]
    largest = max(shapes, key=math.prod, default=(0,))
    return len(largest) == 1 or (len(largest) == 2 and (largest[1] < 8 or largest[0] > 16 * largest[1]))


def _is_power(rows: TextRows) -> bool:
    labels = set(map(str.lower, rows.labels))
    if {"x", "y", "z"} <= labels or labels & {"ra", "xc"} or find_angles(labels) or len(rows.files) > 1:
        return False
    if sum(rows.layout.numeric) <= 2 or any(label.startswith("k") for label in labels):
        return True
    # Spectra are smooth from row to row, and positions are not, even if sorted by x.
    steps = np.diff(rows.pieces([("", 0), ("", 1)], 1)[0](), axis=0)
    ordered = (steps[:, 0] > 0).all() or (steps[:, 0] < 0).all()
    return bool(len(steps) > 3 and ordered and np.mean(steps[1:, 1] * steps[:-1, 1] > 0) > 0.75)


def _examine_power(path: str | Path) -> PowerDescription:
    table = read_power_table(path, TableKeys())
    unit = "1/Mpc" if table.says_per_mpc else "h/Mpc"
    return PowerDescription(table, table.spectrum(table.looks_logarithmic, unit, CosmologySection.h))


def _examine_mesh(path: str | Path, names: list[str], dimensions: int) -> MeshDescription:
    try:
        stored = open_field(path, None, dimensions)
    except InputError:
        stored = open_field(path, names[0], dimensions)
    shape = stored.array.shape
    if 0 in shape:
        raise InputError(f"{path} holds an empty mesh; check that it is the right file")
    step = max(1, 16 * _PIECE // math.prod(shape[1:]))
    summary, seen = Summary(), 0
    for first in range(0, shape[0], step * -(-math.prod(shape) // SAMPLE)):
        part = (slice(first, min(first + step, shape[0])), *(slice(0, n) for n in shape[1:]))
        values = stored.array.read(part).astype(float)
        summary, seen = summary + Summary.of(values), seen + values.size
    noise = None if summary.whole_numbers else _white_noise(stored)
    return MeshDescription(stored, summary, seen, [name for name in names if name != stored.name], noise)


def _white_noise(stored: StoredField) -> float | None:
    """Beyond the Nyquist sphere the power of a smoothed, noisy field is flat; that of a clean one falls."""
    corner = stored.array.read(tuple(slice(0, min(n, 96)) for n in stored.array.shape)).astype(float)
    known = np.isfinite(corner)
    if corner.ndim != 3 or min(corner.shape) < 12 or not known.all():
        return None
    x, y, z = np.meshgrid(*(np.hanning(n + 2)[1:-1] for n in corner.shape), indexing="ij", sparse=True)
    taper = x * y * z
    power = np.abs(np.fft.fftn((corner - corner.mean()) * taper)) ** 2 / (taper**2).sum()
    k = 2 * np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, corner.shape), indexing="ij"), axis=0)
    inner, outer = power[(k > 0.9) & (k < 1.1)].mean(), power[k > 1.2].mean()
    # Round-off is white too, but far below the signal.
    return float(power[k > 0.9].mean()) if inner < 1.3 * outer and outer > 1e-6 * corner.var() else None


def _frame_of(rows: Rows, keys: DataSection, fits: Callable[[np.ndarray, np.ndarray], bool]) -> str | None:
    """The frame that a table's names give; or equatorial, if the limits of a sample of its positions fit."""
    if not keys.position and (frame := sky_frame(rows, keys)):
        return frame
    columns = choose_columns(rows, keys)
    if columns.frame != "cartesian":
        return columns.frame
    values = sample(rows, columns.position)
    values = values[np.isfinite(values).all(axis=1)]
    return "equatorial" if len(values) and fits(values.min(0), values.max(0)) else None


def _is_survey(keys: DataSection) -> bool:
    """Whether a key says so, or the mask or the randoms are on the sky."""
    if keys.latitude_cut is not None or keys.frame:
        return True
    with suppress(InputError):
        if keys.mask:
            return bool(open_mask(keys.mask, keys.mask_dataset))
        return bool(keys.randoms and _frame_of(open_rows(keys.randoms), DataSection(), looks_like_sky))
    return False


def _examine_catalog(path: str | Path, rows: Rows, keys: DataSection) -> CatalogDescription:
    groups = {
        group: rows.count(choose_columns(rows, DataSection(dataset=group or None)).position)
        for group in groups_of(rows)
    }
    usual = [group for group in USUAL_GROUPS if group in groups] or list(groups)
    keys = replace(keys, dataset=keys.dataset or (usual[0] or None if usual else None))
    if not keys.coordinates and _is_survey(keys):
        keys = replace(keys, coordinates=_frame_of(rows, keys, could_be_angles))
    catalog = open_catalog(path, keys, CosmologySection.h, rows)
    pieces, chosen = catalog.pieces(_PIECE), sample_of(catalog)
    low, high, total = np.full(3, np.inf), np.full(3, -np.inf), np.zeros(3)
    seen, weight, squares = 0, 0.0, 0.0
    for piece in chosen:
        positions, weights = piece()
        weights = np.ones(len(positions)) if weights is None else weights
        low = np.minimum(low, positions.min(axis=0, initial=np.inf))
        high = np.maximum(high, positions.max(axis=0, initial=-np.inf))
        total += positions.sum(axis=0)
        seen, weight, squares = seen + len(positions), weight + weights.sum(), squares + (weights**2).sum()
    if not weight:
        what = "with a redshift and a weight" if catalog.sky else "of any weight"
        rest = f"{keys.section}.keep" if keys.keep else "that it is the right file, and whole"
        raise InputError(f"{path} holds no points {what}; check {rest}")
    limits = low / catalog.length, high / catalog.length
    if not (catalog.on_sky or keys.coordinates) and looks_like_sky(*limits):
        return _examine_catalog(path, rows, replace(keys, coordinates="equatorial"))
    count = (None if catalog.sky else catalog.count) or seen * len(pieces) // len(chosen)
    effective = weight**2 / squares * count / seen
    return CatalogDescription(
        catalog, count, len(chosen) < len(pieces), low, high, total / seen, effective, groups
    )
