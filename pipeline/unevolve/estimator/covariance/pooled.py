"""The covariance J of the scores from a few mocks, pooled between neighbouring bins.

By Stein's identity an ensemble's residuals R = x − H (Θ − Θ₀) are uncorrelated with the mocks' own bandpowers
Θ. So J = H C Hᵀ + Cov(R), with C = 2Θ²/K for K modes, and only R's small part has to come from the mocks.
"""

import numpy as np

from unevolve.estimator.covariance.shrinkage import shrunk_covariance, shrunk_cross, unordered_covariance
from unevolve.estimator.degeneracy import informative, square
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.layout import Mocks
from unevolve.estimator.linear import LinearModel, balanced_inverse

#: The least share of a score's variance that is expected to be left in R. A choice, to keep a guess above 0.
_LEAST_SHARE = 1e-3
#: No summary is taken to be modelled better than this. They are logarithms and ratios. A choice.
MODEL_ERROR = 0.005


def pooled_model(
    ensemble: Ensemble, mocks: Mocks, controlled: bool = True, fix_bandpowers: bool = False
) -> LinearModel:
    """The linear model of the `ensemble` of some `mocks`.

    Args:
        controlled: Whether the residuals are without cosmic variance, as they are with a measured response.
        fix_bandpowers: Whether only the parameters' scores will be used.
    """
    layout, rest = mocks.layout, ensemble.residuals
    # If the MAP were Gaussian, this would be R's variance.
    guess = mocks.variance * (
        np.maximum(1 - mocks.correlation**4 / layout.observed_fraction, 0) + _LEAST_SHARE
    )
    residual = np.diag(guess)
    if not controlled:
        scatter = np.diag(mocks.variance)
        if mocks.gaussian:
            scatter = residual = shrunk_covariance(rest, mocks.variance, layout.bins)
        return layout.model(ensemble, scatter, residual / len(mocks))

    bands, response = slice(layout.bands), np.hstack([ensemble.by_band, ensemble.response])
    cosmic = (ensemble.by_band * layout.cosmic_variance) @ ensemble.by_band.T
    if not mocks.own_power:
        residual = _shrunk_toward(rest[:, bands], cosmic[bands, bands] + residual, layout.bins)
    elif mocks.gaussian:
        residual = shrunk_covariance(rest[:, bands], guess, layout.bins)
    residual = with_parameters(residual, rest[:, : layout.size], response, fix_bandpowers)
    if layout.summaries:
        residual = _with_summaries(residual, rest, response, informative(layout, response))
    return layout.model(ensemble, cosmic + residual if mocks.own_power else residual, residual / len(mocks))


def with_parameters(
    of_bands: np.ndarray, samples: np.ndarray, response: np.ndarray, fix_bandpowers: bool
) -> np.ndarray:
    """The covariance of whole score vectors, `samples`, given that of their bands E.

    A parameter's score G can be nearly a combination of the E's, and pooling would spoil that cancellation.
    So the sample covariance is taken of G − A E, with A = H_pb H_bb⁻¹. That does not respond to the
    bandpowers, and the parameters' estimates depend on it alone.
    """
    (count, size), bands = samples.shape, len(of_bands)
    if size == bands:
        return of_bands
    explained = response[bands:size, :bands] @ balanced_inverse(response[:bands, :bands])
    explained = np.zeros_like(explained) if fix_bandpowers else explained
    sample = np.cov(samples[:, :bands], samples[:, bands:] - samples[:, :bands] @ explained.T, rowvar=False)
    # (n − 1)/(n − 3) makes it the posterior mean, so that pulls have unit variance.
    own = sample[bands:, bands:] * (count - 1) / max(count - 3, 1)
    # The cross term vanishes for an ideal score. Regressing on the sample keeps the whole positive definite.
    cross = sample[bands:, :bands] @ balanced_inverse(sample[:bands, :bands] + of_bands * 2 * bands / count)
    share = np.trace(np.linalg.pinv(own, rcond=0, hermitian=True) @ cross @ of_bands @ cross.T)
    return _joined(of_bands, cross @ of_bands / np.sqrt(max(share / 0.99, 1)), own, explained)


def _with_summaries(
    of_scores: np.ndarray, samples: np.ndarray, response: np.ndarray, scored: np.ndarray
) -> np.ndarray:
    """Extend the scores' Cov(R) to the summaries T, by way of u = T − B H⁻¹ S, with B their response.

    u responds to the bias and nuisance parameters alone, so it is what fixes them.
    """
    size, scores = len(of_scores), samples[:, : len(of_scores)]
    explained = np.where(scored, response[size:, :size], 0) @ balanced_inverse(square(response, scored))
    rest = samples[:, size:] - scores @ explained.T
    own, cross = unordered_covariance(rest), np.zeros_like(explained)
    cross[:, scored] = shrunk_cross(rest, own, scores[:, scored], of_scores[np.ix_(scored, scored)])
    return _joined(of_scores, cross, own + MODEL_ERROR**2 * np.eye(len(own)), explained)


def _joined(known: np.ndarray, cross: np.ndarray, own: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """Cov(x, u + explained x), from Cov(x) = `known`, Cov(u, x) = `cross` and Cov(u) = `own`."""
    basis = np.eye(len(known) + len(own))
    basis[len(known) :, : len(known)] = explained
    return basis @ np.block([[known, cross.T], [cross, own]]) @ basis.T


def _shrunk_toward(samples: np.ndarray, guess: np.ndarray, bins: int) -> np.ndarray:
    """`shrunk_covariance` for a target with correlations. Its symmetric root keeps the bins in place."""
    scale = np.sqrt(np.diag(guess))
    values, vectors = np.linalg.eigh(guess / np.outer(scale, scale))
    root = scale[:, None] * ((vectors * np.sqrt(values)) @ vectors.T)
    return root @ shrunk_covariance(np.linalg.solve(root, samples.T).T, np.ones(len(scale)), bins) @ root.T
