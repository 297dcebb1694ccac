"""Angular masks: HEALPix maps, and lists of cells in RA and Dec."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array
from unevolve.io.formats.detect import format_of, open_container
from unevolve.io.sky.coordinates import angles, galactic_axes
from unevolve.io.tables import read_columns

#: Finer maps are averaged down to this, which is 7 arcminutes, as every rank holds the map.
FINEST_NSIDE = 512
_CHUNK = 2**20


def pixels_of(vectors: np.ndarray, nside: int, order: str = "nested") -> np.ndarray:
    from astropy_healpix import xyz_to_healpix

    return xyz_to_healpix(*np.ascontiguousarray(vectors.T, float), nside, order=order)


def pixel_directions(nside: int) -> np.ndarray:
    """The centres of all nested pixels."""
    from astropy_healpix import healpix_to_xyz

    return np.transpose(healpix_to_xyz(np.arange(12 * nside**2), nside, order="nested"))


@dataclass(frozen=True, eq=False)
class HealpixMask:
    values: np.ndarray
    order: str = "nested"
    galactic: bool = False

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        vectors = vectors @ galactic_axes().T if self.galactic else vectors
        return self.values[pixels_of(vectors, math.isqrt(len(self.values) // 12), self.order)]


@dataclass(frozen=True, eq=False)
class CellMask:
    """A grid over the whole sky, [RA, Dec], from RA 0 and Dec −90°."""

    values: np.ndarray

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        (ra, dec), (wide, high) = angles(vectors), self.values.shape
        rows = np.minimum(((dec + 90) * (high / 180)).astype(int), high - 1)
        return self.values[(ra * (wide / 360)).astype(int) % wide, rows]

    def interior(self) -> "CellMask":
        """Without the cells that touch an unobserved one."""
        around = [np.roll(self.values > 0, step, axis) for step in (-1, 1) for axis in (0, 1)]
        return CellMask(self.values * np.all(around, axis=0))


def read_mask(path: str, dataset: str | None = None) -> HealpixMask | CellMask:
    mask = _read_cells(path) if format_of(Path(path)) == "text" else _read_healpix(path, dataset)
    if not mask.values.any():
        raise InputError(f"the mask {path} is zero everywhere: it must be above zero where there are data")
    return mask


def _read_healpix(path: str, dataset: str | None) -> HealpixMask:
    from astropy_healpix import HEALPix

    container = open_container(Path(path))
    arrays = {
        name: a for name, a in container.arrays.items() if len(a.shape) in (1, 2) and a.dtype.kind in "biuf"
    }
    listed = next(
        (arrays.pop(n) for n in list(arrays) if n.rpartition("/")[2].lower() in ("pixel", "hpix")), None
    )
    array = container.named(dataset, "mask_dataset") if dataset else next(iter(arrays.values()), None)
    header = {str(word).upper(): str(v).strip().upper() for word, v in (array.attrs if array else {}).items()}
    size = math.prod(array.shape) if array else 0
    nside = int(header.get("NSIDE", 0)) if listed else math.isqrt(size // 12)
    if not array or not nside or (not listed and size != 12 * nside**2):
        raise InputError(
            f"{path} is not a HEALPix map of 12 nside² values: a survey's mask is one, or a text list of "
            "cells' RA and Dec"
        )
    if header.get("COORDSYS", "C")[:1] == "E" and not header["COORDSYS"].startswith("EQ"):
        raise InputError(f"{path} is in ecliptic coordinates: rotate it to equatorial or Galactic ones")
    order = "nested" if header.get("ORDERING", "RING").startswith("NEST") else "ring"
    merged = (nside // FINEST_NSIDE) ** 2 if nside > FINEST_NSIDE and nside.bit_count() == 1 else 1
    values, step = np.zeros(12 * nside**2 // merged, np.float32), max(1, _CHUNK * array.shape[0] // size)

    def part(of: Array, first: int) -> np.ndarray:
        return of.read((slice(first, min(first + step, of.shape[0])),)).ravel()

    for first in range(0, array.shape[0], step):
        piece = np.nan_to_num(part(array, first).astype(float), posinf=0).clip(0)  # UNSEEN is negative
        pixels = (
            part(listed, first).astype(int)
            if listed
            else first * (size // array.shape[0]) + np.arange(len(piece))
        )
        if merged > 1 and order == "ring":
            pixels = HEALPix(nside).ring_to_nested(pixels)
        values += np.bincount(pixels // merged, piece / merged, len(values))
    return HealpixMask(values, "nested" if merged > 1 else order, header.get("COORDSYS", "C")[:1] == "G")


def _read_cells(path: str) -> CellMask:
    """Rows of RA, Dec and perhaps completeness, for each cell's lower corner or centre."""
    table = read_columns(path, ("ra",), ("dec",))
    gaps = np.diff(np.unique(table[:, 1].round(5))) if table.shape[1] in (2, 3) else np.empty(0)
    high = round(180 / gaps.min()) if gaps.size else 0
    if 1 < high <= 3600 and np.abs(table[:, 1]).max() <= 90:
        places = (table[:, :2] + [0, 90]) * (high / 180)
        if np.abs(2 * places - np.round(2 * places)).max() < 0.02:
            columns, rows = np.floor(places + 0.25).astype(int).T
            values = np.zeros((2 * high, high), np.float32)
            values[columns % (2 * high), rows.clip(0, high - 1)] = (
                table[:, 2].clip(0) if table.shape[1] == 3 else 1
            )
            return CellMask(values)
    raise InputError(
        f"{path} is not a list of square cells: each row has the RA and Dec of one, in degrees and on a "
        "regular grid, and may have its completeness"
    )


def occupied_sky(counts: np.ndarray) -> HealpixMask:
    """The footprint of points, from their number in nested pixels, as finely as leaves no holes by chance."""
    while len(counts) > 12 and counts.sum() < 12 * np.count_nonzero(counts):
        counts = counts.reshape(-1, 4).sum(1)
    return HealpixMask((counts > 0).astype(np.float32))
