"""Covariance matrices from fewer mocks than a sample covariance needs.

Variances and correlations vary slowly from bin to bin, so neighbours pool their samples. The pooling fades as
the mocks grow in number, and with one mock what is left is the analytic target.

The constants below are choices, and tests/estimator checks on known covariances that the errors cover.
"""

import numpy as np
from scipy.linalg import helmert
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.special import softmax

from unevolve.estimator.linear import whitening

#: Priors on ln(variance / target). Each has the rms of a common level, of a slow trend and of a bin on its
#: own, and then its odds. The looser ones take over when the mocks show that the target's shape is wrong.
_PRIORS = (
    (1.0, 0.2, 0.04, 0.4),
    (1.0, 0.5, 0.06, 0.4),
    (2.0, 1.5, 0.1, 0.1),
    (2.0, 0.7, 0.3, 0.07),
    (4.0, 3.0, 1.0, 0.03),
)
#: The trend's length, in √(k / k_max).
_TREND_LENGTH = 0.2
#: Correlations are pooled until they have about this many samples.
_POOLED = 400
#: The prior rms of the correlation of adjacent bins, and of what pooling misses.
_ADJACENT, _MISSED = 0.3, 0.04
#: Of a pooled correlation matrix, so that no direction gets an error near zero by chance.
_LEAST_EIGENVALUE = 0.05
#: The shares of a score's variance that other statistics may explain, and the first guess of their odds.
_SHARES, _ODDS = np.array([0, 0.15, 0.35, 0.6, 0.8, 0.95]), np.array([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])


def shrunk_covariance(samples: np.ndarray, target: np.ndarray, bins: int) -> np.ndarray:
    """The covariance of the columns of `samples`, whose variances are roughly `target`.

    The first `bins` columns are adjacent bins. One more, the catch-all, has no neighbours.
    """
    freedom = len(samples) - 1
    if freedom == 0:
        return np.diag(target)
    centred = (samples - samples.mean(0)) / np.sqrt(target)
    sample = centred.T @ centred / freedom
    ratio = np.diag(sample)
    deviation = np.sqrt(target * _pooled_ratio(ratio, freedom, bins))
    norm = np.sqrt(np.where(ratio > 0, ratio, 1))
    correlation = _pooled_correlation(sample / np.outer(norm, norm), freedom, bins)
    return correlation * np.outer(deviation, deviation)


def unordered_covariance(samples: np.ndarray) -> np.ndarray:
    """The covariance of q columns that have no neighbours to pool with, from n rows.

    The sample covariance is drawn toward its diagonal, which counts as q/2 more rows. Least squares leans on
    the directions in which that came out too small by chance. So it is raised until rows that were left out
    of it have, on average, the χ² that it predicts.
    """

    def drawn(rows: np.ndarray) -> np.ndarray:
        sample, share = np.cov(rows, rowvar=False), 1 / (1 + 2 * (len(rows) - 1) / rows.shape[1])
        return (1 - share) * sample + np.diag(share * np.diag(sample))

    count, centred = len(samples), samples - samples.mean(0)
    pulls = [whitening(drawn(np.delete(samples, i, 0))) @ centred[i] for i in range(count)]
    return drawn(samples) * max(np.mean(np.square(pulls)) * count / (count - 1), 1)


def shrunk_cross(x: np.ndarray, of_x: np.ndarray, y: np.ndarray, of_y: np.ndarray) -> np.ndarray:
    """Cov(x, y) from the samples `x` and `y`, whose own covariances are `of_x` and `of_y`.

    With as many columns as rows, the sample value would explain all of y by chance. So each whitened column
    of y is modelled as a·x + noise, with a Gaussian prior under which a·x has the share f of its variance.
    The posterior mean of a is a ridge regression, averaged over f; the odds of each f are learnt from all
    columns together. It tends to 0 without evidence, and to the sample value with many rows.
    """
    whiten_x, whiten_y = whitening(of_x), whitening(of_y)
    # Orthonormal contrasts take out the mean, and leave n − 1 independent rows.
    x, y = helmert(len(x)) @ x @ whiten_x.T, helmert(len(y)) @ y @ whiten_y.T
    sizes, basis = np.linalg.eigh(x @ x.T)
    y, prior = basis.T @ y, _SHARES[:, None] / sizes.mean()
    variances = 1 - _SHARES[:, None] + prior * sizes
    log = -len(y) / 2 * np.log(1 / variances @ y**2) - np.log(variances).sum(1)[:, None] / 2
    odds = _ODDS
    for _ in range(20):
        posterior = softmax(log + np.log(odds)[:, None], axis=0)
        odds = _ODDS + posterior.sum(1)
    left, correlations, right = np.linalg.svd(x.T @ basis @ ((prior / variances).T @ posterior * y), False)
    capped = left * np.minimum(correlations, np.sqrt(_SHARES[-1])) @ right
    return of_x @ whiten_x.T @ capped @ whiten_y @ of_y


def _positive_definite(correlation: np.ndarray) -> np.ndarray:
    """A correlation matrix with its eigenvalues raised to about the least allowed."""
    values, vectors = np.linalg.eigh(correlation)
    raised = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    return raised / np.sqrt(np.outer(np.diag(raised), np.diag(raised)))


def _pooled_ratio(ratio: np.ndarray, freedom: int, bins: int) -> np.ndarray:
    """The posterior mean of variance / target, given its χ²-distributed sample value `ratio`."""
    # A bin without any scatter, as when nothing is measured there, keeps its target.
    used, pooled = np.flatnonzero(ratio > 1e-6), np.ones(len(ratio))
    if not used.size:
        return pooled
    place = np.sqrt((used + 0.5) / bins) / _TREND_LENGTH
    nearness = np.exp(-0.5 * (place[:, None] - place) ** 2)
    means, evidences = [], []
    for level, trend, own, odds in _PRIORS:
        prior = level**2 + trend**2 * nearness + np.diag(own**2 + level**2 * (used >= bins))
        mean, evidence = _posterior(ratio[used], freedom / 2, prior)
        means.append(mean)
        evidences.append(evidence + np.log(odds))
    pooled[used] = np.exp(softmax(evidences) @ means)
    return pooled


def _posterior(ratio: np.ndarray, weight: float, prior: np.ndarray) -> tuple[np.ndarray, float]:
    """ln of the posterior mean and of the evidence, by Laplace's method, for a Gaussian prior on the log."""
    precision, log = np.linalg.inv(prior), np.full(len(ratio), np.log(ratio.mean()))
    for _ in range(200):
        scaled = weight * ratio * np.exp(-log)
        curvature = precision + np.diag(scaled)
        step = np.linalg.solve(curvature, scaled - weight - precision @ log)
        if np.abs(step).max() < 1e-7:
            break
        log += step / max(np.abs(step).max(), 1)
    misfit = scaled.sum() + weight * log.sum() + log @ precision @ log / 2
    spread = np.diag(np.linalg.inv(precision + weight * np.eye(len(ratio))))
    return log + spread / 2, -misfit - np.linalg.slogdet(prior @ curvature)[1] / 2


def _pooled_correlation(sample: np.ndarray, freedom: int, bins: int) -> np.ndarray:
    """A surface that is smooth across all pairs of bins, plus smooth bands beside the diagonal."""
    pairs = _POOLED / freedom
    inner, pooled = sample[:bins, :bins], np.zeros_like(sample)
    distant = np.abs(np.subtract.outer(np.arange(bins), np.arange(bins))) > 1
    surface = _local_mean(inner, distant, np.sqrt(pairs / (4 * np.pi)), freedom, _ADJACENT)
    pooled[:bins, :bins] = surface
    for offset in range(1, min(bins, 6)):
        rows = np.arange(bins - offset)
        rest = np.diagonal(inner - surface, offset)
        band = _local_mean(
            rest, np.ones(len(rest)), pairs / np.sqrt(4 * np.pi), freedom, _ADJACENT / offset**2
        )
        pooled[rows, rows + offset] += band
        pooled[rows + offset, rows] += band
    for extra in range(bins, len(sample)):
        smooth = _local_mean(sample[extra, :bins], np.ones(bins), np.sqrt(pairs) / 2, freedom, _ADJACENT)
        pooled[extra, :bins] = pooled[:bins, extra] = smooth
    pooled += (sample - pooled) * freedom / (freedom + _MISSED**-2)
    np.fill_diagonal(pooled, 1)
    return _positive_definite(pooled)


def _local_mean(values: np.ndarray, used: np.ndarray, width: float, freedom: int, prior: float) -> np.ndarray:
    """The Gaussian-weighted mean of the `used` correlations, drawn toward 0 by a prior of rms `prior`."""
    width = min(width, 4.0 * len(values))
    peak = gaussian_filter1d(np.ones(1), width, mode="constant")[0] ** values.ndim

    def total(array: np.ndarray) -> np.ndarray:
        return gaussian_filter(array.astype(float), width, mode="constant") / peak

    return total(values * used) / (total(used) + 1 / (freedom * prior**2))
