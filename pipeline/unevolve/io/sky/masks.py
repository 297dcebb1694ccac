"""Angular masks: HEALPix maps, polygons, and lists of cells in RA and Dec."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.formats.detect import format_of, open_container
from unevolve.io.sky.coordinates import Mask, angles, axes_of
from unevolve.io.sky.healpix import Pixels, open_healpix
from unevolve.io.sky.mangle import is_polygon_text, open_polygon_table, open_polygon_text
from unevolve.io.tables.text import read_columns
from unevolve.io.unpacked import unpacked
from unevolve.parallel import ALONE, Intracomm, together

#: Finer maps are averaged down to this, which is 7 arcminutes, as every rank holds the map.
FINEST_NSIDE = 512
_BLOCK = 64**2


def pixels_of(vectors: np.ndarray, nside: int, order: str = "nested") -> np.ndarray:
    from unevolve.io.sky.pixel_numbers import pixel_numbers  # numba, which a config's checks do without

    return pixel_numbers(vectors, nside, order == "nested")


def pixel_directions(nside: int, pixels: np.ndarray | None = None) -> np.ndarray:
    """The centres of nested pixels; by default, of all."""
    from astropy_healpix import healpix_to_xyz

    pixels = np.arange(12 * nside**2) if pixels is None else pixels
    return np.transpose(healpix_to_xyz(pixels, nside, order="nested"))


def sampled(mask: Mask, nside: int) -> np.ndarray:
    """A mask's mean in each nested pixel, from the centres of its quarters."""
    faces = (face * 4 * nside**2 + np.arange(4 * nside**2) for face in range(12))
    return np.concatenate([mask(pixel_directions(2 * nside, p)).reshape(-1, 4).mean(1) for p in faces])


@dataclass(frozen=True, eq=False)
class HealpixMask:
    values: np.ndarray
    order: str = "nested"
    galactic: bool = False

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        vectors = vectors @ axes_of("galactic").T if self.galactic else vectors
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


def open_mask(path: str, dataset: str | None = None) -> Pixels | CellMask:
    """Quick: a map's values are not read."""
    if format_of(Path(path)) != "text":
        container = open_container(Path(path))
        return open_polygon_table(container) or open_healpix(container, dataset)
    with unpacked(Path(path)).open("rb") as file:
        polygons = is_polygon_text(file.read(4096))
    return open_polygon_text(unpacked(Path(path))) if polygons else _read_cells(path)


def read_mask(path: str, dataset: str | None = None, comm: Intracomm = ALONE) -> HealpixMask | CellMask:
    """The ranks of `comm` share the reading."""
    with together(comm):
        found = open_mask(path, dataset)
    mask = averaged(found, comm) if isinstance(found, Pixels) else found
    with together(comm):
        if not mask.values.any():
            raise InputError(
                f"the mask {path} is zero everywhere: it must be above zero where there are data"
            )
    return mask


def other_readings(path: str, dataset: str | None, comm: Intracomm = ALONE) -> Iterator[tuple[str, Mask]]:
    """The masks that a map would give under another header, each with what that would say. Collective."""
    with together(comm):
        found = open_mask(path, dataset)
    if not isinstance(found, Pixels):
        return
    other = "ring" if found.order == "nested" else "nested"
    for order in (found.order, other) if found.nside.bit_count() == 1 else (found.order,):
        mask = averaged(replace(found, order=order), comm)
        ordering = [f"ORDERING = {order.upper()}, not {found.order.upper()}"] if order == other else []
        frame = "COORDSYS = C (equatorial), not G" if found.galactic else "COORDSYS = G (Galactic), not C"
        if ordering:
            yield ordering[0], mask
        yield " and ".join([*ordering, frame]), replace(mask, galactic=not found.galactic)


def averaged(found: Pixels, comm: Intracomm = ALONE) -> HealpixMask:
    """A map at `FINEST_NSIDE` or coarser. Collective."""
    from astropy_healpix import HEALPix

    nside = found.nside
    merged = (nside // FINEST_NSIDE) ** 2 if nside > FINEST_NSIDE and nside.bit_count() == 1 else 1
    values = np.zeros(12 * nside**2 // merged, np.float32)
    with together(comm):
        for piece in found.pieces[comm.rank :: comm.size]:
            pixels, own = piece()
            seen = (own > 0) & np.isfinite(own)  # UNSEEN is negative
            pixels = pixels[seen]
            if merged > 1 and found.order == "ring":
                pixels = HEALPix(nside).ring_to_nested(pixels)
            distinct, which = np.unique(pixels // merged, return_inverse=True)
            values[distinct] += np.bincount(which, own[seen].astype(float)) / merged
    return HealpixMask(comm.allreduce(values), "nested" if merged > 1 else found.order, found.galactic)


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


class PixelCounts:
    """The number of points in the nested pixels of `FINEST_NSIDE`, held only where there are some."""

    def __init__(self) -> None:
        self._blocks: dict[int, np.ndarray] = {}

    def add(self, vectors: np.ndarray) -> np.ndarray:
        """Returns the pixel of each."""
        found = pixels_of(vectors, FINEST_NSIDE)
        pixels = np.sort(found.astype(np.int32))
        numbers, starts = np.unique(pixels // _BLOCK, return_index=True)
        for number, own in zip(numbers.tolist(), np.split(pixels % _BLOCK, starts[1:]), strict=False):
            block = self._blocks.setdefault(number, np.zeros(_BLOCK, np.float32))
            block += np.bincount(own, minlength=_BLOCK)
        return found

    def footprint(self, comm: Intracomm = ALONE) -> HealpixMask:
        """Where all the ranks' points are, as finely as leaves no holes by chance. Collective."""
        numbers, none = sorted(set().union(*comm.allgather(set(self._blocks)))), np.zeros(_BLOCK, np.float32)
        counts = comm.allreduce(np.array([self._blocks.get(number, none) for number in numbers]))

        def sparse(values: np.ndarray) -> bool:
            return bool(values.sum() < 12 * np.count_nonzero(values))

        while counts.shape[1] > 1 and sparse(counts):
            counts = counts.reshape(len(counts), -1, 4).sum(2)
        whole = np.zeros((12 * FINEST_NSIDE**2 // _BLOCK, counts.shape[1]), np.float32)
        whole[numbers] = counts
        while whole.size > 12 and sparse(whole):
            whole = whole.reshape(-1, 4).sum(1)
        return HealpixMask(np.minimum(whole, 1, out=whole).ravel())
