"""Meshes and points in memory, read just as those in files are."""

import dataclasses

import numpy as np

from unevolve.errors import InputError
from unevolve.mesh.algebra import mean
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.random import Seed
from unevolve.parallel import together
from unevolve.survey.measure import from_counts, measure
from unevolve.survey.observation import Survey
from unevolve.survey.source import ArraySource


def measure_array(
    survey: Survey, array: np.ndarray, seed: Seed, name: str, raw: bool = False
) -> tuple[np.ndarray, list[str]]:
    """`measure` of a whole mesh or map that all ranks know, or of this rank's block. Collective.

    `name` is what messages call it. With `raw` it is smoothed and given noise, whatever the data's keys say.
    """
    keys = dataclasses.replace(survey.tracer, field=name, raw=raw or survey.tracer.raw)
    source = ArraySource(survey.mesh, keys, survey.footprint.observed, survey.flat_axis, array)
    return measure(survey, seed, source)


def measure_points(
    survey: Survey, positions: np.ndarray, weights: np.ndarray | None, seed: Seed, name: str
) -> np.ndarray:
    """The data vector of all ranks' points: positions [n, 3] in Mpc/h, wrapped into the box. Collective."""
    mesh, observed = survey.mesh, survey.footprint.observed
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
    return from_counts(survey, counts, seed)
