"""The physics of a whole config, for what runs outside the graph of tasks."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from unevolve.config import Config
from unevolve.config.views import FitSettings, source_of
from unevolve.forward.model import Model
from unevolve.forward.observables.registry import observable_of
from unevolve.forward.parameters import Parameters
from unevolve.forward.solvers import transport_of
from unevolve.mocks.universe import Source
from unevolve.store.schemas import Calibration
from unevolve.workflow.inference import Inference, transfers
from unevolve.workflow.powers import wiggle_slope
from unevolve.workflow.scene import Scene
from unevolve.workflow.workspace import Workspace

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class Analysis:
    def __init__(self, config: Config, comm: Intracomm, work: Workspace | None = None) -> None:
        self.config, self.comm, self.work = config, comm, work or Workspace(config.run, comm)
        self.settings = FitSettings.of(config)
        self.mesh = self.work.mesh(self.settings.scene.frame)

    @cached_property
    def scene(self) -> Scene:
        return self.work.scene(self.settings.scene)

    @cached_property
    def values(self) -> Parameters:
        return Parameters(self.settings.scene.frame, self.config.parameters.values)

    def model(self, calibration: Calibration | None = None) -> Model:
        """The fit's model, which reads no data."""
        config, mesh, frame = self.config, self.mesh, self.settings.scene.frame
        observables = [observable_of(tracer)(mesh, config, tracer) for tracer in config.tracers]
        transport, tables = (
            transport_of(self.settings.dynamics, mesh),
            calibration["transfer"] if calibration else [],
        )
        return Model(
            frame, transport, observables, config.model.smoothing, transfers(tables), wiggle_slope(frame)
        )

    def source(self, fidelity: str = "cheap") -> Source:
        return self.scene.source(source_of(self.config, fidelity))

    def inference(self, calibration: Calibration, damped: bool = True) -> Inference:
        """A sampler needs the true prior, which is not `damped` below `model.prior_k_min`."""
        settings = self.settings if damped else replace(self.settings, prior_k_min=0.0)
        return Inference(self.scene, settings, calibration)
