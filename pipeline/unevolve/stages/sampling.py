"""The shot noise of a sparse tracer: its power, and draws of it for mocks."""

import math

import numpy as np
from scipy.special import ndtri, pdtr

from unevolve.mesh.algebra import product
from unevolve.mesh.box import along
from unevolve.mesh.protocol import Assignment, Mesh, Particles
from unevolve.mesh.random import Seed, uniform_cells, white_modes

#: Above this mean, Poisson's distribution is taken to be Gauss's.
_MANY = 1e4


def cic_shot_power(mesh: Mesh) -> np.ndarray:
    """The power of points painted with CIC, aliases included, over 1/n̄ (Jing 2005)."""
    box, slices = mesh.box, mesh.modes.slices
    x, y, z = (
        along(axis, 1 - 2 / 3 * np.sin(np.pi * box.harmonics(axis)[slices[axis]] / box.shape[axis]) ** 2)
        for axis in range(3)
    )
    return (x * y * z).astype(mesh.dtype)


def poisson_deviations(uniform: np.ndarray, expected: float) -> np.ndarray:
    """N / expected − 1, where N is the Poisson number at each of the quantiles `uniform`."""
    if expected > _MANY:
        return ndtri(uniform) / math.sqrt(expected)
    cumulative = pdtr(np.arange(math.ceil(expected + 10 * math.sqrt(expected) + 30)), expected)
    return np.searchsorted(cumulative, uniform) / expected - 1


def sampling_error(
    seed: Seed, source: Mesh, particles: Particles, routed: Assignment, density: float
) -> np.ndarray:
    """What δ gains when each particle is replaced by a Poisson number of tracers, `density` in all.

    A particle's number depends on the seed and its lattice site alone, so an injection keeps the noise.
    """
    expected = density * source.box.volume / particles.count
    return routed.paint(poisson_deviations(uniform_cells(source, seed), expected).astype(source.dtype))


def gaussian_noise(mesh: Mesh, seed: Seed, power: np.ndarray) -> np.ndarray:
    """A real field with the given power in each mode, in (Mpc/h)³."""
    return mesh.c2r(product(white_modes(mesh, seed), np.sqrt(power / mesh.box.volume).astype(mesh.dtype)))
