"""Tracers as weights on the initial positions: w = 1 + (b − 1) s + b₂ (s² − ⟨s²⟩) / 2 + b_t (K² − ⟨K²⟩).

Further terms are b_∇ ∇²s and b₃ (s³ − 3 ⟨s²⟩ s) / 6. K_ij = (k_i k_j / k² − δ_ij / 3) s is the tidal field.
On large scales the tracer's overdensity is b s.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.lpt import growth_on_nodes, second_order_field
from unevolve.forward.memo import AFRESH, Memo
from unevolve.mesh.algebra import add_to, combine, mean, product, total
from unevolve.mesh.box import along
from unevolve.mesh.fourier import over_k2, radial, wavenumbers
from unevolve.mesh.protocol import Mesh

#: A tracer's w − 1, and its pullback.
Weights = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


class Bias(NamedTuple):
    linear: float = 1.0
    quadratic: float = 0.0
    tidal: float = 0.0
    #: In (Mpc/h)².
    laplacian: float = 0.0
    #: On a light cone: d ln b / d ln distance.
    slope: float = 0.0
    cubic: float = 0.0


def weight_field(
    mesh: Mesh, linear: np.ndarray, bias: Bias, band: np.ndarray | None = None, memo: Memo = AFRESH
) -> Weights:
    """w − 1 as a real field. `band` is 1 for the linear modes that take part, and 0 for the rest."""
    if not (bias.quadratic or bias.tidal or bias.cubic):
        modes, back = weight_modes(mesh, linear, bias, band)
        return mesh.c2r(modes), lambda bar: back(mesh.r2c(bar))
    linear, field = _taking_part(mesh, linear, band, memo)
    # K² = (2/3) s² − 2 Σ_{i<j} (φ_ii φ_jj − φ_ij²), whose last part 2LPT already provides.
    of_square, of_source = bias.quadratic / 2 + 2 * bias.tidal / 3, -2 * bias.tidal
    terms = [(bias.linear - 1, field)]
    if bias.laplacian:
        terms.append((bias.laplacian, memo("laplacian", lambda: mesh.c2r(_laplacian(mesh, linear)))))
    if of_square:
        terms.append((of_square, product(field, field)))
    if of_source:
        source, back = memo.operator(
            "tides", lambda: second_order_field(mesh, over_k2(mesh, [(1.0, linear)]))
        )
        terms.append((of_source, source))
    if bias.cubic:
        square = product(field, field)
        variance = mean(mesh, square)
        terms += [(bias.cubic / 6, product(square, field)), (-bias.cubic * variance / 2, field)]
    weight = combine(terms)
    weight -= mean(mesh, weight)

    def pullback(bar: np.ndarray) -> np.ndarray:
        bar = bar - mesh.dtype.type(mean(mesh, bar))
        terms = _first_order(mesh, mesh.r2c(bar), bias)
        if of_square:
            terms.append((2 * of_square, mesh.r2c(product(bar, field))))
        if of_source:
            terms.append((1.0, over_k2(mesh, [(of_source, back(bar))])))
        if bias.cubic:
            overlap = mean(mesh, product(bar, field))
            terms.append(
                (
                    bias.cubic,
                    mesh.r2c(combine([(0.5, product(bar, square)), (-variance / 2, bar), (-overlap, field)])),
                )
            )
        return _limited(combine(terms), band)

    return weight, pullback


def weight_modes(mesh: Mesh, linear: np.ndarray, bias: Bias, band: np.ndarray | None = None) -> Weights:
    """The modes of the same. Only the nonlinear terms need a transform."""
    if bias.quadratic or bias.tidal or bias.cubic:
        field, back = weight_field(mesh, linear, bias, band)
        return mesh.r2c(field), lambda bar: back(mesh.c2r(bar))

    def weigh(modes: np.ndarray) -> np.ndarray:
        return _without_mean(mesh, _limited(combine(_first_order(mesh, modes, bias)), band))

    return weigh(linear), weigh


def weights_on_cone(
    mesh: Mesh, linear: np.ndarray, bias: Bias, band: np.ndarray | None, epoch: Epoch, memo: Memo = AFRESH
) -> Weights:
    """w − 1 as a real field, with s grown to the time at which each place is seen."""
    first = _linear_bias(mesh, epoch, bias.linear, bias.slope)
    weight, back = product(_taking_part(mesh, linear, band, memo)[1], first), None
    if (higher := bias._replace(linear=1.0, slope=0.0)) != Bias():
        field, back = weight_field(mesh, linear, higher, band, memo)
        growth = growth_on_nodes(mesh, epoch)[0]
        add_to(weight, 1.0, product(product(field, growth), growth))

    def pullback(bar: np.ndarray) -> np.ndarray:
        linear_bar = _limited(mesh.r2c(product(bar, first)), band)
        return total([linear_bar, back(product(product(bar, growth), growth))]) if back else linear_bar

    return weight, pullback


@lru_cache(maxsize=1)
def _linear_bias(mesh: Mesh, epoch: Epoch, bias: float, slope: float) -> np.ndarray:
    """(b − 1) times the growth, on each node."""
    assert epoch.cone is not None
    return epoch.cone.spread(mesh, epoch.growth()[0] * (bias_on_cone(epoch, bias, slope) - 1))


def bias_on_cone(epoch: Epoch, bias: float, slope: float) -> np.ndarray:
    """b at each of the cone's distances."""
    cone = epoch.cone
    assert cone is not None
    middle = max(np.interp(-epoch.a, -cone.times, cone.distances), 1.0)
    return bias * np.maximum(cone.distances / middle, 0.1) ** slope


def _taking_part(
    mesh: Mesh, linear: np.ndarray, band: np.ndarray | None, memo: Memo
) -> tuple[np.ndarray, np.ndarray]:
    """The linear field within the band: its modes, and as a real field."""

    def make() -> tuple[np.ndarray, np.ndarray]:
        return (modes := _limited(linear, band)), mesh.c2r(modes)

    return memo("band", make)


def _first_order(mesh: Mesh, modes: np.ndarray, bias: Bias) -> list[tuple[float, np.ndarray]]:
    return [
        (bias.linear - 1, modes),
        *([(bias.laplacian, _laplacian(mesh, modes))] if bias.laplacian else []),
    ]


def _limited(modes: np.ndarray, band: np.ndarray | None) -> np.ndarray:
    return modes if band is None else product(modes, band)


def _laplacian(mesh: Mesh, modes: np.ndarray) -> np.ndarray:
    return product(modes, radial(mesh, lambda k: -(k**2)))


def fingers_of_god(mesh: Mesh, axis: int, variance: float, fraction: float = 1.0) -> np.ndarray:
    """What exponential velocities of this variance, in (Mpc/h)², do to each mode, if a `fraction` has them.

    Halos' centres move less than their matter, so a negative variance sharpens the field instead.
    """
    spread = along(axis, wavenumbers(mesh)[axis] ** 2) * abs(variance) / 2
    damping = 1 - spread / (1 + spread / fraction) if variance > 0 else 1 + spread
    return np.broadcast_to(damping, mesh.modes.shape).astype(mesh.dtype, order="C")


def _without_mean(mesh: Mesh, modes: np.ndarray) -> np.ndarray:
    if modes.size and mesh.modes.start == (0, 0, 0):
        modes[0, 0, 0] = 0
    return modes
