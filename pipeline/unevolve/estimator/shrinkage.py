"""Covariance matrices of bandpower scores from fewer mocks than a sample covariance needs.

Variances and correlations vary slowly from bin to bin, so neighbours pool their samples. The pooling fades as
the mocks grow in number, and with one mock what is left is the analytic target.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

#: The prior on ln(variance / target): rms of its level, of its slow trend, and of each bin on its own.
_LEVEL, _TREND, _OWN = 1.0, 0.5, 0.06
#: The trend's length, as a share of all the bins.
_TREND_LENGTH = 0.25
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


def positive_definite(correlation: np.ndarray, least: float = _LEAST_EIGENVALUE) -> np.ndarray:
    """A correlation matrix with its eigenvalues raised to about `least`."""
    values, vectors = np.linalg.eigh(correlation)
    raised = (vectors * np.maximum(values, least)) @ vectors.T
    return raised / np.sqrt(np.outer(np.diag(raised), np.diag(raised)))


def _pooled_ratio(ratio: np.ndarray, freedom: int, bins: int) -> np.ndarray:
    """The posterior mean of variance / target, for χ²-distributed `ratio` and a Gaussian prior on its log."""
    place = np.arange(len(ratio)) / max(_TREND_LENGTH * bins, 2)
    prior = (
        _LEVEL**2 + _TREND**2 * np.exp(-0.5 * (place[:, None] - place) ** 2) + _OWN**2 * np.eye(len(ratio))
    )
    prior[bins:, bins:] += _LEVEL**2
    # A bin without any scatter, as when nothing is measured there, says nothing about its neighbours.
    weight = np.where(ratio > 1e-6, freedom / 2, 0)
    precision = np.linalg.inv(prior)
    log = np.full(len(ratio), np.log(max(ratio.max(), 1e-6)))
    for _ in range(200):
        scaled = weight * ratio * np.exp(-log)
        step = np.linalg.solve(precision + np.diag(scaled), scaled - weight - precision @ log)
        log += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-9:
            break
    return np.exp(log + np.diag(np.linalg.inv(precision + np.diag(weight))) * (weight > 0) / 2)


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
    return positive_definite(pooled)


def _local_mean(values: np.ndarray, used: np.ndarray, width: float, freedom: int, prior: float) -> np.ndarray:
    """The Gaussian-weighted mean of the `used` correlations, drawn toward 0 by a prior of rms `prior`."""
    width = min(width, 4.0 * len(values))
    peak = gaussian_filter1d(np.ones(1), width, mode="constant")[0] ** values.ndim

    def total(array: np.ndarray) -> np.ndarray:
        return gaussian_filter(array.astype(float), width, mode="constant") / peak

    return total(values * used) / (total(used) + 1 / (freedom * prior**2))
