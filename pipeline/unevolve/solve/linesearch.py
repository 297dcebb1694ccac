"""A backtracking line search that still works where χ² is lost in round-off."""

import math
from typing import NamedTuple

import numpy as np

from unevolve.mesh.algebra import combine
from unevolve.solve.posterior import Evaluation, Objective

_SUFFICIENT = 1e-4
_TRIES = 12


class Step(NamedTuple):
    end: Evaluation
    length: float
    #: The derivative of χ² along the direction, at the end.
    slope: float


def line_search(
    objective: Objective, start: Evaluation, direction: np.ndarray, slope: float, length: float = 1.0
) -> Step | None:
    """A step that lowers χ², or None. `slope` is the derivative along `direction` at the start."""
    if not slope < 0:
        return None
    for _ in range(_TRIES):
        end = objective(combine([(1.0, start.point), (length, direction)]))
        end_slope = objective.dot(end.gradient, direction)
        change = end.chi2 - start.chi2
        if abs(change) < 4 * objective.precision * abs(start.chi2):
            change = length * (slope + end_slope) / 2  # the slopes are still accurate
        if change <= _SUFFICIENT * length * slope and math.isfinite(end_slope):
            return Step(end, length, end_slope)
        del end
        # Go to the minimum of the parabola through what is known.
        shrink = slope * length / (2 * (slope * length - change))
        length *= min(max(shrink, 0.1), 0.5) if math.isfinite(shrink) else 0.1
    return None
