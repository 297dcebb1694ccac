"""What the tasks of one group of ranks share, since it is dear to build."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from unevolve.config.sections import RunSection
from unevolve.config.views import FitSettings, Frame, SceneSettings
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.store.checkpoint import Checkpoint
from unevolve.store.schemas import Calibration
from unevolve.survey.probe import Probe
from unevolve.workflow.context import Host
from unevolve.workflow.inference import Inference
from unevolve.workflow.scene import Scene
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from unevolve.mesh.protocol import Mesh


def selection_of(task: Task, host: Host) -> Checkpoint | None:
    return host.open(task.needs["selection"]) if "selection" in task.needs else None


class Workspace:
    """Everything is looked up by the settings that it is built from. All methods are collective."""

    def __init__(self, run: RunSection, comm: Intracomm) -> None:
        self.comm, self._engine, self._kernels = comm, run.engine, run.kernels
        self._meshes: dict[tuple[object, str], Mesh] = {}
        self._scenes: dict[SceneSettings, Scene] = {}
        self._inference: Inference | None = None

    def mesh(self, frame: Frame) -> Mesh:
        if (key := (frame.box, frame.precision)) not in self._meshes:
            box = Box(frame.box.size, frame.box.mesh)
            self._meshes[key] = create_mesh(box, self.comm, self._engine, frame.precision, self._kernels)
        return self._meshes[key]

    def scene(self, settings: SceneSettings, selection: Checkpoint | None = None) -> Scene:
        """`selection`, the checkpoint of `select`, saves reading the data's files."""
        if settings not in self._scenes:
            mesh = self.mesh(settings.frame)
            probes = [Probe(mesh, settings, tracer, stored=selection) for tracer in settings.tracers]
            self._scenes[settings] = Scene(settings, mesh, probes)
        return self._scenes[settings]

    def inference(self, settings: FitSettings, task: Task, host: Host) -> Inference:
        """At the calibration that a task needs."""
        last, calibration = self._inference, cast(Calibration, host.open(task.needs["calibration"]).meta)
        if last and (last.settings, last.calibration) == (settings, calibration):
            return last
        self._inference = last = None  # its memory is needed for the next
        self._inference = Inference(
            self.scene(settings.scene, selection_of(task, host)), settings, calibration
        )
        return self._inference
