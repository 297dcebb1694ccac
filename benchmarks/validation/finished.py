"""A finished run's posterior and estimator, to be applied to other data."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from unevolve.config import Config
from unevolve.estimator.checks.coverage import estimated
from unevolve.launch.run import Run
from unevolve.mocks.universe import Universe
from unevolve.results.record import plain
from unevolve.results.run import Result
from unevolve.stages.trial import judged
from unevolve.store.rundir import RunDirectory
from unevolve.store.schemas import Calibration, Fit
from unevolve.survey.measure import measure
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.inference import Inference
from unevolve.workflow.passes import moved_mocks
from unevolve.workflow.settings import TrialSettings


def inference_of(
    run: RunDirectory, comm: MPI.Intracomm = MPI.COMM_SELF, config: Config | None = None
) -> Inference:
    """At the run's last calibration. `config` stands in for its own."""
    return Analysis(config or run.config(), comm).inference(cast(Calibration, run.latest("calibrate").meta))


def estimate_of(result: dict[str, Any], fit: Fit) -> np.ndarray:
    """The bandpowers and then the parameters that a result's estimator gives for another fit."""
    return estimated(Result.from_json(result), [fit])[0]


class Trials:
    """Fits other data as a finished run's were, with mocks of their own and its slopes and covariance."""

    def __init__(self, folder: Path) -> None:
        directory = RunDirectory(folder)
        run = Run.from_record(directory.record(), directory)
        assembly = next(task for task in reversed(run.tasks) if task.stage == "assemble")
        count = moved_mocks(run.config, run.config.estimator.mocks)
        needed = assembly, assembly.needs["calibration"], *assembly.members("mock")[:count]
        stored, calibration, *self._mocks = (directory.open(task.checkpoint).meta for task in needed)
        self._stored, self.config = stored["linear"], run.config
        self.inference = Analysis(run.config, MPI.COMM_SELF).inference(cast(Calibration, calibration))
        self._settings = TrialSettings.of(
            replace(run.config, validation=replace(run.config.validation, vary=True))
        )

    def read(self, catalog: Path) -> list[np.ndarray]:
        """Each tracer's data, from a file like the run's."""
        return [
            measure(probe, probe.open(replace(keys, catalog=str(catalog))), (0,))[0]
            for probe, keys in zip(self.inference.scene.probes, self.config.tracers, strict=True)
        ]

    def __call__(self, data: Sequence[np.ndarray], truth: Mapping[str, float]) -> dict[str, Any]:
        """A trial's record, for real fields from a universe with these parameters."""
        inference, values = self.inference, self.inference.values.updated(truth)
        search = inference.find_map([inference.mesh.r2c(field) for field in data], None)
        fit = inference.summary(search, compared=False)
        universe = Universe((), values.cosmology.power(self.config.cosmology.redshift), values)
        trial = judged(inference, self._settings, fit, universe, self._stored, cast(Any, self._mocks))
        return plain({**trial, "measured": fit})


def kept(path: Path, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """A record that is made only if `path` does not hold it yet."""
    if not path.exists():
        path.write_text(json.dumps(make()))
    return json.loads(path.read_text())
