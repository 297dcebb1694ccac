"""A smooth new fiducial that lies near the estimate, for the next round of an iteration."""

from dataclasses import dataclass

import numpy as np
import scipy

from unevolve.config.parameters import describe
from unevolve.estimator.bandpowers.solution import Solution
from unevolve.estimator.linear import whitening

#: The prior on the correction: rms of its level, and of its bends, which are too long in ln k to follow the
#: BAO. Choices.
_LEVEL, _BEND, _BEND_LENGTH = 1.0, 0.1, 1.5
#: The estimate is linear in the scores, so one round is not trusted to move the fiducial further than this.
#: A choice.
LIMITS = 0.25, 4.0


@dataclass(frozen=True, eq=False)
class Correction:
    k: np.ndarray
    #: What to multiply the fiducial by, and its error.
    factor: np.ndarray
    error: np.ndarray


def smooth_prior(k: np.ndarray, level: bool = True) -> np.ndarray:
    """The covariance of a smooth δΘ / Θ at `k`, whose `level` may be free or not."""
    return (_LEVEL**2 if level else 0) + _BEND**2 * np.exp(
        -0.5 * (np.log(k[:, None] / k) / _BEND_LENGTH) ** 2
    )


def smooth_correction(solution: Solution, estimate: np.ndarray) -> Correction:
    """The Gaussian-process mean of estimate / fiducial, given the window and the covariance.

    For the prior covariance P of that ratio, and D = W diag(Θ), it is 1 + P Dᵀ (D P Dᵀ + C)⁻¹ (Θ̂ − Θ).
    """
    bins = solution.layout.bins
    k, fiducial = solution.layout.k[:bins], solution.layout.bandpowers[:bins]
    if not solution.window.any():
        return Correction(k, np.ones(bins), np.zeros(bins))
    whiten = whitening(solution.estimator.covariance[:bins, :bins])
    design, excess = whiten @ (solution.window * fiducial), whiten @ (estimate[:bins] - fiducial)
    prior = smooth_prior(k)
    gain = np.linalg.solve(design @ prior @ design.T + np.eye(bins), design @ prior).T
    variance = np.diag(prior - gain @ design @ prior)
    return Correction(k, np.clip(1 + gain @ excess, *LIMITS), np.sqrt(np.maximum(variance, 0)))


def next_values(solution: Solution, estimate: np.ndarray) -> dict[str, float]:
    """Each parameter's estimate; or, for one outside its range, the mean of what the range leaves of it."""
    layout, values = solution.layout, {}
    for i, name in enumerate(layout.parameters, layout.bands):
        kind, value, error = describe(name), estimate[i], np.sqrt(solution.estimator.covariance[i, i])
        if kind.inside(value) != value and error > 0:
            low, high = (kind.low - value) / error, (kind.high - value) / error
            value = scipy.stats.truncnorm.mean(low, high, value, error)
        values[name] = kind.inside(float(value if np.isfinite(value) else estimate[i]))
    return values
