"""A simulated universe and its observation: what truths, mocks, injections and trials all are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.forward.model import Model
from unevolve.forward.parameters import Parameters
from unevolve.mesh import memory
from unevolve.mesh.algebra import product
from unevolve.mesh.box import Shape
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh, Particles
from unevolve.mesh.random import white_modes
from unevolve.mocks import shot_noise
from unevolve.mocks.distances import Placing
from unevolve.survey.probe import Probe


class Stream(IntEnum):
    """Keeps apart the random numbers of different uses, whatever seeds a user picks."""

    TRUTH, CALIBRATION, MOCK, TRIAL, INGEST, MOCK_FILE, TRACER_FIT, SAMPLE = range(8)


@dataclass(frozen=True)
class Universe:
    seed: tuple[int, ...]
    power: Callable[[np.ndarray], np.ndarray]
    values: Parameters
    #: Whether every mode has exactly its mean power, and every cell noise of exactly ±σ.
    fixed: bool = False
    #: Multiplies the power of the box's own waves, whatever their true length.
    factor: Callable[[np.ndarray], np.ndarray] = np.ones_like

    @property
    def cosmology(self) -> Cosmology:
        return self.values.cosmology

    def linear(self, mesh: Mesh, scale: float = 1.0) -> np.ndarray:
        """The Gaussian linear modes, at the mesh's resolution. One of its units is `scale` true Mpc/h."""
        volume = mesh.box.volume * scale**3
        spread = radial(mesh, lambda k: np.sqrt(self.power(k / scale) * self.factor(k) / volume))
        return product(white_modes(mesh, (*self.seed, 0), self.fixed), spread)

    def drawn(self, mesh: Mesh) -> np.ndarray:
        """The same as a survey lists them, at the fiducial distances."""
        return self.linear(mesh, placing.scale if (placing := Placing.of(self.values)) else 1.0)

    def signal(
        self, model: Model, probes: Sequence[Probe] = (), sites: Shape | None = None
    ) -> list[np.ndarray]:
        """The modes of each tracer's data without white noise. Probes add shot noise, drawn on `sites`."""

        def sample(
            number: int, source: Mesh, particles: Particles | None, mass: np.ndarray | None
        ) -> np.ndarray | None:
            return shot_noise.sample(
                probes[number],
                (*self.seed, 1, number),
                source,
                particles,
                mass,
                self.values,
                sites,
                model.memo,
                [(probe, (*self.seed, 1, i)) for i, probe in enumerate(probes[:number])],
            )

        # A solver's buffers and an optimiser's differ in size, so neither is kept while the other runs.
        memory.release()
        signal = model(
            model.memo("linear", lambda: self.drawn(model.source)), self.values, sample if probes else None
        )[0]
        memory.release()
        return signal

    def observe(self, signal: Sequence[np.ndarray], probes: Sequence[Probe]) -> list[np.ndarray]:
        """Each tracer's data, as a real field."""
        tracers = enumerate(zip(probes, signal, self.values.noise_amplitudes(), strict=True))
        return [
            s.observe(modes, (*self.seed, 2, i), amplitude, self.fixed)
            for i, (s, modes, amplitude) in tracers
        ]

    def data(self, signal: Sequence[np.ndarray], probes: Sequence[Probe]) -> list[np.ndarray]:
        """The modes of the same."""
        return [probes[0].mesh.r2c(field) for field in self.observe(signal, probes)]


class Source(Protocol):
    """Where mocks come from."""

    def __call__(self, universe: Universe) -> list[np.ndarray]:
        """The modes of each tracer's data. Collective."""


@dataclass(frozen=True)
class Simulation:
    """The source that is built in: a model or an N-body solver, and then the surveys."""

    model: Model
    probes: Sequence[Probe]
    sites: Shape | None = None

    def signal(self, universe: Universe) -> list[np.ndarray]:
        return universe.signal(self.model, self.probes, self.sites)

    def __call__(self, universe: Universe) -> list[np.ndarray]:
        return universe.data(self.signal(universe), self.probes)
