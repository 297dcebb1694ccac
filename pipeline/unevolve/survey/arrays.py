"""Meshes and points in memory, read just as those in files are."""

import dataclasses
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array, Container
from unevolve.io.fields import StoredField
from unevolve.io.resample import read_coarsened
from unevolve.mesh.algebra import mean
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.random import Seed
from unevolve.parallel import together
from unevolve.survey.footprint import refuse_cells
from unevolve.survey.measure import from_counts, from_mesh
from unevolve.survey.observation import Survey


def measure_array(survey: Survey, array: np.ndarray, seed: Seed, name: str, raw: bool = False) -> np.ndarray:
    """The data vector of a whole mesh or map that all ranks know, or of this rank's block. Collective.

    `name` is what messages call it. With `raw` it is smoothed and given noise, whatever the data's keys say.
    """
    mesh, axis, array = survey.mesh, survey.flat_axis, np.asarray(array)
    shape = tuple(side for d, side in enumerate(mesh.box.shape) if d != axis)
    finer = axis is None and array.ndim == 3 and all(np.greater_equal(array.shape, shape))
    block = all(mesh.comm.allgather(array.shape == mesh.cells.shape)) and axis is None
    with together(mesh.comm), np.errstate(invalid="ignore"):
        if array.dtype.kind not in "biuf" or not (block or finer or array.shape == shape):
            raise InputError(
                f"{name} is {array.dtype} of shape {array.shape}: box.mesh asks for real numbers, {shape}"
            )
        stored = StoredField(
            Container(Path(name), "an array", {}), "", Array(array.shape, array.dtype, array.__getitem__)
        )
        if block:
            values = array.astype(mesh.dtype, order="C")
        elif axis is None:
            values = read_coarsened(stored, mesh.box, mesh.cells, mesh.dtype)
        else:
            values = stored.read(mesh.cells, mesh.dtype, axis)

    observed, section = survey.footprint.observed, survey.tracer.section
    values = values if observed is None else np.where(observed, values, 0)
    fix = f"mend them, or cover them with {section}.mask"
    refuse_cells(mesh, ~np.isfinite(values), axis, f"{name} holds NaN or infinity", fix)
    keys = dataclasses.replace(survey.tracer, field=name, raw=raw or survey.tracer.raw)
    return from_mesh(survey, keys, values, array.shape if finer and not block else mesh.box.shape, seed)[0]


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
