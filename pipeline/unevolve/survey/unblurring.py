"""Undoes the smoothing of a field that is zero outside a footprint, from what is seen of it within."""

import numpy as np

from unevolve.mesh.algebra import product
from unevolve.mesh.protocol import Mesh

#: Waves that the smoothing leaves less of than this are not restored. It leaves 0.16 at the last bin's edge.
_FLOOR = 0.01
#: With that floor, these steps of Chebyshev's iteration come within 2% of the solution.
_STEPS = 24


def unblurred(mesh: Mesh, blurred: np.ndarray, window: np.ndarray, seen: np.ndarray | bool) -> np.ndarray:
    """The real field c that solves (M G M + ε) c = M `blurred`, for the mask M and the smoothing G ≤ 1.

    The steps are fixed, so the result is linear in `blurred`, and data and mocks are treated alike.
    """
    middle, half = 0.5 + _FLOOR, 0.5
    left = blurred * seen
    step, found, ratio = left / middle, np.zeros_like(left), half / middle
    for _ in range(_STEPS):
        found += step
        left -= mesh.c2r(product(mesh.r2c(step), window)) * seen + _FLOOR * step
        before, ratio = ratio, 1 / (2 * middle / half - ratio)
        step = ratio * before * step + 2 * ratio / half * left
    return found
