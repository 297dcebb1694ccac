"""What a finished cosmology run has measured of its statistics, for tests that need no fit of a field."""

from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
from mpi4py import MPI

from unevolve.config.calibration import small_box
from unevolve.config.views import SourceSettings
from unevolve.estimator.ensemble import Ensemble
from unevolve.launch.run import Run
from unevolve.store.rundir import RunDirectory
from unevolve.store.schemas import Calibration, Fit, MockFit
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.inference import Inference


class StoredEnsemble:
    """The last pass of a run. Its `ensemble` is at that pass's expansion point, and has no HOD prior."""

    def __init__(self, folder: Path) -> None:
        self._directory = RunDirectory(folder)
        run = Run.from_record(self._directory.record(), self._directory)
        self._assembly = next(task for task in reversed(run.tasks) if task.stage == "assemble")
        stored = self._directory.open(self._assembly.checkpoint).meta["linear"]["cosmology"]
        self.config, self.settings = run.config, self._assembly.settings
        self.ensemble = replace(Ensemble.restored(stored), hod_prior=None)

    def inference(self) -> Inference:
        calibration = self._directory.open(self._assembly.needs["calibration"].checkpoint).meta
        return Analysis(self.config, MPI.COMM_SELF).inference(cast(Calibration, calibration))

    def small_inference(self) -> Inference:
        """That of the calibration box."""
        task = self._assembly.members("small")[0].needs["calibration"]
        calibration = cast(Calibration, self._directory.open(task.checkpoint).meta)
        return Analysis(small_box(self.config), MPI.COMM_SELF).inference(calibration)

    @property
    def small_source(self) -> SourceSettings:
        return self._assembly.members("small")[0].settings.source

    def small_mocks(self) -> list[MockFit]:
        tasks = self._assembly.members("small")
        return [cast(MockFit, self._directory.open(task.checkpoint).meta) for task in tasks]


def record_of(ensemble: Ensemble, statistics: np.ndarray) -> Fit:
    """A fit's record that has these values for the ensemble's vector."""
    blocks: dict[str, dict[int, float]] = {}
    for (name, place), value in zip(ensemble.vector, statistics, strict=True):
        blocks.setdefault(name, {})[place] = value
    return cast(Fit, {"scores": [], "blocks": blocks})
