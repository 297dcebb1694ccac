"""Microcanonical Langevin sampling (Robnik, De Luca, Silverstein & Seljak 2023).

A point moves at unit speed, and the gradient bends its path. There is no step to accept or reject. The step
size is tuned instead, so that the energy errs by too little to matter.
"""

import math
from collections.abc import Callable

import numpy as np

from unevolve.mesh.algebra import combine, multiplicity, product
from unevolve.mesh.random import Seed, white_modes
from unevolve.solve.optimizer import Reader
from unevolve.solve.posterior import Objective

#: The variance of one step's error in the energy, for each dimension. Variances then err by about 2%.
ENERGY_ERROR = 3e-5
#: How far the direction is remembered, in units of √dimensions.
_MEMORY = 2.0


class Chain:
    """`root` is symmetric, and about the square root of the posterior's covariance of a point."""

    def __init__(
        self,
        objective: Objective,
        start: np.ndarray,
        root: Callable[[np.ndarray], np.ndarray],
        seed: Seed,
        tuning: int,
    ) -> None:
        self.objective, self._root, self._seed, self._tuning = objective, root, seed, tuning
        mesh = objective.posterior.mesh
        self._dimensions, self.steps = mesh.box.cells - 1, 0
        self._unit = (np.sqrt(multiplicity(mesh)) * (objective.posterior.linear.forward > 0)).astype(
            mesh.dtype
        )
        self.size, self._error = 0.05 * math.sqrt(self._dimensions), 0.0
        self.direction = self._normalised(self._noise())
        self.move_to(start)

    def move_to(self, point: np.ndarray) -> None:
        self.current = self.objective(point)
        self._force = combine([(-0.5, self._root(self.current.gradient))])

    def step(self) -> None:
        """One leapfrog step, which takes one evaluation."""
        before, self.steps = self.current.chi2, self.steps + 1
        energy = self._bend()
        self.move_to(combine([(1.0, self.current.point), (self.size, self._root(self.direction))]))
        energy += self._bend() + (self.current.chi2 - before) / 2
        kick = math.sqrt(
            math.expm1(2 * self.size / (_MEMORY * math.sqrt(self._dimensions))) / self._dimensions
        )
        self.direction = self._normalised(combine([(1.0, self.direction), (kick, self._noise())]))
        if self.steps <= self._tuning:
            self._tune(energy)

    def _tune(self, energy: float) -> None:
        """The error's variance goes as the sixth power of the step."""
        share = max(1 / self.steps, 5 / (5 + self.steps), 0.02)
        self._error += share * (energy**2 / self.size**6 - self._error)
        wanted = (ENERGY_ERROR * self._dimensions / max(self._error, 1e-300)) ** (1 / 6)
        self.size = min(max(wanted, 0.5 * self.size), 1.2 * self.size)

    def _bend(self) -> float:
        """Turn the direction toward the force for half a step; the kinetic energy gained."""
        strength, others = math.sqrt(self.objective.dot(self._force, self._force)), self._dimensions - 1
        if not strength:
            return 0.0
        cosine = self.objective.dot(self.direction, self._force) / strength
        turn = self.size / 2 * strength / others
        fade = math.exp(-turn)
        toward = -math.expm1(-turn) * (1 + fade + cosine * (1 - fade)) / strength
        self.direction = self._normalised(combine([(toward, self._force), (2 * fade, self.direction)]))
        return others * (turn + math.log1p((1 - cosine) * math.expm1(-2 * turn) / 2))

    def _noise(self) -> np.ndarray:
        return product(white_modes(self.objective.posterior.mesh, (*self._seed, self.steps)), self._unit)

    def _normalised(self, vector: np.ndarray) -> np.ndarray:
        return combine([(self.objective.dot(vector, vector) ** -0.5, vector)])

    def state(self) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        meta = {"steps": self.steps, "size": self.size, "error": self._error}
        return meta, {"point": self.current.point, "direction": self.direction}

    def restore(self, meta: dict[str, float], read: Reader) -> None:
        self.steps, self.size, self._error = int(meta["steps"]), meta["size"], meta["error"]
        self.direction = read("direction")


def effective_samples(trace: np.ndarray) -> np.ndarray:
    """Of each column of a chain. Autocorrelations are summed up to their first negative value."""
    centred, count = trace - trace.mean(0), len(trace)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2, axis=0)[:count]
    correlation = covariance / np.maximum(covariance[0], 1e-300)
    return count / np.maximum(2 * np.sum(correlation * np.cumprod(correlation > 0, axis=0), 0) - 1, 1)
