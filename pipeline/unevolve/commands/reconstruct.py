"""The posterior and the MAP of arrays in memory, without a run directory."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.mocks.universe import Stream
from unevolve.stages.calibrate import first_calibration
from unevolve.survey.arrays import measure_array
from unevolve.survey.observation import Survey
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.fitting import find_map

_NAME = "the data array"


@dataclass(frozen=True)
class Reconstruction:
    """What `reconstruct` finds for an array.

    Attributes:
        linear: This rank's part of the most probable linear δ, at the data's redshift.
        model: The same part of its noiseless model.
        slices: Where that part lies in the whole mesh. On one rank it is the whole.
        chi2: χ² at the MAP, prior included.
        evaluations: How many times χ² and its gradient were computed.
        converged: Whether the scores settled within `optimizer.max_evaluations`.
    """

    linear: np.ndarray
    model: np.ndarray
    slices: tuple[slice, ...]
    chi2: float
    evaluations: int
    converged: bool


def ingest_arrays(analysis: Analysis, data: Any) -> list[np.ndarray]:
    """The modes of each tracer's data vector. The arrays also replace the files in `analysis.surveys`."""
    config, mesh = analysis.config, analysis.mesh
    arrays = data if isinstance(data, Mapping) else {config.tracers[0].name: data}
    if arrays.keys() != {tracer.name for tracer in config.tracers}:
        raise InputError("one array cannot be the data of several tracers: give a dictionary, by their names")
    # A catalogue that the config names still sets the shot noise.
    analysis.surveys = [
        Survey(mesh, config, tracer)
        if tracer.catalog
        else Survey(mesh, config, dataclasses.replace(tracer, field=_NAME), arrays[tracer.name])
        for tracer in config.tracers
    ]
    found = []
    for number, survey in enumerate(analysis.surveys):
        seed = (Stream.INGEST, config.truth.seed, number)
        field, doubts = measure_array(survey, arrays[survey.tracer.name], seed, _NAME)
        for doubt in doubts if mesh.comm.rank == 0 else ():
            warnings.warn(doubt, stacklevel=4)
        found.append(mesh.r2c(field))
    return found


def reconstruct_array(analysis: Analysis, data: np.ndarray) -> Reconstruction:
    """`data` is the whole mesh or map, or this rank's block."""
    mesh, modes = analysis.mesh, ingest_arrays(analysis, data)
    posterior = analysis.posterior(first_calibration(analysis))
    search = find_map(posterior, modes, host=None)
    linear = posterior.linear(search.current.point)
    return Reconstruction(
        linear=np.array(mesh.c2r(linear)),
        model=np.array(mesh.c2r(posterior.expected(linear)[0])),
        slices=mesh.cells.slices,
        chi2=search.current.cold_chi2,
        evaluations=search.objective.evaluations,
        converged=bool(search.converged),
    )
