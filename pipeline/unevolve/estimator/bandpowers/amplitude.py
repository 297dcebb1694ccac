"""The bandpowers' amplitude, which the bias and nuisance parameters λ of `parameters.fit` leave free."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from unevolve.config.parameters import kind_of
from unevolve.estimator.layout import Layout
from unevolve.estimator.linear import Constraint, Estimator, LinearModel, balanced_inverse
from unevolve.store.schemas import Fit

#: With the amplitude free, the linear bias still bends the spectrum. It may be off by this share, which is
#: how far σ8 is taken to be from the fiducial's. A choice.
_BIAS_RANGE = 0.1


@dataclass(frozen=True, eq=False)
class Amplitude:
    """The overall amplitude of the bandpowers, A = weights · δθ, which a higher linear bias mimics.

    Attributes:
        weights: For each parameter; zero but for the bins.
        flat: The δθ of A = 1: the fiducial bandpowers.
        by_statistic: The A that a change of the statistics looks like while λ is held.
        mimicked: The A that a unit of each λ looks like; zero for other parameters.
        biases: The fiducial of each linear bias among λ; zero for other parameters.
    """

    weights: np.ndarray
    flat: np.ndarray
    by_statistic: np.ndarray
    mimicked: np.ndarray
    biases: np.ndarray

    @classmethod
    def of(cls, layout: Layout, known: Estimator) -> "Amplitude":
        """`known` is the deconvolved estimator that holds λ."""
        model, bins = known.model, slice(layout.bins)
        place, weights = np.arange(len(model.parameters)), np.zeros(len(model.parameters))
        weights[bins] = amplitude_weights(layout.bandpowers[bins], known.covariance[bins, bins])
        fitted, linear = place >= layout.size, np.array([kind_of(n) == "bias" for n in model.parameters])
        flat, biases = (np.where(own, model.fiducial, 0) for own in (place < layout.bands, fitted & linear))
        by_statistic = weights @ known.weights
        return cls(weights, flat, by_statistic, np.where(fitted, by_statistic @ model.response, 0), biases)

    def relative_bias(self, difference: np.ndarray) -> float:
        """The ratio of two samples' linear biases, from the `difference` of their statistics: A ∝ b²."""
        return float(np.sqrt(max(1 + 2 * self.by_statistic @ difference / (self.mimicked @ self.biases), 0)))

    def freed(self, model: LinearModel) -> LinearModel:
        """The model in which λ changes only the spectrum's shape, so that errors leave the amplitude out."""
        return replace(model, response=model.response - np.outer(model.response @ self.flat, self.mimicked))

    def bias_priors(self, model: LinearModel) -> dict[str, Constraint]:
        """Each linear bias is within `_BIAS_RANGE` of the value that explains the A left by other λ."""
        priors, left = {}, self.weights - np.where(self.biases, 0, self.mimicked)
        for i in np.flatnonzero(self.biases):
            row = np.eye(len(self.flat))[i] - self.biases[i] * left / (self.mimicked @ self.biases)
            coefficients = dict(zip(model.parameters, row, strict=True))
            width = _BIAS_RANGE * self.biases[i]
            priors[model.parameters[i]] = Constraint(coefficients, row @ model.fiducial, width)
        return priors

    def levelled(self, estimator: Estimator) -> Estimator:
        """With A = 0 in every estimate. A's own variance stays, so that the covariance can be inverted."""
        level = estimator.mapped(np.eye(len(self.flat)) - np.outer(self.flat, self.weights))
        return replace(level, root=estimator.root)

    def raised(self, estimator: Estimator, measured: np.ndarray) -> Estimator:
        """A levelled estimator, brought to the amplitude of the bandpowers `measured[0]`.

        The other rows of `measured` are the independent parts of their error, which joins the estimate's.
        """
        level, *errors = measured @ self.weights[: measured.shape[1]]
        bands = self.flat != 0
        scaled = estimator.mapped(np.diag(np.where(bands, level, 1)))
        # In proportion to the model, as a fit to errors that followed the noisy estimate would come out low.
        error = np.append(measured[0] / level, self.flat[measured.shape[1] :]) * np.linalg.norm(errors)
        return replace(scaled, offset=scaled.offset + (level - 1) * self.flat, root=np.c_[scaled.root, error])


def amplitude_weights(bandpowers: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The best linear estimate of A in power = A Θ: C⁻¹Θ / ΘᵀC⁻¹Θ, for `bandpowers` Θ and `covariance` C."""
    weights = balanced_inverse(covariance) @ bandpowers
    return weights / (weights @ bandpowers)


def corrected_scores(correction: Mapping[str, np.ndarray] | None, fit: Fit) -> np.ndarray:
    """by_score S + by_summary T + offset: what a result's `joint.weights` act on.

    Args:
        correction: `tracer_model.correction` of the result, if it has one.
        fit: Holds the scores S and the summaries T.
    """
    if correction is None:
        return np.array(fit["scores"], float)
    shift = np.dot(correction["by_summary"], fit["blocks"]["tracer_summaries"]) + correction["offset"]
    return np.dot(correction["by_score"], fit["scores"]) + shift
