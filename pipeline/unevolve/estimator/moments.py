"""The mean b and the covariance J of the scores at the fiducial.

Most of a score's scatter is the cosmic variance of the mock's own bandpowers, which is known exactly. By
Stein's identity the rest, R = E − H (Θ_mock − Θ), is uncorrelated with it. So b = ⟨R⟩ and J = H C Hᵀ +
Cov(R), with C = 2Θ²/K, and only R's small share has to come from the mocks.
"""

from dataclasses import dataclass

import numpy as np

from unevolve.estimator.ensemble import Mocks
from unevolve.estimator.shrinkage import shrunk_covariance

#: The least share of a score's variance that is expected to be left in R.
_LEAST_SHARE = 1e-3
#: How many mocks the bands are worth as a guide to the variance of the anisotropy's score.
_POOLED_MOCKS = 30


@dataclass(frozen=True, eq=False)
class Moments:
    bias: np.ndarray
    #: Of one data set's scores.
    scatter: np.ndarray
    #: The Monte Carlo covariance of `bias`.
    monte_carlo: np.ndarray

    def corrected(self, shift: np.ndarray, scatter: np.ndarray, doubt: np.ndarray) -> "Moments":
        """With `shift` added to the bias, and the covariances of what that adds and leaves unknown."""
        return Moments(self.bias + shift, self.scatter + scatter, self.monte_carlo + doubt)

    @property
    def covariance(self) -> np.ndarray:
        """J, that of E − b."""
        return self.scatter + self.monte_carlo


def score_moments(mocks: Mocks, response: np.ndarray | None, fix_bandpowers: bool = False) -> Moments:
    """`response` is the measured H. An approximate one would bias J, so pass None in its place."""
    layout, fraction = mocks.layout, mocks.layout.observed_fraction
    total = mocks.scatter**2 / fraction
    target = total * (np.maximum(1 - mocks.correlation**4 / fraction, 0) + _LEAST_SHARE)
    if response is None:
        if not mocks.gaussian:
            return Moments(mocks.scores.mean(0), np.diag(total), np.diag(target) / len(mocks))
        scatter = shrunk_covariance(mocks.scores, total, layout.bins)
        return Moments(mocks.scores.mean(0), scatter, scatter / len(mocks))

    slopes = response[:, : layout.bands]
    rest = mocks.scores - (mocks.realised - layout.bandpowers) @ slopes.T
    cosmic, bands = (slopes * layout.cosmic_variance) @ slopes.T, slice(layout.bands)
    if not mocks.own_power:
        whole = _shrunk_toward(rest[:, bands], cosmic[bands, bands] + np.diag(target), layout.bins)
        whole = with_parameters(mocks, response, whole, rest, fix_bandpowers)
        return Moments(rest.mean(0), whole, whole / len(mocks))
    residual = shrunk_covariance(rest[:, bands], target, layout.bins) if mocks.gaussian else np.diag(target)
    residual = with_parameters(mocks, response, residual, rest, fix_bandpowers)
    if "anisotropy" in layout.parameters and not fix_bandpowers:
        residual = _like_the_bands(residual, cosmic, response, mocks)
    return Moments(rest.mean(0), cosmic + residual, residual / len(mocks))


def with_parameters(
    mocks: Mocks, response: np.ndarray, of_bands: np.ndarray, samples: np.ndarray, fix_bandpowers: bool
) -> np.ndarray:
    """The covariance of whole score vectors, `samples`, given that of their bands."""
    layout = mocks.layout
    if not layout.parameters:
        return of_bands
    if fix_bandpowers:
        return _extended(of_bands, samples, np.zeros(()))
    total = mocks.scatter**2 / layout.observed_fraction
    return _extended(of_bands, samples, _regression(response[:, : layout.bands], total))


def _like_the_bands(
    residual: np.ndarray, cosmic: np.ndarray, response: np.ndarray, mocks: Mocks
) -> np.ndarray:
    """Pool the variance of the anisotropy's score: it is the quadrupole of the bands' own modes.

    So its variance over its response is about the same as theirs, which many bins have measured.
    """
    layout = mocks.layout
    i, bins = layout.labels.index("anisotropy"), np.flatnonzero((layout.k > 0.05) & (layout.k < 0.2))
    if not bins.size or not response[i, i] > 0:
        return residual
    information = np.diag(response)[bins] * layout.bandpowers[bins] ** 2
    ratio = np.sum(np.diag(cosmic + residual)[bins] * layout.bandpowers[bins] ** 2) / information.sum()
    share, scale = _POOLED_MOCKS / (_POOLED_MOCKS + len(mocks)), np.ones(layout.size)
    scale[i] = np.sqrt(1 - share + share * max(ratio, 0) * response[i, i] / residual[i, i])
    return residual * np.outer(scale, scale)


def _shrunk_toward(samples: np.ndarray, guess: np.ndarray, bins: int) -> np.ndarray:
    """`shrunk_covariance` for a target with correlations. Its symmetric root keeps the bins in place."""
    scale = np.sqrt(np.diag(guess))
    values, vectors = np.linalg.eigh(guess / np.outer(scale, scale))
    root = scale[:, None] * ((vectors * np.sqrt(values)) @ vectors.T)
    return root @ shrunk_covariance(np.linalg.solve(root, samples.T).T, np.ones(len(scale)), bins) @ root.T


def _regression(slopes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A such that G − A E does not respond to the bandpowers."""
    bands, scale = len(variance), np.sqrt(variance)
    return np.linalg.solve((slopes[:bands] / np.outer(scale, scale)).T, (slopes[bands:] / scale).T).T / scale


def _extended(of_bands: np.ndarray, rest: np.ndarray, regression: np.ndarray) -> np.ndarray:
    """Extend the bands' Cov(R) to the parameters' scores.

    G can be nearly a combination of the E's, and pooling would spoil that cancellation. So the sample
    covariance is taken of G − A E, on which alone the parameters' estimates depend.
    """
    count, bands = len(rest), len(of_bands)
    basis = np.eye(rest.shape[1])
    basis[bands:, :bands] = -regression
    sample = np.cov(rest @ basis.T, rowvar=False)
    # (n − 1)/(n − 3) makes it the posterior mean, so that pulls have unit variance.
    own = sample[bands:, bands:] * (count - 1) / max(count - 3, 1)
    # The cross term vanishes for an ideal score. Regressing on the sample keeps the whole positive definite.
    scale = np.sqrt(np.diag(of_bands))
    ridge = (sample[:bands, :bands] + of_bands * 2 * bands / count) / np.outer(scale, scale)
    cross = np.linalg.solve(ridge, sample[:bands, bands:] / scale[:, None]).T / scale @ of_bands
    explained = cross / scale @ np.linalg.solve(of_bands / np.outer(scale, scale), (cross / scale).T)
    share = np.trace(np.linalg.pinv(own, rcond=0, hermitian=True) @ explained)
    cross /= np.sqrt(max(share / 0.99, 1))
    basis[bands:, :bands] = regression
    return basis @ np.block([[of_bands, cross.T], [cross, own]]) @ basis.T
