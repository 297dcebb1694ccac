"""The growth of structure to second order, from its differential equations."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp

#: The span of scale factors. Before the first, Λ changes the growth by less than round-off.
EARLIEST, LATEST = 1e-5, 1.25


def growth_history(matter_fraction: Callable[[float], float]) -> OdeSolution:
    """D/a, D′/a, D₂/a² and D₂′/a² against ln a, which ′ differentiates by. All four start out constant.

    With Ω = `matter_fraction(a)`: D″ + (2 − 3Ω/2) D′ = (3Ω/2) D, and D₂ has the further source (3Ω/2) D².
    """

    def slopes(log_a: float, state: np.ndarray) -> list[float]:
        first, first_rate, second, second_rate = state
        source = 1.5 * matter_fraction(np.exp(log_a))
        drag = 2 - source
        return [
            first_rate - first,
            source * first - (drag + 1) * first_rate,
            second_rate - 2 * second,
            source * (second + first**2) - (drag + 2) * second_rate,
        ]

    span = np.log([EARLIEST, LATEST])
    early = [1, 1, 3 / 7, 6 / 7]
    return solve_ivp(slopes, span, early, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True).sol
