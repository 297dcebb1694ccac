"""The fit of the bias parameters skips only those derivatives that scipy would not use."""

import itertools

import numpy as np
import pytest
from scipy.optimize import least_squares

from unevolve.stages.tracers import _TOLERANCE, _is_final


@pytest.mark.parametrize("seed", range(10))
def test_the_final_point_is_the_one_where_scipy_stops(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(12, 3)), rng.uniform(0.5, 4, 12)
    visited = []

    def residuals(point):
        return np.exp(design @ point) - target

    def derivatives(point):
        visited.append((point.copy(), np.exp(design @ point)[:, None] * design))
        return visited[-1][1]

    best = least_squares(residuals, np.ones(3), derivatives, (-9, 9), "dogbox", _TOLERANCE)
    steps = itertools.pairwise(visited)
    final = [_is_final(residuals(a), residuals(b), matrix @ (b - a)) for (a, matrix), (b, _) in steps]
    assert best.status == 2
    assert final == [False] * (len(final) - 1) + [True]
