"""How one tracer is observed: its mask, noise and templates."""

import numpy as np

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.forward.noise import Noise
from unevolve.forward.observables.registry import flat_axis
from unevolve.io.fields import read_field
from unevolve.mesh.protocol import Mesh, Particles
from unevolve.mesh.random import Seed
from unevolve.parallel import together


class Survey:
    def __init__(self, mesh: Mesh, config: Config, tracer: DataSection) -> None:
        self.mesh, self.config, self.tracer = mesh, config, tracer
        self.flat_axis = flat_axis(config, tracer)
        weight = self._weight()
        templates = [self._template(path, weight) for path in tracer.templates]
        self.noise = Noise(mesh, weight, None, templates, self.flat_axis)

    def sample(
        self, seed: Seed, source: Mesh, particles: Particles, mass: np.ndarray | None
    ) -> np.ndarray | None:
        """1 + δ of a catalogue drawn from a simulation's particles; None where the data are the full density."""
        return None

    def observe(
        self, signal: np.ndarray, seed: Seed, amplitude: float = 1.0, fixed: bool = False
    ) -> np.ndarray:
        """Data, from the modes of a smoothed noiseless signal: noisy, and zero where masked."""
        field = self.mesh.c2r(signal)
        field += np.sqrt(amplitude) * self.noise.draw(seed, fixed)
        field *= self.noise.weight > 0
        return field

    def _weight(self) -> float | np.ndarray:
        tracer, box = self.tracer, self.mesh.box
        observed = None if tracer.mask is None else self._read(tracer.mask) > 0
        variance: float | np.ndarray
        if isinstance(tracer.noise_variance, str):
            variance = np.where(True if observed is None else observed, self._read(tracer.noise_variance), 1)
            with together(self.mesh.comm):
                if not (variance > 0).all():
                    raise InputError(
                        f"{tracer.noise_variance} has a variance that is not positive: mask that cell"
                    )
        elif tracer.noise_power is not None:
            # For a map, the power is that of two dimensions.
            variance = tracer.noise_power / np.prod(
                [h for d, h in enumerate(box.cell_size) if d != self.flat_axis]
            )
        else:
            variance = float(tracer.noise_variance or 0)
        return 1 / variance if observed is None else (observed / variance).astype(self.mesh.dtype)

    def _template(self, path: str, weight: float | np.ndarray) -> np.ndarray:
        values = np.ones(self.mesh.cells.shape, self.mesh.dtype) if path == "mean" else self._read(path)
        return np.where(weight > 0, values, 0)

    def _read(self, path: str) -> np.ndarray:
        return read_field(self.mesh, path, flat_axis=self.flat_axis)
