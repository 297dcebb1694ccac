"""The likelihood of counts: Poisson's deviance, about a mean that the model can never make negative.

With D = 1 + δ of the data and λ of the model, χ² = 2 Σ weight [λ − D + D ln(D/λ)]. The variance of a cell is
then λ / weight, so a tracer in a void counts for more than one in a cluster.
"""

import numpy as np

from unevolve.forward.noise import Noise
from unevolve.mesh.algebra import mean

#: The softness of the floor at zero density, and how it grows with the bias above 1.
_LEAST_SOFTNESS, _SOFTNESS_PER_BIAS = 0.3, 0.4


class Poisson(Noise):
    """λ ∝ x + √(x² + softness²) for x = 1 + δ of the model, with a mean of 1 as the data have.

    The more biased a tracer is, the further its linear model dips below zero in voids.
    """

    def __init__(self, like: Noise, bias: float) -> None:
        super().__init__(like.mesh, like.weight, real_share=like.real_share)
        self._softness = max(_LEAST_SOFTNESS, _SOFTNESS_PER_BIAS * (bias - 1))
        self._mean_weight = (
            mean(self.mesh, self.weight) if isinstance(self.weight, np.ndarray) else self.weight
        )

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        return self.mesh.r2c(self._rate(predicted)[0] - 1)

    def misfit(self, predicted: np.ndarray, data: np.ndarray, amplitude: float) -> tuple[float, np.ndarray]:
        rate, root = self._rate(predicted)
        counts = self.mesh.c2r(data)
        counts += 1
        # Mocks with little stochasticity can dip below zero. χ² stays linear in the data there.
        scale = np.where(counts > 1e-6, counts, 1)
        excess = rate - counts
        deviance = self._average(excess + counts * np.log(scale / rate))
        factor = 2 * self.mesh.box.cells / amplitude
        gradient = (excess - self._average(excess) * rate) / root * (self.weight * factor)
        return factor * self._mean_weight * deviance, self.mesh.r2c(
            gradient.astype(self.mesh.dtype, copy=False)
        )

    def _rate(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """λ, and the square root: d ln λ / dx is its inverse."""
        x = self.mesh.c2r(predicted)
        x += 1
        root = np.sqrt(x * x + self._softness**2)
        far = np.abs(x) + root
        rate = np.where(x > 0, far, self._softness**2 / far)  # the same function, without cancellation
        rate /= self._average(rate)
        return rate, root

    def _average(self, field: np.ndarray) -> float:
        if isinstance(self.weight, np.ndarray):
            return mean(self.mesh, field * self.weight) / self._mean_weight
        return mean(self.mesh, field)
