"""Standard reconstruction (Eisenstein et al. 2007), by the iterative FFT method of Burden et al. (2015)."""

import numpy as np

from unevolve.forward.gravity.lpt import HESSIAN
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.fourier import over_k2, radial
from unevolve.mesh.protocol import GRADIENT, Mesh
from unevolve.shifts.displacement import Displacement, LineOfSight, node_coordinates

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
    unit = sight.at(node_coordinates(mesh))
    potential = over_k2(mesh, [(1.0, mesh.r2c(observed))])
    for step in range(iterations if beta else 0):
        factor = beta if step else beta / (1 + beta)
        density = observed.copy()
        for orders in HESSIAN:
            i, j = np.repeat(range(3), orders)
            if sight.direction is None or sight.direction[i] * sight.direction[j]:
                (curvature,) = mesh.c2r_derivatives(potential, [orders])
                density += curvature * (unit[i] * unit[j] * (factor if i == j else 2 * factor))
        potential = over_k2(mesh, [(1.0, mesh.r2c(density))])
    return Displacement(mesh, mesh.c2r_derivatives(potential, GRADIENT), sight, growth_rate)
