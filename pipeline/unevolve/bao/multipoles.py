"""The power spectrum multipoles of a field on the mesh, and the window that they are measured through."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from unevolve.bao.window import ELLS, SEPARATIONS, Window
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.box import along
from unevolve.mesh.fourier import radial, wavenumbers
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.shifts.displacement import LineOfSight, node_coordinates

#: The width in h/Mpc of the bins in which the window's own power is summed.
_FINE_WIDTH = 2e-4


def multipoles(binning: Binning, field: np.ndarray, sight: LineOfSight) -> np.ndarray:
    """P_ℓ(k) = (2ℓ + 1) V ⟨F_ℓ(k) F₀*(k)⟩ for each of `ELLS` and each bin. Collective.

    F_ℓ(k) is the transform of F(x) L_ℓ(k̂ · x̂): Yamamoto's estimator, by the FFTs of Bianchi et al. (2015).
    Shot noise is not subtracted.

    Args:
        binning: The bins of k.
        field: F, a real field.
        sight: x̂.
    """
    mesh = binning.mesh
    modes = mesh.r2c(field)
    unit = sight.at(node_coordinates(mesh))
    direction = _directions(mesh)
    moments = np.zeros((len(ELLS), len(binning.edges)))
    for row, degree in zip(moments, ELLS, strict=True):
        for orders, count in _terms(degree):
            factor = _monomial(unit, orders)
            if factor.ndim:
                row += count * binning.power(
                    product(mesh.r2c(field * factor), _monomial(direction, orders)), modes
                )
            elif factor:
                row += count * factor * binning.power(product(modes, _monomial(direction, orders)), modes)
    return (2 * np.array(ELLS)[:, None] + 1) * _legendre_from_moments(moments)[:, :-1]


def window_of(binning: Binning, weight: np.ndarray | None, sight: LineOfSight) -> Window:
    """The window of a field F = W δ. Collective.

    The multipoles of W's correlation function are Q_ℓ(s) = i^ℓ Σ_k P_ℓ^W(k) j_ℓ(ks) / (V ⟨W²⟩).

    Args:
        binning: The bins in which F is measured.
        weight: W, or None if it is uniform.
        sight: The line of sight.
    """
    mesh = binning.mesh
    correlation = np.zeros((len(ELLS), len(SEPARATIONS)))
    filling = 1.0
    if weight is not None:
        weight = weight / math.sqrt(mean(mesh, weight**2))
        filling = mean(mesh, weight) ** 2
        fine = Binning(mesh, np.arange(0, mesh.box.nyquist, _FINE_WIDTH))
        used = np.flatnonzero(fine.modes[:-1])
        sums = multipoles(fine, weight, sight)[:, used] * fine.modes[used] / mesh.box.volume
        phases = np.outer(fine.k[used], SEPARATIONS)
        correlation = np.array(
            [1j**ell * own @ spherical_jn(ell, phases) for ell, own in zip(ELLS, sums, strict=True)]
        ).real
    return Window(
        edges=binning.edges,
        k=binning.k[:-1],
        modes=binning.modes[:-1],
        volume=mesh.box.volume,
        filling=filling,
        correlation=correlation,
        angles=_angles(binning, weight, sight),
    )


def _angles(binning: Binning, weight: np.ndarray | None, sight: LineOfSight) -> np.ndarray:
    """⟨L_ℓ(k̂ · x̂)⟩ for ℓ = 0, 2 … 8, over each bin's modes and over the places that W² weighs.

    Odd powers of a component of k̂ average to zero on the mesh.
    """
    mesh = binning.mesh
    unit = [np.square(each) for each in sight.at(node_coordinates(mesh))]
    direction = [np.square(each) for each in _directions(mesh)]
    share = np.ones(mesh.cells.shape, mesh.dtype) if weight is None else weight**2
    moments = np.zeros((max(ELLS) + 1, len(binning.edges)))
    for half, row in enumerate(moments):
        for orders, _ in _terms(half):
            if level := mean(mesh, share * _monomial(unit, orders)):
                count = _multinomial([2 * order for order in orders])
                row += count * level * binning.mean(_monomial(direction, orders))
    return _legendre_from_moments(moments)[:, :-1]


def _directions(mesh: Mesh) -> list[np.ndarray]:
    """The components of k̂ for each stored mode."""
    inverse = radial(mesh, lambda k: np.divide(1, k, out=np.zeros_like(k), where=k > 0))
    return [inverse * along(axis, k).astype(mesh.dtype) for axis, k in enumerate(wavenumbers(mesh))]


def _terms(degree: int) -> Iterator[tuple[Sequence[int], int]]:
    """The powers of x, y and z in each term of (x + y + z)^degree, and its coefficient."""
    for orders in itertools.product(range(degree + 1), repeat=3):
        if sum(orders) == degree:
            yield orders, _multinomial(orders)


def _multinomial(orders: Sequence[int]) -> int:
    return math.factorial(sum(orders)) // math.prod(map(math.factorial, orders))


def _monomial(vector: Sequence[np.ndarray], orders: Sequence[int]) -> np.ndarray:
    result = np.ones_like(vector[0])
    for axis in np.repeat(range(3), orders):
        result *= vector[axis]
    return result


def _legendre_from_moments(moments: np.ndarray) -> np.ndarray:
    """⟨L₀⟩, ⟨L₂⟩ … from ⟨1⟩, ⟨μ²⟩ …"""
    rows = [legendre.leg2poly([0] * (2 * half) + [1])[::2] for half in range(len(moments))]
    return np.array([row @ moments[: len(row)] for row in rows])
