"""Errors of measured redshifts, which move each tracer along its line of sight by a Gaussian step."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import as_observed
from unevolve.mesh.protocol import Particles
from unevolve.mesh.random import Seed, uniform_items
from unevolve.survey.probe import Probe

#: Copies of a mock give the damping exp(−k²σ²/2) to within this, up to the Nyquist frequency.
_TOLERANCE, _MOST_COPIES = 0.01, 25


def spread(probe: Probe, distance: np.ndarray) -> np.ndarray:
    """The rms step in Mpc/h, c σ_z / H, at each distance."""
    fiducial, nodes = Cosmology.of(probe.frame.cosmology), np.linspace(0, distance.max(initial=1.0), 256)
    speed = fiducial.speed_per_length(1 / (1 + fiducial.redshift_at(nodes)))
    return np.interp(distance, nodes, (probe.tracer.redshift_error or 0.0) / speed)


def scattered(probe: Probe, positions: np.ndarray, seed: Seed, items: np.ndarray) -> np.ndarray:
    """Points [n, 3], as the observer sees them, with their errors. Each has its own number in `items`."""
    if not probe.tracer.redshift_error:
        return positions
    distance = np.maximum(np.linalg.norm(positions, axis=1), 1e-3)
    return positions * (1 + spread(probe, distance) * ndtri(uniform_items(seed, items)) / distance)[:, None]


def copies(probe: Probe, particles: Particles) -> Iterator[tuple[float, Particles]]:
    """Moved copies of a mock's particles, whose weighted sum is its mean over the errors.

    They are the nodes of Gauss–Hermite quadrature. Random steps would add noise that galaxies do not have.
    """
    if not (probe.tracer.redshift_error and probe.window):
        yield 1.0, particles
        return
    places = as_observed(particles, probe.window.origin)
    distance = np.sqrt(places[0] ** 2 + places[1] ** 2 + places[2] ** 2 + 1)
    step = (spread(probe, distance) / distance).astype(distance.dtype)
    # a H is least, and the step longest, near z = 0.6, where it is 0.87 of H₀ in ΛCDM.
    phase = probe.mesh.box.nyquist * probe.tracer.redshift_error / 87
    for node, weight in zip(*_quadrature(phase), strict=True):
        moved = [d + node * step * x for d, x in zip(particles.displacement, places, strict=True)]
        yield weight, replace(particles, displacement=moved)


def _quadrature(phase: float) -> tuple[list[float], list[float]]:
    """The fewest nodes and weights for waves of up to this k σ."""
    phases = np.linspace(0, phase, 50)
    for count in range(2, _MOST_COPIES + 1):
        nodes, weights = hermegauss(count)
        weights = weights / math.sqrt(2 * math.pi)
        if np.abs(np.cos(np.outer(phases, nodes)) @ weights - np.exp(-(phases**2) / 2)).max() < _TOLERANCE:
            break
    return nodes.tolist(), weights.tolist()
