"""The likelihood of counts: Poisson's deviance, about a mean that the model can never make negative.

With D = 1 + δ of the data and λ of the model, χ² = 2 Σ weight [λ − D + D ln(D/λ)]. The variance of a cell is
then λ / weight, so a tracer in a void counts for more than one in a cluster.
"""

import numpy as np

from unevolve.forward.likelihoods.gaussian import Noise
from unevolve.mesh import memory, threads
from unevolve.mesh.algebra import local_dot, numbers
from unevolve.mesh.compiled import kernel, summing_kernel
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import Seed

#: The softness of the floor at zero density, and how it grows with the bias above 1.
_LEAST_SOFTNESS, _SOFTNESS_PER_BIAS = 0.3, 0.4


class Poisson(Noise):
    """λ ∝ x + √(x² + softness²) for x = 1 + δ of the model, with a mean of 1 as the data have.

    The more biased a tracer is, the further its linear model dips below zero in voids.
    """

    in_cells = True

    def __init__(self, mesh: Mesh, weight: float | np.ndarray, bias: float) -> None:
        super().__init__(mesh, weight)
        self._softness = mesh.dtype.type(max(_LEAST_SOFTNESS, _SOFTNESS_PER_BIAS * (bias - 1)))
        self._observed: np.ndarray | slice = slice(None)
        self._weight = np.broadcast_to(
            np.asarray(self.weight, self.mesh.dtype), self.mesh.cells.shape
        ).ravel()
        if isinstance(self.weight, np.ndarray):
            self._observed = np.flatnonzero(self.weight)
            self._weight = self._weight[self._observed]
        self._total = self.mesh.comm.allreduce(float(self._weight.sum(dtype=float)))
        self._data: tuple[np.ndarray, np.ndarray, float, float] | None = None

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        rate = self._rate(self.mesh.c2r(predicted))
        return self.mesh.r2c(rate / self._mean(rate.ravel()[self._observed]) - 1)

    def misfit(self, predicted: np.ndarray, data: np.ndarray, amplitude: float) -> tuple[float, np.ndarray]:
        mesh, real, (counts, mean_count, entropy) = self.mesh, self.mesh.dtype.type, self._counts(data)
        as_modes = np.iscomplexobj(predicted)
        field = mesh.c2r(predicted) if as_modes else predicted
        delta = field.ravel()[self._observed]
        rate, logarithm = self._rate(delta), memory.empty_like(delta)
        threads.sweep(np.log, rate, logarithm)
        local = np.sum(threads.sweep(_sums, self._weight, counts, delta, rate, logarithm), axis=0)
        offset, level, overlap = mesh.comm.allreduce(local) / self._total
        # Scaling λ hides a survey's mean δ. Left free, a fit would run off to make all of it one structure.
        deviance = 1 - mean_count + entropy + mean_count * np.log(level) - overlap + offset**2 / 2
        factors = self._softness, real(mean_count / level), real(offset), real(2 * mesh.box.cells / amplitude)
        threads.sweep(_slope, self._weight, counts, rate, *factors, delta)
        if isinstance(self._observed, np.ndarray):
            threads.assign(field, 0)
            field.ravel()[self._observed] = delta
        return float(2 * self._total * deviance / amplitude), mesh.r2c(field) if as_modes else field

    def scatter(self, seed: Seed, expected: np.ndarray) -> np.ndarray:
        mesh = self.mesh
        return mesh.r2c(
            mesh.c2r(super().scatter(seed, expected)) * np.sqrt(np.maximum(1 + mesh.c2r(expected), 0))
        )

    def _mean(self, values: np.ndarray) -> float:
        return self.mesh.comm.allreduce(local_dot(self._weight, values)) / self._total

    def _counts(self, data: np.ndarray) -> tuple[np.ndarray, float, float]:
        """D, and the means of D and D ln D. Mocks can dip below zero, where χ² stays linear in the data."""
        if self._data is None or self._data[0] is not data:
            counts = 1 + self.mesh.c2r(data).ravel()[self._observed]
            entropy = self._mean(counts * np.log(np.where(counts > 1e-6, counts, 1)))
            self._data = data, counts, self._mean(counts), entropy
        return self._data[1:]

    def _rate(self, delta: np.ndarray) -> np.ndarray:
        """λ before it is scaled."""
        rate = memory.empty_like(delta)
        threads.sweep(_soft_floor, numbers(delta), self._softness, numbers(rate))
        return rate


@kernel
def _soft_floor(delta: np.ndarray, softness: float, rate: np.ndarray) -> None:
    one, square = delta.dtype.type(1), softness * softness
    for i in range(delta.size):
        x = delta[i] + one
        far = abs(x) + np.sqrt(x * x + square)
        rate[i] = far if x > 0 else square / far  # the same function, without cancellation


@summing_kernel
def _sums(
    weight: np.ndarray, counts: np.ndarray, delta: np.ndarray, rate: np.ndarray, logarithm: np.ndarray
) -> tuple[float, float, float]:
    offset = level = overlap = 0.0
    for i in range(weight.size):
        offset += np.float64(weight[i] * delta[i])
        level += np.float64(weight[i] * rate[i])
        overlap += np.float64(weight[i] * counts[i] * logarithm[i])
    return offset, level, overlap


@kernel
def _slope(
    weight: np.ndarray, counts: np.ndarray, rate: np.ndarray, softness: float, scale: float, offset: float,
    factor: float, delta: np.ndarray
) -> None:  # fmt: skip
    """Replace δ by the gradient with respect to it. d ln λ / dx is 1 / √(x² + softness²)."""
    one, square = delta.dtype.type(1), softness * softness
    for i in range(delta.size):
        x = delta[i] + one
        delta[i] = ((scale * rate[i] - counts[i]) / np.sqrt(x * x + square) + offset) * weight[i] * factor
