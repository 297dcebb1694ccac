"""Meshes and points in memory, read just as those in files are."""

import numpy as np

from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.mesh.algebra import mean
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.random import Seed
from unevolve.parallel import together
from unevolve.survey.measure import from_counts, measure
from unevolve.survey.probe import Probe
from unevolve.survey.source import ArraySource


def measure_array(
    probe: Probe, keys: DataSection, array: np.ndarray, seed: Seed
) -> tuple[np.ndarray, list[str]]:
    """`measure` of a whole mesh or map that all ranks know, or of this rank's block. Collective.

    `keys` describe it, and messages call it by their `field`.
    """
    return measure(
        probe, ArraySource(probe.mesh, keys, probe.footprint.observed, probe.flat_axis, array), seed
    )


def measure_points(
    probe: Probe, positions: np.ndarray, weights: np.ndarray | None, seed: Seed, name: str
) -> np.ndarray:
    """The data vector of all ranks' points: positions [n, 3] in Mpc/h, wrapped into the box. Collective."""
    mesh, observed = probe.mesh, probe.footprint.observed
    with together(mesh.comm):
        if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
            raise InputError(f"{name} must have finite positions of shape (n, 3), not {positions.shape}")
        if weights is not None and not (weights.shape == (len(positions),) and np.all(weights >= 0)):
            raise InputError(f"{name} must have one weight, not below zero, for each position")
    counts = paint_points(mesh, positions, weights)
    counts = counts if observed is None else counts * observed
    empty = not mean(mesh, counts) > 0
    with together(mesh.comm):
        if empty:
            raise InputError(f"{name} has no point in an observed cell: positions are in Mpc/h")
    return from_counts(probe, counts, seed)
