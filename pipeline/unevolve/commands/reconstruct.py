"""The MAP of an array, without a run directory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from unevolve.config import Config
from unevolve.errors import InputError
from unevolve.forward.observables.registry import flat_axis
from unevolve.mesh.algebra import mean
from unevolve.mocks.universe import Stream
from unevolve.parallel import together
from unevolve.stages.calibrate import first_calibration
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.fitting import find_map

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True)
class Reconstruction:
    """The most probable linear field and its noiseless model: this rank's `slices` of each."""

    linear: np.ndarray
    model: np.ndarray
    slices: tuple[slice, ...]
    chi2: float
    evaluations: int
    converged: bool


def reconstruct_array(config: Config, comm: Intracomm, data: np.ndarray) -> Reconstruction:
    """`data` is the whole mesh or map, of which each rank reads its own part."""
    analysis = Analysis(config, comm)
    cells, axis = analysis.mesh.cells, flat_axis(config, config.tracers[0])
    shape = tuple(side for d, side in enumerate(config.box.mesh) if d != axis)
    with together(comm):
        if data.shape != shape or data.dtype.kind not in "fiu":
            raise InputError(
                f"the data are {data.dtype} of shape {data.shape}: box.mesh asks for real numbers, {shape}"
            )
    whole = data if axis is None else np.broadcast_to(np.expand_dims(data, axis), config.box.mesh)
    return reconstruct_local(analysis, whole[cells.slices])


def reconstruct_local(analysis: Analysis, data: np.ndarray) -> Reconstruction:
    """`data` is this rank's block of δ or 1 + δ: smoothed and noisy, unless the config calls it raw."""
    mesh, (survey, *others) = analysis.mesh, analysis.surveys
    observed = survey.noise.weight > 0
    field = np.where(observed, data, 0).astype(mesh.dtype, order="C")
    with together(analysis.comm):
        if others:
            raise InputError(
                "one array cannot be the data of several tracers: name their files, and use `run`"
            )
        if not np.isfinite(field).all():
            raise InputError("the data hold NaN or infinity in observed cells: mask those with data.mask")
    if survey.flat_axis is None and mean(mesh, field) > 0.5 * survey.noise.observed_fraction:
        field -= observed
    if survey.tracer.raw:
        seed = (Stream.INGEST, analysis.config.truth.seed, 0)
        field = survey.observe(survey.smoothed(survey.contrast(field)), seed)

    posterior = analysis.posterior(first_calibration(analysis))
    search = find_map(posterior, [mesh.r2c(field)], host=None)
    linear = posterior.linear(search.current.point)
    return Reconstruction(
        linear=np.array(mesh.c2r(linear)),
        model=np.array(mesh.c2r(posterior.model(linear, posterior.values)[0][0])),
        slices=mesh.cells.slices,
        chi2=search.current.cold_chi2,
        evaluations=search.objective.evaluations,
        converged=bool(search.converged),
    )
