"""The likelihood of counts: Poisson's deviance, about a mean that the model can never make negative.

With D = 1 + δ of the data and λ of the model, χ² = 2 Σ weight [λ − D + D ln(D/λ)]. The variance of a cell is
then λ / weight, so a tracer in a void counts for more than one in a cluster.
"""

import numpy as np

from unevolve.forward.noise import Noise
from unevolve.mesh import memory
from unevolve.mesh.algebra import local_dot
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import Seed

#: The softness of the floor at zero density, and how it grows with the bias above 1.
_LEAST_SOFTNESS, _SOFTNESS_PER_BIAS = 0.3, 0.4


class Poisson(Noise):
    """λ ∝ x + √(x² + softness²) for x = 1 + δ of the model, with a mean of 1 as the data have.

    The more biased a tracer is, the further its linear model dips below zero in voids.
    """

    def __init__(self, mesh: Mesh, weight: float | np.ndarray, bias: float) -> None:
        super().__init__(mesh, weight)
        self._softness = max(_LEAST_SOFTNESS, _SOFTNESS_PER_BIAS * (bias - 1))
        self._observed: np.ndarray | slice = slice(None)
        self._weight = np.broadcast_to(
            np.asarray(self.weight, self.mesh.dtype), self.mesh.cells.shape
        ).ravel()
        if isinstance(self.weight, np.ndarray):
            self._observed = np.flatnonzero(self.weight)
            self._weight = self._weight[self._observed]
        self._total = self.mesh.comm.allreduce(float(self._weight.sum(dtype=float)))
        self._data: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        rate = self._rate(self.mesh.c2r(predicted))[0]
        return self.mesh.r2c(rate / self._mean(rate.ravel()[self._observed]) - 1)

    def misfit(self, predicted: np.ndarray, data: np.ndarray, amplitude: float) -> tuple[float, np.ndarray]:
        mesh, (counts, scale) = self.mesh, self._counts(data)
        delta = mesh.c2r(predicted).ravel()[self._observed]
        (rate, root), offset = self._rate(delta), self._mean(delta)
        rate /= self._mean(rate)
        excess = rate - counts
        # Scaling λ hides a survey's mean δ. Left free, a fit would run off to make all of it one structure.
        deviance = self._total * (self._mean(excess + counts * np.log(scale / rate)) + offset**2 / 2)
        gradient = memory.zeros(mesh.cells.shape, mesh.dtype)
        factor = self._weight * (2 * mesh.box.cells / amplitude)
        gradient.ravel()[self._observed] = ((excess - self._mean(excess) * rate) / root + offset) * factor
        return 2 * deviance / amplitude, mesh.r2c(gradient)

    def scatter(self, seed: Seed, expected: np.ndarray) -> np.ndarray:
        mesh = self.mesh
        return mesh.r2c(
            mesh.c2r(super().scatter(seed, expected)) * np.sqrt(np.maximum(1 + mesh.c2r(expected), 0))
        )

    def _mean(self, values: np.ndarray) -> float:
        return self.mesh.comm.allreduce(local_dot(self._weight, values)) / self._total

    def _counts(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """D, and the D of the logarithm. Mocks can dip below zero, where χ² stays linear in the data."""
        if self._data is None or self._data[0] is not data:
            counts = 1 + self.mesh.c2r(data).ravel()[self._observed]
            self._data = data, counts, np.where(counts > 1e-6, counts, 1)
        return self._data[1:]

    def _rate(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """λ before it is scaled, and the square root: d ln λ / dx is its inverse."""
        x = delta + 1
        root = np.sqrt(x * x + self._softness**2)
        far = np.abs(x) + root
        return np.where(x > 0, far, self._softness**2 / far), root  # the same function, without cancellation
