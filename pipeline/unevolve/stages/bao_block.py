"""The BAO of a cosmology run: the steps of `--for bao`, done as one task and in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from unevolve.config.data import DataSection
from unevolve.mocks.universe import Universe
from unevolve.results.record import plain
from unevolve.results.run import Result
from unevolve.stages.dispatch import function_of
from unevolve.store.schemas import BaoLikelihood
from unevolve.workflow.context import Host, Product
from unevolve.workflow.scene import field_name
from unevolve.workflow.settings import BaoBlockSettings
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.mesh.protocol import Mesh
    from unevolve.store.checkpoint import Checkpoint
    from unevolve.workflow.workspace import Workspace

#: The stages whose results hold for any catalogue like the data.
_SHARED = "tracers", "calibrate", "window", "mock"


def run(task: Task[BaoBlockSettings], work: Workspace, host: Host) -> Product:
    steps = _Steps(task.settings, work, host)
    likelihood = steps.likelihood()
    shared = {step.name: steps.done[step.name].meta for step in task.settings.steps if step.stage in _SHARED}
    return Product({"likelihood": likelihood, "shared": shared})


def bao_of_files(task: Task, work: Workspace, host: Host, files: Sequence[DataSection]) -> BaoLikelihood:
    """That of another catalogue, by the response that the finished `task` has measured. Collective.

    Args:
        files: The catalogue's keys, as those of `bao_config` with other paths.
    """
    steps = _Steps.after(task, work, host)
    ingest = steps.first("ingest")
    steps.do(replace(ingest, settings=replace(ingest.settings, files=tuple(files))))
    return steps.likelihood()


def bao_of_universe(task: Task, work: Workspace, host: Host, truth: Universe) -> BaoLikelihood:
    """The same for a mock with the linear field and the cosmology of `truth`. Collective.

    Its galaxies follow the bias expansion that the `task` has fitted on its own, finer mesh.
    """
    steps = _Steps.after(task, work, host)
    mock = steps.first("mock")
    scene, fitted = work.scene(mock.settings.fit.scene), mock.settings.fit.fit
    values = scene.values.updated(steps.done[steps.first("calibrate").name].meta["values"])
    values = values.amplified(truth.values["sigma8"], fitted)
    # A survey is listed at the fiducial's distances only where the frame says that those are measured.
    frame = replace(scene.frame, cosmology=truth.values.frame.cosmology)
    cosmological = {name: truth.values[name] for name in (*vars(truth.cosmology), *frame.varied)}
    universe = Universe(truth.seed, truth.power, replace(values.updated(cosmological), frame=frame))
    data = zip(scene.frame.tracers, scene.source(mock.settings.source)(universe), strict=True)
    fields = {field_name("data", name): scene.mesh.c2r(modes) for name, modes in data}
    steps.done[steps.first("ingest").name] = _Held({}, fields)
    return steps.likelihood()


@dataclass(frozen=True)
class _Held:
    """What stands for a step's checkpoint."""

    meta: Mapping[str, Any]
    fields: Mapping[str, Any] = field(default_factory=dict)

    def read(self, name: str, mesh: Mesh) -> np.ndarray:
        return self.fields[name].copy()


class _Steps:
    """Implements `Host` for the steps. None is resumed, as each takes one short fit at most."""

    def __init__(self, settings: BaoBlockSettings, work: Workspace, host: Host) -> None:
        self._work, self._host, self._name = work, host, ""
        # The workspace keeps the selection, so it need not be stored.
        self._steps = [step for step in settings.steps if step.stage != "select"]
        self.provenance = host.provenance
        self.done: dict[str, _Held] = {}

    @classmethod
    def after(cls, task: Task[BaoBlockSettings], work: Workspace, host: Host) -> _Steps:
        steps = cls(task.settings, work, host)
        steps.done |= {name: _Held(meta) for name, meta in host.open(task).meta["shared"].items()}
        return steps

    def first(self, stage: str) -> Task:
        return next(step for step in self._steps if step.stage == stage)

    def do(self, step: Task) -> None:
        self._name = step.name
        needs = {role: need for role, need in step.needs.items() if need.stage != "select"}
        product = function_of(step)(replace(step, needs=needs), self._work, self)
        self.done[step.name] = _Held(plain(product.meta), product.fields if step.stage == "ingest" else {})

    def likelihood(self) -> BaoLikelihood:
        """Do the steps that are left."""
        for step in self._steps:
            if step.name not in self.done:
                self.do(step)
        result = Result.from_json(self.done[self.first("assemble").name].meta["result"])
        assert result.bao and result.dilation
        surface = plain(result.bao.surface)
        return BaoLikelihood(
            alpha=surface["alpha"],
            alpha_ap=surface["alpha_ap"],
            chi2=surface["chi2"],
            sound_horizon=result.dilation.sound_horizon,
            significance=result.bao.significance,
        )

    def open(self, task: Task) -> Checkpoint:
        return cast("Checkpoint", self.done[task.name])

    def resume(self) -> None:
        return None

    def should_save(self) -> bool:
        return self._host.should_save()

    def save(self, state: Product) -> None:
        """Keeps nothing, but lets a signal stop the task."""
        self._host.save(Product({}))

    def progress(self, note: str, share: float | None = None) -> None:
        self._host.progress(f"{self._name}: {note}")
