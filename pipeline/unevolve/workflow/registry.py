"""The stages of a run: all that the command line, the runners and the planner know of each."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.load import bao_config


@dataclass(frozen=True)
class Stage:
    """One kind of task.

    Attributes:
        code: The function that runs a task, as "module:name" within `unevolve.stages`.
        weight: The relative cost of a task. It orders tasks, and stands in until one has been timed.
        help: What `--help` says of its command.
        absent: What to tell a user who asks for it, where the config has no such task.
        revision: Raised when a change to the code alters its results. Its old checkpoints are then not used.
        job: A "serial" task works on stored numbers alone, and an "array" task is one of many alike.
        in_calibration_box: Whether it works in the calibration box, where there is one.
        estimates: Whether it gives an estimate, at which a later pass can make its mocks.
        kinds: For some kinds of its tasks, the function that takes the place of `code`.
    """

    code: str
    weight: float
    help: str
    absent: str = "a run for maps or for the BAO has none"
    revision: int = 1
    job: Literal["serial", "parallel", "array"] = "parallel"
    in_calibration_box: bool = False
    estimates: bool = False
    kinds: Mapping[str, str] = field(default_factory=dict)


_SAMPLE = "use `unevolve sample`, or set sampling.count"
_VALIDATE = "set validation.trials, or use `unevolve validate`"
#: In an order in which they can run.
STAGES = {
    "select": Stage(
        "data:select", 0.3, "find where and how densely the tracers were observed",
        "only a survey, or a run with calibration.size, has one",
    ),
    "simulate": Stage(
        "data:simulate", 1.0, "make data from a simulated truth",
        "its data are measured, and `unevolve ingest` reads them",
    ),
    "ingest": Stage(
        "data:ingest", 0.3, "read measured data",
        "it names no data file, so `unevolve simulate` makes its data",
    ),
    "tracers": Stage(
        "tracers:run", 6.0, "fit the bias and nuisance parameters of halos or galaxies", "set parameters.fit"
    ),
    "calibrate": Stage("calibrate:run", 2.0, "measure the transfer function", in_calibration_box=True),
    "reconstruct": Stage("reconstruct:run", 2.0, "find the most probable initial field"),
    "window": Stage("bao:window", 0.3, "find the window of the multipoles", "only a run with [bao] has one"),
    "bao": Stage(
        "bao_block:run", 20.0, "measure the BAO by a second fit, for the cosmology",
        "only a cosmology with [bao_fit] has one; `unevolve run` does a run with [bao]",
    ),
    "small": Stage(
        "mock:run", 0.5, "analyse mocks in the calibration box", "set calibration.size",
        job="array", in_calibration_box=True,
    ),
    "pivot": Stage(
        "pivot:run", 0.1, "make a first estimate, which is the expansion point of the later mocks",
        "set calibration.size",
        revision=2, job="serial", estimates=True,
    ),
    "refine": Stage(
        "mock:run", 18.0, "repeat mocks at higher fidelity or with halos, to correct the noise bias",
        "set truth.converge = true, or halos.particles", job="array", in_calibration_box=True,
    ),
    "mock": Stage("mock:run", 3.0, "analyse mocks, for the noise bias and covariance", job="array"),
    "fisher": Stage(
        "fisher:run", 1.5, "measure the response matrix by finite differences",
        'only estimator.response = "injection" has one', job="array", in_calibration_box=True,
    ),
    "assemble": Stage(
        "assemble:run", 0.1, "turn the statistics into the result", revision=5, job="serial", estimates=True,
        kinds={"bao": "bao:assemble"},
    ),
    "trial": Stage("trial:run", 3.0, "analyse the validation mocks", _VALIDATE, job="array"),
    "resolution": Stage(
        "mock:run", 12.0, "repeat some mocks with a finer N-body solver",
        "it needs validation.trials, validation.resolution_pairs and mocks from an N-body solver",
        job="array",
    ),
    "coverage": Stage(
        "coverage:run", 0.1, "find the bias and the coverage of the errors from the validation mocks",
        _VALIDATE, revision=4, job="serial",
    ),
    "draw": Stage("draw:run", 4.0, "make samples of the initial field", _SAMPLE, job="array"),
    "moments": Stage("moments:run", 1.0, "find the samples' mean and standard deviation", _SAMPLE),
    "maps": Stage(
        "maps:run", 3.0, "evolve the MAP, find a survey's velocities and their errors, and draw them",
        _SAMPLE, revision=3,
    ),
    "report": Stage(
        "report:run", 2.0, "draw the figures and the page", revision=4, kinds={"bao": "bao:report"}
    ),
    "blind": Stage(
        "blind:run", 2.0, "hide the result and the report behind a secret's offsets", "set blinding.secret",
        revision=2, kinds={"bao": "bao:blind"},
    ),
}  # fmt: skip


def in_calibration_box(config: Config, stage: str | None) -> bool:
    return bool(config.calibration.size and stage and STAGES[stage].in_calibration_box)


def config_of_stage(config: Config, stage: str | None) -> Config:
    """That of the box in which a stage works."""
    if stage == "bao" and config.bao_fit:
        return bao_config(config)
    return small_box(config) if in_calibration_box(config, stage) else config
