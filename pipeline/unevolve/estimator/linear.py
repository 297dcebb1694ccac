"""The estimator itself: a linear map from scores to bandpowers and parameters, with its covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from unevolve.config.parameters import describe
from unevolve.estimator.ensemble import Layout
from unevolve.estimator.moments import Moments
from unevolve.estimator.windows import balanced_inverse, window_weights

#: A combination of parameters is degenerate if marginalising leaves less than this share of its response.
DEGENERATE = 0.01
#: A parameter has no effect if its response times its derivative step squared is below this.
_NO_EFFECT = 1e-8


@dataclass(frozen=True, eq=False)
class Estimator:
    """Estimates are in the order of the score vector. What is held fixed has a row of zeros in `weights`."""

    layout: Layout
    response: np.ndarray
    moments: Moments
    #: M.
    weights: np.ndarray
    #: W = M H, for the bins. Everything else is deconvolved, and leaks into nothing.
    window: np.ndarray
    #: The bins whose window is normalised by its peak.
    fallback: np.ndarray
    degenerate: tuple[str, ...]
    #: What the priors add to the estimates, and to their covariance.
    offset: np.ndarray | float = 0.0
    prior_covariance: np.ndarray | float = 0.0

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.layout.fiducial + self.offset + (scores - self.moments.bias) @ self.weights.T

    def propagate(self, covariance: np.ndarray) -> np.ndarray:
        """The estimates' covariance, for scores of this covariance."""
        product = self.weights @ covariance @ self.weights.T
        return (product + product.T) / 2

    @property
    def covariance(self) -> np.ndarray:
        return self.propagate(self.moments.covariance) + self.prior_covariance


def build_estimator(
    layout: Layout, response: np.ndarray, moments: Moments, window: str, fix_bandpowers: bool = False
) -> Estimator:
    """The catch-all bin and the parameters are marginalised before the window is chosen."""
    free_bands = np.arange(0 if fix_bandpowers else layout.bands)
    constrained = _constrained(layout, response, free_bands)
    free = np.concatenate([free_bands, constrained])
    weights = np.zeros_like(response)
    weights[np.ix_(free, free)] = balanced_inverse(response[np.ix_(free, free)])

    bins = layout.bins
    matrix, fallback = np.eye(bins) * (not fix_bandpowers), np.zeros(bins, bool)
    if not fix_bandpowers and window != "deconvolved":
        # The inverse of a block of the inverse is the Schur complement: H once the rest is marginalised.
        marginal = balanced_inverse(weights[:bins, :bins])
        projection = marginal @ weights[:bins]
        covariance = projection @ moments.covariance @ projection.T
        chosen, fallback = window_weights(window, marginal, covariance, layout.bandpowers[:bins])
        weights[:bins], matrix = chosen @ projection, chosen @ marginal
    degenerate = [name for i, name in enumerate(layout.parameters, layout.bands) if i not in constrained]
    return Estimator(layout, response, moments, weights, matrix, fallback, tuple(degenerate))


def with_priors(estimator: Estimator, priors: Mapping[str, tuple[float, float]]) -> Estimator:
    """Each prior is one more measurement of its parameter, with a mean and a standard deviation."""
    layout = estimator.layout
    for name in sorted(
        priors.keys() & set(layout.parameters), key=lambda n: (n not in estimator.degenerate, n)
    ):
        i, (mean, deviation) = layout.labels.index(name), priors[name]
        unit = np.eye(layout.size)[i]
        if name in estimator.degenerate:  # held until now, so all else follows it
            gain = unit - estimator.weights @ estimator.response[:, i]
        else:
            gain = estimator.covariance[i] / (estimator.covariance[i, i] + deviation**2)
        kept = np.eye(layout.size) - np.outer(gain, unit)
        estimator = replace(
            estimator,
            weights=kept @ estimator.weights,
            offset=kept @ (estimator.offset + 0 * unit) + gain * (mean - layout.fiducial[i]),
            prior_covariance=kept @ (estimator.prior_covariance + 0 * kept) @ kept.T
            + deviation**2 * np.outer(gain, gain),
            degenerate=tuple(other for other in estimator.degenerate if other != name),
        )
    return estimator


def _constrained(layout: Layout, response: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """The places of the parameters that the scores can tell from each other and from the free `bands`."""
    steps = np.array([describe(name).step for name in layout.parameters])
    kept = layout.bands + np.flatnonzero(np.abs(np.diag(response)[layout.bands :]) * steps**2 > _NO_EFFECT)
    while kept.size:
        inverse = balanced_inverse(response[np.ix_(bands, bands)])
        own = response[np.ix_(kept, kept)]
        marginal = own - response[np.ix_(kept, bands)] @ inverse @ response[np.ix_(bands, kept)]
        scale = np.sqrt(np.abs(np.diag(own)))
        _, strengths, directions = np.linalg.svd(marginal / np.outer(scale, scale))
        share = (directions[strengths < DEGENERATE] ** 2).sum(0)
        if not share.any():
            break
        kept = kept[share < 0.05 * share.max()]
    return kept
