"""Galaxies in halos: the occupation of Zheng, Coil & Zehavi (2007), with velocity and assembly bias."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import erf, ndtri

from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.forward.dynamics import Epoch
from unevolve.mesh.random import Seed, uniform_items

#: In (km/s)² Mpc / M☉.
_NEWTON = 4.30091e-9
_CONCENTRATION = 5.0
#: Keeps the satellites of one halo apart in the stream of random numbers.
_MOST_SATELLITES = 2**16


class Halos(NamedTuple):
    name: np.ndarray
    #: In M☉/h.
    mass: np.ndarray
    #: [n, 3], in Mpc/h, and in redshift space if the data are.
    position: np.ndarray
    #: [n, 2]: the linear density and tides about each one's birthplace, in σ from the mean at its mass.
    surroundings: np.ndarray | None = None
    #: In redshift space: by how far each one's velocity has moved it along the line of sight.
    shift: np.ndarray | None = None

    def at(self, index: np.ndarray) -> Halos:
        return Halos._make(None if column is None else column[index] for column in self)


class Occupation(NamedTuple):
    """The masses are log10 of M☉/h."""

    least: float
    width: float
    cutoff: float
    one_satellite: float
    slope: float
    #: The share of the galaxies that are observed.
    completeness: float = 1.0
    #: The centrals' and the satellites' random speeds, over the halo's dispersion.
    central_speed: float = 0.0
    satellite_speed: float = 1.0
    #: By how many dex a halo counts as heavier for each σ of its surroundings: of the density for centrals
    #: and for satellites, and of the tides for both.
    central_assembly: float = 0.0
    satellite_assembly: float = 0.0
    tidal_assembly: float = 0.0

    def means(
        self, mass: np.ndarray, surroundings: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean numbers of centrals and of satellites."""
        for_centrals = for_satellites = mass
        if surroundings is not None:
            for_centrals, for_satellites = (
                mass * 10 ** (surroundings @ [dex, self.tidal_assembly])
                for dex in (self.central_assembly, self.satellite_assembly)
            )
        centrals = self.completeness * (1 + erf((np.log10(for_centrals) - self.least) / self.width)) / 2
        excess = np.maximum(for_satellites - 10**self.cutoff, 0) / 10**self.one_satellite
        return centrals, centrals * np.where(excess > 0, excess**self.slope, 0)

    def shifted(self, dex: float) -> Occupation:
        return self._replace(
            least=self.least + dex, cutoff=self.cutoff + dex, one_satellite=self.one_satellite + dex
        )


#: The ranges of a sample that is cut in luminosity or stellar mass. They hold what is fitted to SDSS's and
#: BOSS's samples. Masses are given about `least`, which the density sets.
RANGES = {
    "width": (0.1, 0.9),
    "cutoff": (-0.6, 0.3),
    "one_satellite": (0.6, 1.4),
    "slope": (0.7, 1.3),
    "completeness": (0.5, 1.0),
    "central_speed": (0.0, 0.5),
    "satellite_speed": (0.6, 1.3),
    "central_assembly": (-0.1, 0.1),
    "satellite_assembly": (-0.15, 0.15),
    "tidal_assembly": (-0.05, 0.05),
}
_LEAST = 13.0


def drawn(number: int, seed: int = 0) -> Occupation:
    """One of a sequence of occupations that fills `RANGES` evenly."""
    point = scipy.stats.qmc.Halton(len(RANGES), rng=seed).fast_forward(number).random()[0]
    values = {
        name: low + u * (high - low) for u, (name, (low, high)) in zip(point, RANGES.items(), strict=True)
    }
    return Occupation(least=0.0, **values).shifted(_LEAST)


def populate(halos: Halos, occupation: Occupation, epoch: Epoch, seed: Seed) -> Halos:
    """One entry for each galaxy, with its host's name and mass. Satellites follow an NFW profile."""
    centrals, satellites = occupation.means(halos.mass, halos.surroundings)
    central = np.flatnonzero(uniform_items((*seed, 0), halos.name) < centrals)
    draw = uniform_items((*seed, 1), halos.name)
    hosts = np.flatnonzero(draw > np.exp(-satellites))
    counts = scipy.stats.poisson.ppf(draw[hosts], satellites[hosts]).astype(int)
    host = np.repeat(hosts, counts)
    items = (
        halos.name[host] * _MOST_SATELLITES
        + np.arange(len(host))
        - np.repeat(np.cumsum(counts) - counts, counts)
    )
    depth, *normal = (uniform_items((*seed, 2, draw), items) for draw in range(5))
    *direction, speed = ndtri(normal)

    galaxies = halos.at(np.concatenate([central, host]))
    # That of 200 times the mean density.
    radius = np.cbrt(3 * galaxies.mass / (800 * math.pi * CRITICAL_DENSITY * epoch.cosmology.omega_m))
    x = np.linspace(0, _CONCENTRATION, 256)
    enclosed = np.log1p(x) - x / (1 + x)
    distance = radius[len(central) :] * np.interp(depth, enclosed / enclosed[-1], x / _CONCENTRATION)
    galaxies.position[len(central) :] += (
        distance * np.array(direction) / np.linalg.norm(direction, axis=0)
    ).T

    own = occupation.central_speed * ndtri(uniform_items((*seed, 3), halos.name[central]))
    speed = np.concatenate([own, occupation.satellite_speed * speed])
    speed *= np.sqrt(_NEWTON * galaxies.mass / (2 * epoch.a * radius)) / epoch.cosmology.speed_per_length(
        epoch.a
    )
    galaxies.position[:] += speed[:, None] * sight(galaxies.position, epoch)
    return galaxies


def sight(position: np.ndarray, epoch: Epoch) -> np.ndarray:
    """The unit vector along the line of sight at each position; zero in a periodic box in real space."""
    if epoch.cone:
        seen = position + epoch.cone.origin
        return seen / np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-3)
    return 1.0 * (np.arange(3) == epoch.axis)
