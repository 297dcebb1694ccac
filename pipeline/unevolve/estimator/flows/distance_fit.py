"""Predicted velocities against measured distances.

A galaxy that recedes at v is nearer than its redshift says, so its distance modulus is

    μ = μ(z) − 5 log₁₀ h − (5 / ln 10) (β v + V·n) / (a H χ),

which is linear in log h, in the amplitude β, and in a uniform flow V from beyond the survey. Predictions are
read at the redshift, not at the measured distance, so the lumpiness of the galaxies gives no Malmquist bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unevolve.cosmology.model import Cosmology


class DistanceFit(NamedTuple):
    #: −5 log₁₀ h, the three components of V in km/s, and β.
    values: np.ndarray
    covariance: np.ndarray
    chi2: float
    #: With β = 0.
    chi2_without: float


def fit_distances(
    cosmology: Cosmology,
    sight: np.ndarray,
    redshift: np.ndarray,
    moduli: tuple[np.ndarray, np.ndarray],
    velocities: tuple[np.ndarray, np.ndarray],
    correlated: Callable[[np.ndarray], np.ndarray] | None = None,
) -> DistanceFit:
    """`moduli` and `velocities` are values and errors; redshifts are in the frame of the CMB.

    Each row is weighed by its own errors. `correlated` applies the off-diagonal part of the velocities'
    covariance to some columns, and widens the result's errors by it.
    """
    distance = cosmology.comoving_distance(redshift)
    per_speed = -5 / np.log(10) / (cosmology.speed_per_length(1 / (1 + redshift)) * distance)
    excess = moduli[0] - 25 - 5 * np.log10((1 + redshift) * distance)
    design = np.column_stack([np.ones(len(excess)), per_speed[:, None] * sight, per_speed * velocities[0]])
    weight = 1 / (moduli[1] ** 2 + (per_speed * velocities[1]) ** 2)

    def solve(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        inverse = np.linalg.inv(columns.T * weight @ columns)
        estimator = inverse @ (columns.T * weight)
        return estimator, inverse, float(weight @ (excess - columns @ (estimator @ excess)) ** 2)

    estimator, covariance, chi2 = solve(design)
    covariance = covariance * max(chi2 / (len(excess) - len(covariance)), 1)
    if correlated:
        by_velocity = (estimator * per_speed).T
        covariance = covariance + by_velocity.T @ correlated(by_velocity)
    return DistanceFit(estimator @ excess, covariance, chi2, solve(design[:, :4])[2])
