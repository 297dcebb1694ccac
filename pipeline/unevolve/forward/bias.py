"""Tracers as weights on the initial positions: w = 1 + (b − 1) s + b₂ (s² − ⟨s²⟩) / 2 + b_t (K² − ⟨K²⟩).

K_ij = (k_i k_j / k² − δ_ij / 3) s is the tidal field. On large scales the tracer's overdensity is b s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unevolve.forward.lpt import second_order_source
from unevolve.mesh.algebra import combine, product
from unevolve.mesh.fourier import over_k2
from unevolve.mesh.protocol import Mesh


class Bias(NamedTuple):
    linear: float = 1.0
    quadratic: float = 0.0
    tidal: float = 0.0


def weight_modes(
    mesh: Mesh, linear: np.ndarray, bias: Bias
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The modes of w − 1."""
    # K² = (2/3) s² − 2 Σ_{i<j} (φ_ii φ_jj − φ_ij²), whose last part 2LPT already provides.
    of_square, of_source = bias.quadratic / 2 + 2 * bias.tidal / 3, -2 * bias.tidal
    terms = [(bias.linear - 1, linear)]
    if of_square:
        field = mesh.c2r(linear)
        terms.append((of_square, mesh.r2c(product(field, field))))
    if of_source:
        source, back = second_order_source(mesh, over_k2(mesh, [(1.0, linear)]))
        terms.append((of_source, source))

    def pullback(bar: np.ndarray) -> np.ndarray:
        bar = _without_mean(mesh, combine([(1.0, bar)]))
        terms = [(bias.linear - 1, bar)]
        if of_square:
            terms.append((2 * of_square, mesh.r2c(product(mesh.c2r(bar), field))))
        if of_source:
            terms.append((1.0, over_k2(mesh, [(of_source, back(bar))])))
        return combine(terms)

    return _without_mean(mesh, combine(terms)), pullback


def _without_mean(mesh: Mesh, modes: np.ndarray) -> np.ndarray:
    if modes.size and mesh.modes.start == (0, 0, 0):
        modes[0, 0, 0] = 0
    return modes
