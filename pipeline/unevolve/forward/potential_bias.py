"""The bias toward the primordial potential: under local non-Gaussianity, w gains f_NL φ (b_φ + b_φδ s).

A long wave of φ raises the amplitude of all short waves by 2 f_NL φ, and so the number of halos. If that
number depends on the height of the peaks alone, as for a universal mass function,

    b_φ = 2 δ_c (b − 1),    b_φδ = 2 (δ_c b₂ − (b − 1)).

Real tracers depart from both. As φ = s / M(k), and M falls as k², the longest waves gain the most.
"""

from typing import NamedTuple

import numpy as np

from unevolve.forward.bias import Bias, Weights, bias_on_cone
from unevolve.forward.dynamics import Epoch
from unevolve.mesh.algebra import combine, mean, product
from unevolve.mesh.protocol import Mesh

#: δ_c, the linear overdensity at which a sphere collapses.
COLLAPSE = 1.686


class Excess(NamedTuple):
    """b_φ and b_φδ, less their universal values."""

    phi: float = 0.0
    phi_delta: float = 0.0


def bias_phi(linear: float | np.ndarray, excess: float = 0.0) -> float | np.ndarray:
    return 2 * COLLAPSE * (linear - 1) + excess


def potential_weights(
    mesh: Mesh,
    gaussian: np.ndarray,
    to_potential: np.ndarray,
    bias: Bias,
    excess: Excess,
    band: np.ndarray | None,
    epoch: Epoch,
) -> Weights:
    """The two terms as a real field, from the Gaussian modes. `to_potential` is f_NL / M for each mode."""
    cone = epoch.cone
    linear, growth = (
        (bias_on_cone(epoch, bias.linear, bias.slope), epoch.growth()[0]) if cone else (bias.linear, 1)
    )
    tables = (
        bias_phi(linear, excess.phi),
        growth * (2 * (COLLAPSE * bias.quadratic - linear + 1) + excess.phi_delta),
    )
    first, second = (cone.spread(mesh, np.asarray(t)) if cone else mesh.dtype.type(t) for t in tables)

    def limited(modes: np.ndarray) -> np.ndarray:
        return modes if band is None else product(modes, band)

    modes = limited(gaussian)
    potential, response = mesh.c2r(product(modes, to_potential)), first + second * mesh.c2r(modes)
    weight = product(potential, response)
    weight -= mean(mesh, weight)

    def pullback(bar: np.ndarray) -> np.ndarray:
        bar = bar - mesh.dtype.type(mean(mesh, bar))
        by_potential = product(mesh.r2c(product(bar, response)), to_potential)
        return limited(combine([(1.0, by_potential), (1.0, mesh.r2c(second * product(bar, potential)))]))

    return weight, pullback
