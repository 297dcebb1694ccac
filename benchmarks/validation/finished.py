"""A finished run's posterior and estimator, to be applied to other data."""

from pathlib import Path
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from unevolve.config import Config
from unevolve.estimator.nuisance import corrected_scores
from unevolve.launch.run import Run
from unevolve.store.rundir import RunDirectory
from unevolve.store.schemas import Calibration, Fit
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.inference import Inference


def inference_of(
    run: RunDirectory, comm: MPI.Intracomm = MPI.COMM_SELF, config: Config | None = None
) -> Inference:
    """At the run's last calibration. `config` stands in for its own."""
    return Analysis(config or run.config(), comm).inference(cast(Calibration, run.latest("calibrate").meta))


def estimate_of(result: dict[str, Any], fit: Fit) -> np.ndarray:
    """The bandpowers and then the parameters that a result's estimator gives for another fit."""
    joint, scores = result["joint"], corrected_scores(result.get("tracer_model", {}).get("correction"), fit)
    shift = np.dot(joint["weights"], scores - joint["noise_bias"]) + joint.get("prior_offset", 0)
    return joint["fiducial"] + shift


def finished(folder: Path) -> tuple[Config, Inference, dict[str, Any], list[Any]]:
    """What a trial needs: the posterior at the mocks' pivot, the linear models, and the first two mocks."""
    directory = RunDirectory(folder)
    run = Run.from_record(directory.record(), directory)
    assembly = next(task for task in reversed(run.tasks) if task.stage == "assemble")
    stored, calibration, *mocks = (
        directory.open(task.checkpoint).meta
        for task in (assembly, assembly.needs["calibration"], *assembly.members("mock")[:2])
    )
    inference = Analysis(run.config, MPI.COMM_SELF).inference(cast(Calibration, calibration))
    return run.config, inference, stored["linear"], mocks
