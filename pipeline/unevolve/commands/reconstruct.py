"""The posterior and the MAP of arrays in memory, without a run directory."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.config.load import ARRAY
from unevolve.config.sections import CalibrationSection
from unevolve.errors import InputError
from unevolve.mocks.universe import Stream
from unevolve.stages.calibrate import first_calibration
from unevolve.stages.tracers import fit_tracers
from unevolve.store.schemas import Calibration
from unevolve.survey.arrays import measure_array
from unevolve.survey.measure import measure
from unevolve.survey.probe import Probe
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.scene import Scene
from unevolve.workflow.settings import CalibrateSettings, TracersSettings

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
        parameters: The values of `[parameters]`, with those of `parameters.fit` as fitted to the data.
    """

    linear: np.ndarray
    model: np.ndarray
    slices: tuple[slice, ...]
    chi2: float
    evaluations: int
    converged: bool
    parameters: dict[str, float] = field(default_factory=dict)


def calibration_of(analysis: Analysis, data: list[np.ndarray] | None = None) -> Calibration:
    """As in a run, `parameters.fit` is fitted to the modes `data`. That is done in the data's own box."""
    config, fitted = replace(analysis.config, calibration=CalibrationSection()), {}
    if config.estimator.iterations and analysis.comm.rank == 0:
        warnings.warn(
            "estimator.iterations needs the mocks of a run: here the prior and the parameters are the first "
            "round's",
            stacklevel=3,
        )
    if config.parameters.fit and data:
        # A scene of its own, so that the universe that the fit keeps is let go.
        scene = Scene(analysis.scene.settings, analysis.mesh, analysis.scene.probes)
        fitted = fit_tracers(TracersSettings.of(config), scene, scene, data, _NAME, lambda _: None)["values"]
    else:
        require_biases(config)
    return first_calibration(CalibrateSettings.of(config), analysis.mesh, fitted)


def require_biases(config: Config) -> None:
    """Where there are no data to fit, each linear bias of `parameters.fit` needs a value."""
    given, fit = config.parameters.values, config.parameters.fit
    for name in (f"{tracer.name}.bias".lstrip(".") for tracer in config.tracers):
        if {name, "bias"} & set(fit) and not {name, "bias"} & given.keys():
            raise InputError(
                f"parameters.fit leaves {name} to be fitted, and here there are no data to fit: set "
                f"parameters.{name}, as from the result of a run or of `reconstruct`"
            )


def ingest_files(analysis: Analysis) -> list[np.ndarray] | None:
    """The modes of each tracer's data vector, if the config names the files."""
    config, mesh = analysis.config, analysis.mesh
    if not config.measured or Path(config.tracers[0].field or "").name == ARRAY:
        return None
    return [
        mesh.r2c(measure(probe, probe.open(keys), (Stream.INGEST, config.truth.seed, number))[0])
        for number, (probe, keys) in enumerate(zip(analysis.scene.probes, config.tracers, strict=True))
    ]


def ingest_arrays(analysis: Analysis, data: Any) -> list[np.ndarray]:
    """The modes of each tracer's data vector. The arrays also replace the files in `analysis.scene`."""
    config, mesh, settings = analysis.config, analysis.mesh, analysis.settings.scene
    arrays = data if isinstance(data, Mapping) else {config.tracers[0].name: data}
    if arrays.keys() != {tracer.name for tracer in config.tracers}:
        raise InputError("one array cannot be the data of several tracers: give a dictionary, by their names")
    probes, found = [], []
    for number, tracer in enumerate(config.tracers):
        keys, array = replace(tracer, field=_NAME), arrays[tracer.name]
        # A catalogue that the config names still sets the shot noise.
        probes.append(Probe(mesh, settings, tracer) if tracer.catalog else Probe(mesh, settings, keys, array))
        values, doubts = measure_array(probes[-1], keys, array, (Stream.INGEST, config.truth.seed, number))
        for doubt in doubts if mesh.comm.rank == 0 else ():
            warnings.warn(doubt, stacklevel=4)
        found.append(mesh.r2c(values))
    analysis.scene = Scene(settings, mesh, probes)
    return found


def reconstruct_array(analysis: Analysis, data: np.ndarray) -> Reconstruction:
    """`data` is the whole mesh or map, or this rank's block."""
    mesh, modes = analysis.mesh, ingest_arrays(analysis, data)
    inference = analysis.inference(calibration_of(analysis, modes))
    posterior, search = inference.posterior, inference.find_map(modes, host=None)
    linear = posterior.linear(search.current.point)
    return Reconstruction(
        linear=np.array(mesh.c2r(linear)),
        model=np.array(mesh.c2r(posterior.expected(linear)[0])),
        slices=mesh.cells.slices,
        chi2=search.current.cold_chi2,
        evaluations=search.objective.evaluations,
        converged=bool(search.converged),
        parameters=inference.calibration["values"],
    )
