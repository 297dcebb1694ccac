"""The quadrupole about the line of sight, and the Alcock–Paczynski distortion of the BAO that rests on it.

With α∥ = α exp(2ε) and α⊥ = α exp(−ε), a mode is truly at ln k − ln α − 2ε P₂(μ). The bandpowers are free
to take up α. The parameter `anisotropy`, ε, moves the wiggles alone, since redshift space distorts the rest
too.
"""

from collections.abc import Callable

import numpy as np

from unevolve.config import Config
from unevolve.forward.cone import cone_of
from unevolve.forward.lpt import HESSIAN
from unevolve.mesh.algebra import combine, product
from unevolve.mesh.fourier import mu_squared, over_k2, radial
from unevolve.mesh.protocol import Mesh

#: d ln O / d ln k, with O the linear power over its no-wiggle version.
WiggleSlope = Callable[[np.ndarray], np.ndarray]


def quadrupole(config: Config, mesh: Mesh, modes: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """Each wave times P₂ of its cosine with the line of sight, which in a survey varies with place."""
    if (cone := cone_of(config)) is None:
        return product(modes, 1.5 * mu_squared(mesh, config.model.axis) - 0.5)
    axes, distance = cone.positions(mesh)
    inverse = 1 / np.maximum(distance, 1e-3) ** 2

    def pair(orders: tuple[int, int, int]) -> np.ndarray:
        i, j = np.repeat(range(3), orders)
        return axes[i] * axes[j] * inverse * (1 if i == j else 2)

    if adjoint:
        field = mesh.c2r(modes)
        along_sight = over_k2(
            mesh, [(1.0, mesh.r2c_derivatives([field * pair(o) for o in HESSIAN], HESSIAN))]
        )
    else:
        parts = mesh.c2r_derivatives(over_k2(mesh, [(1.0, modes)]), HESSIAN)
        along_sight = mesh.r2c(
            combine([(1.0, part * pair(o)) for part, o in zip(parts, HESSIAN, strict=True)])
        )
    return combine([(-1.5, along_sight), (-0.5, modes)])


def dilated(
    config: Config, mesh: Mesh, linear: np.ndarray, anisotropy: float, slope: WiggleSlope | None
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    if not anisotropy:
        return linear, lambda bar: bar
    assert slope is not None
    factor = radial(mesh, slope)

    def pullback(bar: np.ndarray) -> np.ndarray:
        return combine(
            [(1.0, bar), (-anisotropy, product(quadrupole(config, mesh, bar, adjoint=True), factor))]
        )

    return combine(
        [(1.0, linear), (-anisotropy, quadrupole(config, mesh, product(linear, factor)))]
    ), pullback
