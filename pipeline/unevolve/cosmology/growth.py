"""The growth of structure to second order, from its differential equations."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp

#: The span of scale factors. Before the first, Λ changes the growth by less than round-off.
EARLIEST, LATEST = 1e-5, 1.25


def growth_history(
    clustering: Callable[[float], float], deceleration: Callable[[float], float]
) -> OdeSolution:
    """D/a, D′/a, D₂/a² and D₂′/a² against ln a, which ′ differentiates by.

    D″ + (1 − q) D′ = (3Ω/2) D, and D₂ has the further source (3Ω/2) D².

    Args:
        clustering: Ω(a), the share of the critical density that falls into structures.
        deceleration: q(a) = −1 − d ln H / d ln a.
    """

    def slopes(log_a: float, state: np.ndarray) -> list[float]:
        first, first_rate, second, second_rate = state
        source, drag = 1.5 * clustering(np.exp(log_a)), 1 - deceleration(np.exp(log_a))
        return [
            first_rate - first,
            source * first - (drag + 1) * first_rate,
            second_rate - 2 * second,
            source * (second + first**2) - (drag + 2) * second_rate,
        ]

    # The growing mode starts as a power of a, which is 1 where all that there is clusters.
    source, drag = 1.5 * clustering(EARLIEST), 1 - deceleration(EARLIEST)
    power = (np.sqrt(drag**2 + 4 * source) - drag) / 2
    second = source / (source + 2 * power**2)
    span, early = np.log([EARLIEST, LATEST]), [1, power, second, 2 * power * second]
    return solve_ivp(slopes, span, early, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True).sol
