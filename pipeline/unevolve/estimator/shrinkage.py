"""Covariance matrices of bandpower scores from fewer mocks than a sample covariance needs.

Variances and correlations vary slowly from bin to bin, so neighbours pool their samples. The pooling fades as
the mocks grow in number, and with one mock what is left is the analytic target.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.special import softmax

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
_LEAST_EIGENVALUE = 0.05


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
