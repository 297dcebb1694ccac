"""The mesh and the probes of an analysis, and the ways to make data for them."""

from collections.abc import Callable, Sequence

import numpy as np

from unevolve.config.views import FromFunction, FromHalos, ModelDynamics, NBody, SceneSettings, Simulated
from unevolve.forward.model import Model
from unevolve.forward.parameters import Parameters
from unevolve.forward.solvers import transport_of
from unevolve.mesh.protocol import Mesh
from unevolve.mocks.function import UserFunction
from unevolve.mocks.halos import HaloMocks
from unevolve.mocks.universe import Simulation, Source
from unevolve.store.checkpoint import Checkpoint
from unevolve.survey.probe import Probe
from unevolve.workflow.powers import wiggle_slope


def field_name(kind: str, tracer: str) -> str:
    return f"{kind}.{tracer}" if tracer else kind


class Scene:
    def __init__(self, settings: SceneSettings, mesh: Mesh, probes: Sequence[Probe]) -> None:
        self.settings, self.frame, self.mesh = settings, settings.frame, mesh
        self.probes = probes
        #: The parameters as the config gives them.
        self.values = Parameters(self.frame, dict(self.frame.values))
        self._last: tuple[object, Simulation] | None = None

    def data(self, checkpoint: Checkpoint) -> list[np.ndarray]:
        """The modes of each tracer's data, from the checkpoint of `ingest` or `simulate`."""
        return [
            self.mesh.r2c(checkpoint.read(field_name("data", name), self.mesh)) for name in self.frame.tracers
        ]

    def model(
        self,
        solver: ModelDynamics | NBody,
        transfers: Sequence[Callable[[np.ndarray], np.ndarray]] | None = None,
        once: bool = False,
    ) -> Model:
        """The noiseless data of every tracer, under one kind of dynamics."""
        transport, observables = transport_of(solver, self.mesh, once), [p.observable for p in self.probes]
        return Model(
            self.frame, transport, observables, self.settings.smoothing, transfers, wiggle_slope(self.frame)
        )

    def simulation(
        self, settings: Simulated | FromHalos, shared: str | None = None
    ) -> Simulation | HaloMocks:
        """Calls with one name for `shared` share an N-body run, and may differ only in the tracers."""
        if self._last and self._last[0] == (settings, shared):
            return self._last[1]
        self._last = None
        if isinstance(settings, FromHalos):
            return HaloMocks(settings, self.probes, wiggle_slope(self.frame))
        simulation = Simulation(
            self.model(settings.solver, once=shared is not None), self.probes, settings.sites
        )
        # Only the cheap solver is kept, as the others take much memory.
        if settings.sites in (None, simulation.model.source.box.shape):
            self._last = (settings, shared), simulation
        return simulation

    def source(self, settings: Simulated | FromHalos | FromFunction, shared: str | None = None) -> Source:
        if isinstance(settings, FromFunction):
            return UserFunction(settings, self.probes)
        return self.simulation(settings, shared)
