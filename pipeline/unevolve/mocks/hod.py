"""Galaxies in halos, by the five-parameter occupation of Zheng, Coil & Zehavi (2007)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf, ndtri
from scipy.stats import poisson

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


class Occupation(NamedTuple):
    """The masses are log10 of M☉/h."""

    least: float
    width: float
    cutoff: float
    one_satellite: float
    slope: float

    def means(self, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean numbers of centrals and of satellites."""
        centrals = (1 + erf((np.log10(mass) - self.least) / self.width)) / 2
        excess = np.maximum(mass - 10**self.cutoff, 0) / 10**self.one_satellite
        return centrals, centrals * np.where(excess > 0, excess**self.slope, 0)

    def shifted(self, dex: float) -> "Occupation":
        return self._replace(
            least=self.least + dex, cutoff=self.cutoff + dex, one_satellite=self.one_satellite + dex
        )


def populate(halos: Halos, occupation: Occupation, epoch: Epoch, seed: Seed) -> Halos:
    """One entry for each galaxy, with its host's name and mass. Satellites follow an NFW profile."""
    centrals, satellites = occupation.means(halos.mass)
    central = np.flatnonzero(uniform_items((*seed, 0), halos.name) < centrals)
    counts = poisson.ppf(uniform_items((*seed, 1), halos.name), satellites).astype(int)
    host = np.repeat(np.arange(len(counts)), counts)
    items = halos.name[host] * _MOST_SATELLITES + np.arange(len(host)) - (np.cumsum(counts) - counts)[host]
    depth, *normal = (uniform_items((*seed, 2, draw), items) for draw in range(5))
    *direction, speed = ndtri(normal)

    mass = halos.mass[host]
    radius = np.cbrt(
        3 * mass / (800 * math.pi * CRITICAL_DENSITY * epoch.cosmology.omega_m)
    )  # 200 times the mean
    x = np.linspace(0, _CONCENTRATION, 256)
    enclosed = np.log1p(x) - x / (1 + x)
    distance = radius * np.interp(depth, enclosed / enclosed[-1], x / _CONCENTRATION)
    offset = (distance * np.array(direction) / np.linalg.norm(direction, axis=0)).T
    if epoch.axis is not None:
        dispersion = np.sqrt(_NEWTON * mass / (2 * epoch.a * radius))
        offset[:, epoch.axis] += speed * dispersion / epoch.cosmology.speed_per_length(epoch.a)
    hosts = np.concatenate([central, host])
    position = halos.position[hosts]
    position[len(central) :] += offset
    return Halos(halos.name[hosts], halos.mass[hosts], position)
