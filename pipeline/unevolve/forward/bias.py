"""Tracers as weights on the initial positions: w = 1 + (b − 1) s + b₂ (s² − ⟨s²⟩) / 2 + b_t (K² − ⟨K²⟩).

A Laplacian term adds b_∇ ∇²s. K_ij = (k_i k_j / k² − δ_ij / 3) s is the tidal field.
On large scales the tracer's overdensity is b s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unevolve.forward.dynamics import Epoch
from unevolve.forward.lpt import second_order_source
from unevolve.mesh.algebra import combine, product
from unevolve.mesh.box import along
from unevolve.mesh.fourier import over_k2, radial, wavenumbers
from unevolve.mesh.protocol import Mesh


class Bias(NamedTuple):
    linear: float = 1.0
    quadratic: float = 0.0
    tidal: float = 0.0
    #: In (Mpc/h)².
    laplacian: float = 0.0
    #: On a light cone: d ln b / d ln distance.
    slope: float = 0.0


def weight_modes(
    mesh: Mesh, linear: np.ndarray, bias: Bias, band: np.ndarray | None = None
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The modes of w − 1. `band` is 1 for the linear modes that take part, and 0 for the rest."""
    linear = linear if band is None else product(linear, band)
    # K² = (2/3) s² − 2 Σ_{i<j} (φ_ii φ_jj − φ_ij²), whose last part 2LPT already provides.
    of_square, of_source = bias.quadratic / 2 + 2 * bias.tidal / 3, -2 * bias.tidal
    terms = [(bias.linear - 1, linear)]
    if bias.laplacian:
        k2 = radial(mesh, np.square)
        terms.append((-bias.laplacian, product(linear, k2)))
    if of_square:
        field = mesh.c2r(linear)
        terms.append((of_square, mesh.r2c(product(field, field))))
    if of_source:
        source, back = second_order_source(mesh, over_k2(mesh, [(1.0, linear)]))
        terms.append((of_source, source))

    def pullback(bar: np.ndarray) -> np.ndarray:
        bar = _without_mean(mesh, combine([(1.0, bar)]))
        terms = [(bias.linear - 1, bar)]
        if bias.laplacian:
            terms.append((-bias.laplacian, product(bar, k2)))
        if of_square:
            terms.append((2 * of_square, mesh.r2c(product(mesh.c2r(bar), field))))
        if of_source:
            terms.append((1.0, over_k2(mesh, [(of_source, back(bar))])))
        return combine(terms) if band is None else product(combine(terms), band)

    return _without_mean(mesh, combine(terms)), pullback


def weights_on_cone(
    mesh: Mesh, linear: np.ndarray, bias: Bias, band: np.ndarray | None, epoch: Epoch
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """w − 1 as a real field, with s grown to the time at which each place is seen."""
    cone = epoch.cone
    assert cone is not None
    growth, middle = epoch.growth()[0], max(np.interp(-epoch.a, -cone.times, cone.distances), 1.0)
    first = cone.spread(
        mesh, growth * (bias.linear * np.maximum(cone.distances / middle, 0.1) ** bias.slope - 1)
    )
    field, back = first * mesh.c2r(linear if band is None else product(linear, band)), None
    if (higher := bias._replace(linear=1.0, slope=0.0)) != Bias():
        modes, back = weight_modes(mesh, linear, higher, band)
        field += cone.spread(mesh, growth**2) * mesh.c2r(modes)

    def pullback(bar: np.ndarray) -> np.ndarray:
        linear_bar = mesh.r2c(first * bar)
        linear_bar = linear_bar if band is None else product(linear_bar, band)
        return linear_bar + back(mesh.r2c(cone.spread(mesh, growth**2) * bar)) if back else linear_bar

    return field, pullback


def fingers_of_god(mesh: Mesh, axis: int, variance: float) -> np.ndarray:
    """What exponential velocities of this variance, in (Mpc/h)², do to each mode.

    Halos' centres move less than their matter, so a negative variance sharpens the field instead.
    """
    damping = (1 + along(axis, wavenumbers(mesh)[axis] ** 2) * abs(variance) / 2) ** -np.sign(variance)
    return np.broadcast_to(damping, mesh.modes.shape).astype(mesh.dtype, order="C")


def _without_mean(mesh: Mesh, modes: np.ndarray) -> np.ndarray:
    if modes.size and mesh.modes.start == (0, 0, 0):
        modes[0, 0, 0] = 0
    return modes
