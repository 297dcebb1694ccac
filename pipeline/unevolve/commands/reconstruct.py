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
from unevolve.store.schemas import Calibration
from unevolve.survey.arrays import measure_array
from unevolve.survey.probe import Probe
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.scene import Scene
from unevolve.workflow.settings import CalibrateSettings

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


def calibration_of(analysis: Analysis) -> Calibration:
    return first_calibration(CalibrateSettings.of(analysis.config), analysis.mesh, {})


def ingest_arrays(analysis: Analysis, data: Any) -> list[np.ndarray]:
    """The modes of each tracer's data vector. The arrays also replace the files in `analysis.scene`."""
    config, mesh, settings = analysis.config, analysis.mesh, analysis.settings.scene
    arrays = data if isinstance(data, Mapping) else {config.tracers[0].name: data}
    if arrays.keys() != {tracer.name for tracer in config.tracers}:
        raise InputError("one array cannot be the data of several tracers: give a dictionary, by their names")
    probes, found = [], []
    for number, tracer in enumerate(config.tracers):
        keys, array = dataclasses.replace(tracer, field=_NAME), arrays[tracer.name]
        # A catalogue that the config names still sets the shot noise.
        probes.append(Probe(mesh, settings, tracer) if tracer.catalog else Probe(mesh, settings, keys, array))
        field, doubts = measure_array(probes[-1], keys, array, (Stream.INGEST, config.truth.seed, number))
        for doubt in doubts if mesh.comm.rank == 0 else ():
            warnings.warn(doubt, stacklevel=4)
        found.append(mesh.r2c(field))
    analysis.scene = Scene(settings, mesh, probes)
    return found


def reconstruct_array(analysis: Analysis, data: np.ndarray) -> Reconstruction:
    """`data` is the whole mesh or map, or this rank's block."""
    mesh, modes = analysis.mesh, ingest_arrays(analysis, data)
    inference = analysis.inference(calibration_of(analysis))
    posterior, search = inference.posterior, inference.find_map(modes, host=None)
    linear = posterior.linear(search.current.point)
    return Reconstruction(
        linear=np.array(mesh.c2r(linear)),
        model=np.array(mesh.c2r(posterior.expected(linear)[0])),
        slices=mesh.cells.slices,
        chi2=search.current.cold_chi2,
        evaluations=search.objective.evaluations,
        converged=bool(search.converged),
    )
