"""Standard reconstruction (Eisenstein et al. 2007), by the iterative FFT method of Burden et al. (2015)."""

import numpy as np

from unevolve.forward.gravity.lpt import HESSIAN
from unevolve.mesh import memory, threads
from unevolve.mesh.algebra import combine, mean, product
from unevolve.mesh.compiled import kernel
from unevolve.mesh.fourier import over_k2, radial
from unevolve.mesh.protocol import GRADIENT, Mesh
from unevolve.shifts.displacement import Displacement, LineOfSight

#: DESI's smoothing for galaxies, in Mpc/h.
DESI_RADIUS = 15.0


def smoothed_contrast(
    mesh: Mesh, counts: np.ndarray, selection: np.ndarray | None, radius: float, floor: float = 1e-3
) -> np.ndarray:
    """δ = G∗n / G∗n̄ − 1, with G a Gaussian. Collective.

    Args:
        mesh: The mesh of the fields.
        counts: n, the weighted galaxies painted with CIC, in any unit.
        selection: n̄, the randoms painted alike, in any unit; or None in a uniform box.
        radius: The Gaussian's standard deviation, in Mpc/h.
        floor: δ is zero where G∗n̄ is below this fraction of n̄'s mean at the galaxies.
    """
    gaussian = radial(mesh, lambda k: np.exp(-((k * radius) ** 2) / 2))

    def smoothed(field: np.ndarray) -> np.ndarray:
        return mesh.c2r(product(mesh.r2c(field), gaussian)) / mean(mesh, field)

    if selection is None:
        return smoothed(counts) - 1
    expected = smoothed(selection)
    seen = expected > floor * mean(mesh, selection**2) / mean(mesh, selection) ** 2
    return np.divide(smoothed(counts) - expected, expected, out=np.zeros_like(expected), where=seen)


def standard_displacement(
    mesh: Mesh,
    contrast: np.ndarray,
    sight: LineOfSight,
    bias: float,
    growth_rate: float,
    iterations: int = 3,
) -> Displacement:
    """Solve ∇·Ψ + β ∇·[(Ψ·r̂) r̂] = −δ/b for a Ψ without curl, where β = f/b. Collective.

    The real-space density is iterated as δ_r ← δ/b − β r̂_i r̂_j ∂_i ∂_j ∇⁻² δ_r. The first step takes
    β/(1 + β) for β, which is exact for modes along or across the line of sight.

    Args:
        mesh: The mesh of the fields.
        contrast: δ, from `smoothed_contrast`.
        sight: r̂.
        bias: b, the galaxies' linear bias.
        growth_rate: f, or zero in real space.
        iterations: How many steps to take.
    """
    beta = float(growth_rate / bias)
    observed = contrast / float(bias)
    potential = over_k2(mesh, [(1.0, mesh.r2c(observed))])
    for step in range(iterations if beta else 0):
        factor = beta if step else beta / (1 + beta)
        density = combine([(1.0, observed), (factor, _radial_curvature(mesh, potential, sight))])
        potential = over_k2(mesh, [(1.0, mesh.r2c(density))])
    return Displacement(mesh, mesh.c2r_derivatives(potential, GRADIENT), sight, growth_rate)


def _radial_curvature(mesh: Mesh, potential: np.ndarray, sight: LineOfSight) -> np.ndarray:
    """r̂_i r̂_j ∂_i ∂_j φ as a real field, from the modes of φ."""
    if sight.direction is not None:
        factors = {orders: float(np.prod(np.power(sight.direction, orders))) for orders in HESSIAN}
        factors = {orders: each * (1 if 2 in orders else 2) for orders, each in factors.items() if each}
        return combine(
            list(zip(factors.values(), mesh.c2r_derivatives(potential, list(factors)), strict=True))
        )
    hessian = mesh.c2r_derivatives(potential, HESSIAN)
    x, y, z = (axis.astype(mesh.dtype) for axis in sight.node_axes(mesh))
    out = memory.empty_like(hessian[0])
    threads.shares(lambda i: _contract(x[i], y, z, *(part[i] for part in hessian), out[i]), len(x), out.size)
    return out


@kernel
def _contract(
    xs: np.ndarray, ys: np.ndarray, zs: np.ndarray, xx: np.ndarray, yy: np.ndarray, zz: np.ndarray,
    xy: np.ndarray, xz: np.ndarray, yz: np.ndarray, out: np.ndarray
) -> None:  # fmt: skip
    least = zs.dtype.type(1e-18)  # the observer's own node has no line of sight
    for i, x in enumerate(xs):
        for j, y in enumerate(ys):
            for k in range(len(zs)):
                z = zs[k]
                square = x * x * xx[i, j, k] + y * y * yy[i, j, k] + z * z * zz[i, j, k]
                mixed = x * y * xy[i, j, k] + x * z * xz[i, j, k] + y * z * yz[i, j, k]
                out[i, j, k] = (square + mixed + mixed) / (x * x + y * y + z * z + least)
