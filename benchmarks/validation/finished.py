"""A finished run's posterior and estimator, for tests that need more than `unevolve.apply` gives."""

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
from unevolve.stages.suite import Fitter, Stored
from unevolve.stages.trial import judged
from unevolve.store.rundir import RunDirectory
from unevolve.store.schemas import Calibration, Fit
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.inference import Inference
from unevolve.workflow.passes import moved_mocks
from unevolve.workflow.settings import TrialSettings
from unevolve.workflow.workspace import Workspace

#: For `init --for cosmology`: the MAP's statistics in the place of a BAO fit, and cautious errors.
EVERY_MOCK_FITTED = "estimator.fitted_mocks=", "bao_fit.box=", "estimator.errors=conservative"


def inference_of(
    run: RunDirectory, comm: MPI.Intracomm = MPI.COMM_SELF, config: Config | None = None
) -> Inference:
    """At the run's last calibration. `config` stands in for its own."""
    return Analysis(config or run.config(), comm).inference(cast(Calibration, run.latest("calibrate").meta))


def estimate_of(result: dict[str, Any], fit: Fit) -> np.ndarray:
    """The bandpowers and then the parameters that a result's estimator gives for another fit."""
    return estimated(Result.from_json(result), [fit])[0]


class Trials:
    """Analyses other data as a finished run's validation mocks are.

    `unevolve.apply` keeps the run's expansion point. Here a few mocks are made again at each catalogue's own
    estimate, so that truths far from the run can be tested without a whole run of each.
    """

    def __init__(self, folder: Path) -> None:
        directory = RunDirectory(folder)
        run = Run.from_record(directory.record(), directory)
        assembly = next(task for task in reversed(run.tasks) if task.stage == "assemble")
        count = moved_mocks(run.config, run.config.estimator.mocks)
        needed = assembly, *assembly.members("mock")[:count]
        stored, *self._mocks = (directory.open(task.checkpoint).meta for task in needed)
        self._stored, self.config = stored["linear"], run.config
        host = Stored(
            lambda task: directory.open(task.checkpoint), {"config": run.config.to_dict(), "checksums": {}}
        )
        work = Workspace(run.config.run, MPI.COMM_SELF)
        self._fitter = Fitter(assembly, work, host)
        self.inference = work.inference(assembly.needs["reconstruction"].settings, assembly, host)
        self._settings = TrialSettings.of(
            replace(run.config, validation=replace(run.config.validation, vary=True))
        )

    def __call__(self, data: Path | Sequence[np.ndarray], truth: Mapping[str, float]) -> dict[str, Any]:
        """A trial's record, for data from a universe with these parameters.

        A catalogue's file is fitted as `apply` does it. Real fields, one for each tracer, have no BAO fit.
        """
        inference, values = self.inference, self.inference.values.updated(truth)
        if isinstance(data, Path):
            fit = self._fitter([replace(keys, catalog=str(data)) for keys in self.config.tracers])[0]["fit"]
        else:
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
