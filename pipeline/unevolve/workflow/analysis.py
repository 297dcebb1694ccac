"""The mesh, surveys and models of one config, built once and shared by the tasks of a group of ranks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.config.fidelity import Fidelity
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.model import Model, Parameters
from unevolve.forward.noise import Noise
from unevolve.forward.observables.base import Observable
from unevolve.forward.observables.registry import observable_of
from unevolve.forward.poisson import Poisson
from unevolve.forward.solvers import model_transport, truth_transport
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.fourier import radial
from unevolve.mesh.spectra import Binning
from unevolve.mocks.function import UserFunction
from unevolve.mocks.halos import HaloMocks
from unevolve.mocks.universe import Simulation, Source
from unevolve.solve.posterior import Posterior
from unevolve.survey.observation import Survey
from unevolve.workflow.graph import bin_edges
from unevolve.workflow.powers import cosmology_power

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from unevolve.forward.transport import Transport
    from unevolve.mesh.protocol import Mesh

#: The meta of a calibrate task.
Calibration = Mapping[str, Any]


def field_name(kind: str, tracer: DataSection) -> str:
    return f"{kind}.{tracer.name}" if tracer.name else kind


class Analysis:
    def __init__(self, config: Config, comm: Intracomm) -> None:
        self.config, self.comm = config, comm
        self._repainting: tuple[str, Simulation] | None = None
        self._posterior: tuple[tuple[Calibration, float], Posterior] | None = None

    @cached_property
    def mesh(self) -> Mesh:
        box, run = self.config.box, self.config.run
        return create_mesh(Box(box.size, box.mesh), self.comm, run.engine, run.precision, run.kernels)

    @cached_property
    def surveys(self) -> list[Survey]:
        return [Survey(self.mesh, self.config, tracer) for tracer in self.config.tracers]

    @cached_property
    def observables(self) -> list[Observable]:
        return [observable_of(tracer)(self.mesh, self.config, tracer) for tracer in self.config.tracers]

    @cached_property
    def values(self) -> Parameters:
        """The parameters' fiducial values as the config gives them."""
        return Parameters(self.config, self.config.parameters.values)

    @cached_property
    def transport(self) -> Transport:
        return model_transport(self.config, self.mesh)

    @cached_property
    def truth_transport(self) -> Transport:
        """The truth solver of the cheap mocks."""
        return truth_transport(self.config, self.mesh, self.config.fidelities["cheap"])

    def nbody(self, fidelity: Fidelity) -> Model:
        """The truth solver at one resolution. Only the cheap one is kept, as the others take much memory."""
        cheap = fidelity == self.config.fidelities["cheap"]
        return self.model(
            self.truth_transport if cheap else truth_transport(self.config, self.mesh, fidelity)
        )

    def source(self, fidelity: Fidelity | None = None, builtin: bool = False) -> Source:
        """What makes the data of a universe: the user's function, unless `builtin`, or the truth solver."""
        if self.config.estimator.mock_function and not builtin:
            return UserFunction(self.config, self.surveys)
        return self.simulation(fidelity or self.config.fidelities["cheap"])

    def repainting(self, name: str) -> Simulation:
        """A source for universes that differ in their tracers alone. All calls with one name share a run."""
        if self._repainting is None or self._repainting[0] != name:
            transport = truth_transport(self.config, self.mesh, self.config.fidelities["cheap"], once=True)
            self._repainting = name, Simulation(self.model(transport), self.surveys)
        return self._repainting[1]

    def simulation(self, fidelity: Fidelity) -> Simulation | HaloMocks:
        if fidelity == self.config.fidelities.get("halo"):
            return HaloMocks(self.config, self.surveys, self.config.halos.hod)
        return Simulation(self.nbody(fidelity), self.surveys)

    def model(
        self, transport: Transport, transfers: list[Callable[[np.ndarray], np.ndarray]] | None = None
    ) -> Model:
        """The noiseless data of every tracer, under one kind of dynamics."""
        return Model(
            self.config,
            transport,
            self.observables,
            self.config.model.smoothing,
            transfers,
            self.wiggle_slope,
        )

    def wiggle_slope(self, k: np.ndarray) -> np.ndarray:
        return np.interp(k, *self._wiggle_slopes, left=0, right=0)

    @cached_property
    def _wiggle_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Not collective, as a rank without modes never asks."""
        power, k = cosmology_power(self.config, MPI.COMM_SELF), np.linspace(0.02, 0.5, 500)
        return k, k * np.gradient(
            np.log(power(k) / Cosmology.of(self.config.cosmology).no_wiggle(power)(k)), k
        )

    def calibrated_model(self, calibration: Calibration) -> Model:
        return self.model(self.transport, [_interpolator(table) for table in calibration["transfer"]])

    def posterior(self, calibration: Calibration, damped: bool = True) -> Posterior:
        """A sampler needs the true prior, which is not `damped` below `model.prior_k_min`."""
        k_min = self.config.model.prior_k_min * damped
        if self._posterior is None or self._posterior[0] != (calibration, k_min):
            self._posterior = None
            values = Parameters(self.config, calibration["values"]).of_model()
            posterior = Posterior(
                self.calibrated_model(calibration),
                values,
                [_likelihood(survey, values) for survey in self.surveys],
                radial(self.mesh, PowerSpectrum(**calibration["fiducial"])),
                Binning(self.mesh, bin_edges(self.config)),
                k_min,
            )
            self._posterior = (calibration, k_min), posterior
        return self._posterior[1]


def _likelihood(survey: Survey, values: Parameters) -> Noise:
    if survey.config.model.likelihood == "poisson":
        return Poisson(survey.noise, values.bias(survey.tracer.name).linear)
    return survey.noise


def _interpolator(table: Mapping[str, list[float]]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda k: np.interp(k, table["k"], table["transfer"]) if table["k"] else np.ones_like(k)
