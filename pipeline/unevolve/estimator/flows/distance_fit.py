"""Predicted velocities against measured distances.

A galaxy that recedes at v is nearer than its redshift says, so its distance modulus is

    μ = μ(z) − 5 log₁₀ h + (dμ/dv) (β v + V·n),

which is linear in log h, in the amplitude β, and in a uniform flow V from beyond the survey. Predictions are
read at the redshift, not at the measured distance, so the lumpiness of the galaxies gives no Malmquist bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from unevolve.cosmology.model import LIGHT_SPEED, Cosmology


class DistanceFit(NamedTuple):
    #: −5 log₁₀ h, the three components of V in km/s, and β.
    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    #: With β = 0.
    chi2_without: float


def modulus_at(cosmology: Cosmology, redshift: np.ndarray) -> np.ndarray:
    """μ(z) of a source at rest, for h = 1."""
    return 25 + 5 * np.log10((1 + redshift) * cosmology.comoving_distance(redshift))


def modulus_per_speed(cosmology: Cosmology, redshift: np.ndarray) -> np.ndarray:
    """dμ/dv at a fixed observed redshift, in magnitudes per km/s (Hui & Greene 2006).

        dμ/dv = −(5 / ln 10) (1 − a H χ / c) / (a H χ).

    The luminosity distance is (1 + z_cos) χ(z_cos) (1 + v/c)². The 1 comes from the change of χ, and the
    second term from the Doppler shift and aberration of the source's light.
    """
    recession = cosmology.speed_per_length(1 / (1 + redshift)) * cosmology.comoving_distance(redshift)
    return -5 / np.log(10) * (1 / recession - 1 / LIGHT_SPEED)


def mean_moduli(moduli: np.ndarray, spread: np.ndarray, objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best modulus of each object from its rows, and the spread of those.

    Args:
        moduli: One for each row.
        spread: Their errors; or their covariance C. The result's is of the same kind.
        objects: Each row's object, from 0. As a matrix A, the result is (AᵀC⁻¹A)⁻¹ AᵀC⁻¹ μ.
    """
    if objects.max() + 1 == len(objects):
        order = np.argsort(objects)
        return moduli[order], spread[np.ix_(*[order] * spread.ndim)]
    if spread.ndim == 1:
        weight = np.bincount(objects, spread**-2)
        return np.bincount(objects, moduli * spread**-2) / weight, weight**-0.5
    member = (objects[:, None] == np.arange(objects.max() + 1)).astype(float)
    weighted = cho_solve(cho_factor(spread), member)
    covariance = np.linalg.inv(member.T @ weighted)
    return covariance @ (weighted.T @ moduli), covariance


def fit_distances(
    cosmology: Cosmology,
    sight: np.ndarray,
    redshift: np.ndarray,
    moduli: tuple[np.ndarray, np.ndarray],
    velocities: tuple[np.ndarray, np.ndarray],
    correlated: Callable[[np.ndarray], np.ndarray] | None = None,
) -> DistanceFit:
    """Generalised least squares. Raises `LinAlgError` if the rows cannot tell the five values apart.

    Args:
        cosmology: It gives μ(z).
        sight: Unit vectors.
        redshift: In the frame of the CMB.
        moduli: Their values; and their errors or their covariance.
        velocities: The predictions and their errors, in km/s.
        correlated: Gives Wᵀ C W for some weights W, where C is the velocities' covariance without its
            diagonal. That does not weigh the rows, but widens the result's errors.
    """
    per_speed = modulus_per_speed(cosmology, redshift)
    excess = moduli[0] - modulus_at(cosmology, redshift)
    design = np.column_stack([np.ones(len(excess)), per_speed[:, None] * sight, per_speed * velocities[0]])
    if np.linalg.matrix_rank(design / np.linalg.norm(design, axis=0).clip(1e-30), tol=1e-6) < design.shape[1]:
        raise np.linalg.LinAlgError
    of_velocity, both = (per_speed * velocities[1]) ** 2, np.column_stack([design, excess])
    if moduli[1].ndim == 1:
        weighted = both / (moduli[1] ** 2 + of_velocity)[:, None]
    else:
        weighted = cho_solve(cho_factor(moduli[1] + np.diag(of_velocity)), both)

    def solve(count: int) -> tuple[np.ndarray, np.ndarray, float]:
        """With the first `count` of the values."""
        inverse = np.linalg.inv(design[:, :count].T @ weighted[:, :count])
        estimator = inverse @ weighted[:, :count].T
        values = estimator @ excess
        chi2 = (excess - design[:, :count] @ values) @ (weighted[:, -1] - weighted[:, :count] @ values)
        return estimator, inverse, float(chi2)

    estimator, covariance, chi2 = solve(5)
    covariance = covariance * max(chi2 / (len(excess) - len(covariance)), 1)
    if correlated:
        covariance = covariance + correlated((estimator * per_speed).T)
    return DistanceFit(estimator @ excess, covariance, chi2, solve(4)[2])
