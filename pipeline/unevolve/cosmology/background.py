"""Expansion and growth in a flat universe of matter and Λ."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp

#: A scale factor, or an array of them.
A = TypeVar("A", float, np.ndarray)

# Before the first, Λ changes the growth by less than round-off.
_EARLIEST, _LATEST = 1e-5, 1.25


@dataclass(frozen=True)
class Background:
    """Functions of the scale factor a. `omega_m` may exceed 1 a little, as finite differences need."""

    omega_m: float

    def expansion(self, a: A) -> A:
        """H / H0."""
        return (self.omega_m / a**3 + 1 - self.omega_m) ** 0.5

    def matter_fraction(self, a: A) -> A:
        return self.omega_m / (self.omega_m + (1 - self.omega_m) * a**3)

    def growth(self, a: A) -> A:
        """The linear growth factor D, 1 at a = 1."""
        return a * self._state(a, 0) / self._state(1.0, 0)

    def growth_rate(self, a: A) -> A:
        """d ln D / d ln a."""
        return self._state(a, 1) / self._state(a, 0)

    def growth2(self, a: A) -> A:
        """The second-order growth factor: positive, and (3/7) D² at early times."""
        return a**2 * self._state(a, 2) / self._state(1.0, 0) ** 2

    def growth_rate2(self, a: A) -> A:
        """d ln D₂ / d ln a."""
        return self._state(a, 3) / self._state(a, 2)

    def _state(self, a: Any, index: int) -> Any:
        if not np.all((np.asarray(a) > 0) & (np.asarray(a) <= _LATEST)):
            raise ValueError(f"growth is known for scale factors above 0 and up to {_LATEST}, not for {a}")
        values = _growth_history(self)(np.log(np.maximum(np.ravel(a), _EARLIEST)))[index]
        return values.reshape(np.shape(a)) if np.ndim(a) else float(values[0])


@lru_cache(maxsize=64)
def _growth_history(background: Background) -> OdeSolution:
    """D/a, D′/a, D₂/a² and D₂′/a² against ln a, which ′ differentiates by. All four start out constant."""

    def slopes(log_a: float, state: np.ndarray) -> list[float]:
        first, first_rate, second, second_rate = state
        source = 1.5 * background.matter_fraction(np.exp(log_a))
        drag = 2 - source
        return [
            first_rate - first,
            source * first - (drag + 1) * first_rate,
            second_rate - 2 * second,
            source * (second + first**2) - (drag + 2) * second_rate,
        ]

    span = np.log([_EARLIEST, _LATEST])
    early = [1, 1, 3 / 7, 6 / 7]
    return solve_ivp(slopes, span, early, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True).sol
