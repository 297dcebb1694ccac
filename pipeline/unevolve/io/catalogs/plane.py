"""A cut in Galactic latitude, alone or on top of a mask."""

from dataclasses import dataclass

import numpy as np

from unevolve.config.data import DataSection
from unevolve.config.spectra import CosmologySection
from unevolve.io.catalogs.catalog import open_catalog
from unevolve.io.sky.coordinates import Mask, angles, axes_of
from unevolve.io.sky.masks import read_mask
from unevolve.parallel import ALONE, Intracomm, together

#: The cut is judged in sectors of longitude, on each side of the plane, and in steps of latitude; in degrees.
_SECTOR, _STEP, _MOST_STEPS = 10, 0.5, 20
#: A strip is unobserved if it should hold this many galaxies, and has under this share of them. Clustering
#: leaves no such strip so empty at the depth of a redshift survey.
_EXPECTED, _EMPTY = 20, 0.1
_PIECE = 2**17


@dataclass(frozen=True, eq=False)
class PlaneCut:
    #: The least |b| in each sector, [south and north, longitude].
    limits: np.ndarray
    within: Mask | None = None
    #: For the user, if the cut was widened.
    note: str = ""

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        place, height = _sectors(vectors)
        seen = (height >= self.limits[place]).astype(np.float32)
        return seen * self.within(vectors) if self.within else seen


def _sectors(vectors: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    longitude, latitude = angles(vectors @ axes_of("galactic").T)
    return ((latitude > 0).astype(int), (longitude // _SECTOR).astype(int) % (360 // _SECTOR)), abs(latitude)


def mask_of(keys: DataSection, comm: Intracomm = ALONE) -> Mask | None:
    """What a survey's `mask` and `latitude_cut` leave of the sky. The ranks of `comm` share the reading."""
    mask = read_mask(keys.mask, keys.mask_dataset, comm) if keys.mask else None
    if keys.latitude_cut is None:
        return mask
    cut = PlaneCut(np.full((2, 360 // _SECTOR), keys.latitude_cut), mask)
    return cut if mask or keys.randoms or not keys.catalog else _widened(cut, keys, comm)


def _widened(cut: PlaneCut, keys: DataSection, comm: Intracomm) -> PlaneCut:
    """All-sky surveys keep further from the plane toward the bulge. That sky must not pass for a void."""
    edges = cut.limits[0, 0] + _STEP * np.arange(_MOST_STEPS + 1)
    counts = np.zeros((*cut.limits.shape, _MOST_STEPS + 2))
    with together(comm):
        catalog = open_catalog(str(keys.catalog), keys, CosmologySection.h)
    pieces = catalog.pieces(_PIECE, comm=comm)
    with together(comm):
        for piece in pieces:
            place, height = _sectors(piece()[0])
            np.add.at(counts, (*place, np.searchsorted(edges, height, "right")), 1)
    counts, sines = comm.allreduce(counts)[..., 1:], np.sin(np.radians(np.minimum(edges, 90)))
    # By the median sector, so that a survey of part of the sky is left to the check of its footprint.
    expected = np.median(counts.sum(-1)) * (sines[1:] - sines[0]) / (1 - sines[0])
    found = np.cumsum(counts[..., :-1], axis=-1)
    # Each step gains if it is under a third full, so this peaks where the galaxies begin.
    last = np.argmax(expected / 3 - found, axis=-1)
    held = np.take_along_axis(found, last[..., None], -1)[..., 0]
    empty = (expected[last] >= _EXPECTED) & (held < _EMPTY * expected[last]) & (last < _MOST_STEPS - 1)
    if not empty.any():
        return cut
    area = _SECTOR * np.degrees(sines[last + 1] - sines[0])[empty].sum()
    note = (
        f"{keys.catalog} has next to no galaxies over {area:.0f} deg² beside {keys.section}.latitude_cut, "
        f"which is widened there, to {edges[last + 1][empty].max():g}° at most."
    )
    return PlaneCut(np.where(empty, edges[last + 1], cut.limits), None, note)
