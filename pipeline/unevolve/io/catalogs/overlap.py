"""Refuses a mask or randoms that are not where the galaxies are, and says why that may be."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import Catalog
from unevolve.io.catalogs.doubts import angle_doubts
from unevolve.io.sky.coordinates import Mask, place_of
from unevolve.io.sky.masks import other_readings, pixel_directions
from unevolve.parallel import ALONE, Intracomm, together

#: Gives this rank's pieces of the data, as the observer sees them.
Points = Callable[[], Iterable[np.ndarray]]
#: The share of the data that any mask may lose at its edges.
FEW_OUTSIDE = 0.02


def count_within(points: Points, masks: Sequence[Mask], comm: Intracomm = ALONE) -> np.ndarray:
    """The number of points, and then of those within each mask. Collective."""
    counts = np.zeros(1 + len(masks))
    for positions in points():
        counts += np.array([len(positions), *(np.count_nonzero(mask(positions)) for mask in masks)])
    return comm.allreduce(counts)


def check_mask(data: Catalog, points: Points, total: float, kept: float, comm: Intracomm = ALONE) -> None:
    """`kept` of the `total` points are within the mask of the data's keys. Collective."""
    keys, lost = data.keys, total - kept
    if lost <= FEW_OUTSIDE * total:
        return
    if keys.latitude_cut is not None and not keys.mask:
        return  # a cut is not meant to hold the whole catalogue
    readings = dict(other_readings(str(keys.mask), keys.mask_dataset, comm))
    others = total - count_within(points, list(readings.values()), comm)[1:]
    found = f"the mask {keys.mask} leaves out {lost / total:.0%} of {data.path}"
    with together(comm):
        # Every reading covers the same area, so only the right one holds the galaxies far better.
        if readings and lost > 3 * others.min() + 10:
            raise InputError(
                f"{found}, but only {others.min() / total:.0%} if it has {list(readings)[others.argmin()]}: "
                "say so in its FITS header"
            )
        if kept < 0.5 * total:
            raise InputError(
                f"{found}: check its COORDSYS and ORDERING, and {keys.section}.coordinates; or cut the "
                "catalogue to it first" + _units(data)
            )


def elsewhere(data: Catalog, randoms: Catalog, footprint: Mask, share: float) -> str:
    """Says that a `share` of the data is outside the randoms' footprint."""
    pixels = pixel_directions(64)
    middle = f", which lie about {place_of(pixels, covered)}" if (covered := footprint(pixels)).any() else ""
    return (
        f"{share:.0%} of {data.path} is outside the sky of the randoms {randoms.path}{middle}: give the "
        "randoms of the same survey and caps, and check that both have the same frame, units and order of "
        "columns" + _units(data, randoms)
    )


def _units(*catalogs: Catalog) -> str:
    return "".join(f". {doubt[:-1]}" for catalog in catalogs for doubt in angle_doubts(catalog, misfit=True))
