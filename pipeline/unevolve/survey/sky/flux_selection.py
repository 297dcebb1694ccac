"""A flux-limited survey's n(z), from its magnitudes. Unlike its counts, they do not depend on its structure.

A galaxy at the distance r could be seen out to some R. Of those nearer than r that could be seen at r, the
share that is lost in the next step is the fall of the selection there (Davis & Huchra 1982).
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from unevolve.config.data import DataSection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.catalogs.catalog import Catalog
from unevolve.io.catalogs.flux_limited import Refined, refined
from unevolve.parallel import together
from unevolve.survey.sky.radial import Table, read_nz

#: The fewest galaxies in all; and the fewest among which one that is lost counts in full.
_FEWEST, _FEWEST_WATCHED = 2000, 30
#: In Mpc/h. Nearer than this a redshift is mostly peculiar velocity, and the selection is held level.
_NEAREST = 5.0
#: The greatest k-correction and evolution that is allowed for, in magnitudes for each unit of redshift.
_MOST_DIMMING = 10.0
#: The share of the galaxies, the furthest, that have no say in it.
_TAIL = 0.02


def flux_limit(magnitude: np.ndarray) -> float | None:
    """The magnitude at which the counts are cut off while still rising, if there is one."""
    known = magnitude[np.isfinite(magnitude)]
    if len(known) < _FEWEST:
        return None
    limit = float(np.quantile(known, 0.998))
    before, last = np.histogram(known, limit - np.array([0.3, 0.15, 0.0]))[0]
    return limit if limit > 0 and last > 0.9 * before else None


def nz_table(keys: DataSection, catalog: Catalog | None, fiducial: Cosmology, comm: Any) -> Table | None:
    """The n(z) that the key `nz` gives, unless it is to be counted in the data or the randoms. Collective."""
    galaxies = refined(catalog, comm) if catalog and keys.nz == "magnitudes" else None
    with together(comm):
        if catalog and galaxies:
            return selection_table(catalog, galaxies, fiducial)
        return None if keys.nz in ("data", "randoms") else read_nz(str(keys.nz), fiducial)


def selection_table(catalog: Catalog, galaxies: Refined, fiducial: Cosmology) -> Table:
    """The density of the catalogue's weight, up to a factor.

    The band's k-correction and evolution are not known. They are taken to be Q z, with the Q at which the
    far galaxies lie as deep on average as the selection puts them.
    """
    where = catalog.keys.section
    if (limit := flux_limit(galaxies.magnitude)) is None:
        raise InputError(
            f'{where}.nz = "magnitudes" needs {_FEWEST} or more apparent magnitudes with one sharp limit, '
            f'and {catalog.path} does not have them: set {where}.nz = "data"'
        )
    used = (galaxies.magnitude <= limit) & (galaxies.redshift > 0)
    redshift, spare = galaxies.redshift[used], limit - galaxies.magnitude[used]
    distance = np.maximum(fiducial.comoving_distance(redshift), _NEAREST)
    low, high = catalog.keys.redshift_range or (0, np.inf)
    near, far = fiducial.comoving_distance([low, min(high, np.quantile(redshift, 0.999))])
    # A catalogue may end with a blurred cut of its own, which would pass for dimming.
    last = min(far, float(np.quantile(distance, 1 - _TAIL)))
    depth = distance[(distance >= near) & (distance <= last)]
    if len(depth) < _FEWEST / 5:
        raise InputError(f"{where}.redshift_range leaves too few galaxies of {catalog.path}: widen it")

    # Q is told by the farther half, whose structure averages out, so that the nearer keeps its own density.
    # Where little is lost, half of the galaxies lie in a thin shell, whose shape hardly depends on Q.
    depth = depth[depth >= min(np.median(depth), last / 2)]
    middles = np.linspace(depth.min(), last, 2001)[1::2]

    def selection(dimming: float, at: np.ndarray) -> np.ndarray:
        ladder = np.geomspace(_NEAREST, 10 * distance.max(), 2000)
        z = fiducial.redshift_at(ladder)
        modulus = np.maximum.accumulate(5 * np.log10(ladder * (1 + z)) + dimming * z)
        reach = np.interp(np.interp(distance, ladder, modulus) + spare, modulus, ladder)
        return _survival(np.log(distance), np.log(reach), np.log(np.maximum(at, _NEAREST)))

    def excess(dimming: float) -> float:
        return np.average(middles**3, weights=middles**2 * selection(dimming, middles)) - np.mean(depth**3)

    ends = [-_MOST_DIMMING, _MOST_DIMMING]
    misses = [excess(end) for end in ends]
    dimming = brentq(excess, *ends, xtol=0.01) if np.prod(misses) < 0 else ends[np.argmin(np.abs(misses))]
    nodes = np.linspace(near, far, 1001)
    # Weights by luminosity lower the density, by their mean.
    weight = np.polynomial.Polynomial.fit(
        np.sqrt(distance[distance <= far]), galaxies.weight[used][distance <= far], 3
    )
    return Table(nodes, selection(dimming, nodes) * np.maximum(weight(np.sqrt(nodes)), 0.05))


def _survival(start: np.ndarray, end: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The share that lasts until `at`, from items that were each watched from `start` until their `end`."""
    end = np.sort(end)
    watched = np.searchsorted(np.sort(start), end, "right") - np.arange(len(end))
    return np.exp(-np.interp(at, end, np.cumsum(1 / np.maximum(watched, _FEWEST_WATCHED)), left=0))
