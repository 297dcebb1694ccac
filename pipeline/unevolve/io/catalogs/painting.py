"""Paints a catalogue in pieces on all ranks, so that memory does not grow with its size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import Catalog, Points
from unevolve.io.header import unit_name
from unevolve.io.sky.coordinates import looks_like_sky
from unevolve.mesh.box import Box
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.protocol import Mesh
from unevolve.parallel import together

#: The points that a rank reads at a time; more on a large mesh, as each piece costs a pass over that.
PIECE = 2**17


@dataclass
class Census:
    """Sums over a catalogue's points, as whole numbers and in double precision."""

    count: int = 0
    weight: float = 0.0
    squared_weight: float = 0.0
    #: How many points are outside the box, wherever its origin: at its corner, or at its centre.
    outside: tuple[int, int] = (0, 0)
    low: tuple[float, ...] = (math.inf,) * 3
    high: tuple[float, ...] = (-math.inf,) * 3

    @classmethod
    def of(cls, points: Points, box: Box) -> "Census":
        positions, weights = points
        if not len(positions):
            return cls()
        weights = np.ones(len(positions)) if weights is None else weights
        axes = np.ascontiguousarray(positions.T)
        low, high = axes.min(axis=1), axes.max(axis=1)

        def outside(start: np.ndarray) -> int:
            return int(((axes < start[:, None]) | (axes > (start + box.size)[:, None])).any(axis=0).sum())

        corner, centre = outside(np.zeros(3)), outside(-np.array(box.size) / 2)
        sums = float(weights.sum()), float(np.square(weights).sum())
        return cls(len(positions), *sums, (corner, centre), tuple(low), tuple(high))

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.count + other.count,
            self.weight + other.weight,
            self.squared_weight + other.squared_weight,
            (self.outside[0] + other.outside[0], self.outside[1] + other.outside[1]),
            tuple(map(min, self.low, other.low)),
            tuple(map(max, self.high, other.high)),
        )

    @property
    def effective_count(self) -> float:
        """The number of points of equal weight that would have the same shot noise."""
        return self.weight**2 / self.squared_weight


def rounds(mesh: Mesh, catalog: Catalog, shift: tuple[int, float] | None = None) -> Iterator[Points]:
    """This rank's pieces, padded with empty ones so that all ranks take as many turns."""
    comm = mesh.comm
    pieces = catalog.pieces(max(PIECE, mesh.box.cells // comm.size // 8), shift, comm)
    for turn in range(max(comm.allgather(len(pieces)))):
        with together(comm):
            points = pieces[turn]() if turn < len(pieces) else (np.empty((0, 3)), None)
        yield points


def take_census(mesh: Mesh, catalog: Catalog, shift: tuple[int, float] | None = None) -> Census:
    """Collective."""
    catalog.verify(mesh.comm)
    own = sum((Census.of(points, mesh.box) for points in rounds(mesh, catalog, shift)), Census())
    return _total(mesh, catalog, own)


class Canvas:
    """A catalogue's pieces as they are painted, for a reader that has other uses for them too. Collective."""

    def __init__(self, mesh: Mesh, catalog: Catalog) -> None:
        catalog.verify(mesh.comm)
        self._mesh, self._catalog = mesh, catalog
        self._painted, self._census = np.zeros(mesh.cells.shape), Census()

    def add(self, points: Points) -> None:
        self._census += Census.of(points, self._mesh.box)
        self._painted += paint_points(self._mesh, *points)

    def finished(self) -> tuple[np.ndarray, Census]:
        """Refuses points that do not fit the box."""
        return self._painted, _total(self._mesh, self._catalog, self._census)


def paint_catalog(
    mesh: Mesh, catalog: Catalog, shift: tuple[int, float] | None = None
) -> tuple[np.ndarray, Census]:
    """The weight in each of this rank's cells under CIC, in double precision. Collective."""
    canvas = Canvas(mesh, catalog)
    for points in rounds(mesh, catalog, shift):
        canvas.add(points)
    return canvas.finished()


def _total(mesh: Mesh, catalog: Catalog, own: Census) -> Census:
    census = sum(mesh.comm.allgather(own), Census())
    with together(mesh.comm):
        _check_extent(catalog, census, mesh.box)
    return census


def require_room(box: Box, low: np.ndarray, high: np.ndarray, path: str) -> None:
    """Refuse a survey, whose limits are measured from node (0, 0, 0), that would wrap around its box."""
    if (low < 0).any() or (high > np.subtract(box.size, 2 * np.array(box.cell_size))).any():
        raise InputError(
            f"the survey of {path} reaches from {low.round().tolist()} to {high.round().tolist()} Mpc/h "
            f"beyond the box's corner, so it would wrap around a box of {list(box.size)}: enlarge the box "
            "or narrow redshift_range; `unevolve init --from` leaves a margin"
        )


def _check_extent(catalog: Catalog, census: Census, box: Box) -> None:
    """Positions in another unit, or columns that are not positions, do not fit the box."""
    keys = catalog.keys
    if not census.weight:
        raise InputError(
            f"{catalog.path} holds no points of any weight; check the file and {keys.section}.weight"
            + ", redshift_range and mask" * bool(catalog.observer)
        )
    if catalog.observer:
        require_room(box, np.array(census.low), np.array(census.high), catalog.path)
        return
    if not keys.coordinates and looks_like_sky(*np.divide([census.low, census.high], catalog.length)):
        raise InputError(
            f"the columns of {catalog.path} look like RA, Dec and a redshift: write a survey's config "
            f'with `unevolve init --from`, or set {keys.section}.coordinates = "cartesian"'
        )
    spans = np.subtract(census.high, census.low)
    filled = spans / box.size
    # Codes that do not wrap their particles leave some outside.
    too_large = filled.max() > 1.05 and min(census.outside) > census.count / 2
    footprint = keys.mask or keys.randoms or keys.selection
    too_small = filled.max() < 0.8 and census.count >= 1000 and not footprint
    if too_large or too_small:
        raise InputError(
            f"the points of {catalog.path}, read in {unit_name(catalog.length)}, span "
            f"{[float(f'{span:.4g}') for span in spans]} Mpc/h, but box.size is {list(box.size)}: "
            f"check box.size, {keys.section}.length_unit and {keys.section}.position"
            + "; a survey needs randoms, a selection or a mask"
            * bool(too_small)
        )
