"""The linear model of the statistics, and the one solve that turns it into an estimator."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular


@dataclass(frozen=True, eq=False)
class LinearModel:
    """x = mean + response (θ − fiducial) + noise, for statistics x and parameters θ.

    Attributes:
        statistics: The labels of x, and of the rows of every array.
        parameters: The labels of θ, and of the columns of `response`. There may be more or fewer of them.
        scatter: The covariance of one data set's x.
        doubt: The covariance of `mean`, which comes from a finite number of imperfect mocks.
    """

    statistics: tuple[str, ...]
    parameters: tuple[str, ...]
    fiducial: np.ndarray
    mean: np.ndarray
    response: np.ndarray
    scatter: np.ndarray
    doubt: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        """J, that of x − mean."""
        return self.scatter + self.doubt


class Constraint(NamedTuple):
    """A Gaussian prior: Σ coefficients[name] θ[name] = mean ± deviation."""

    coefficients: Mapping[str, float]
    mean: float
    deviation: float


@dataclass(frozen=True, eq=False)
class Estimator:
    """θ̂ = fiducial + offset + weights (x − mean). A parameter that is held has rows of zeros.

    Attributes:
        offset: What the priors add.
        root: Turns independent unit Gaussians into errors of θ̂.
        leftover: Turns (x − mean, 1) into the residuals of the fit, in units of their scatter.
        used: How many statistics have weight. The columns of `root` after that many are the priors'.
    """

    model: LinearModel
    weights: np.ndarray
    offset: np.ndarray
    root: np.ndarray
    leftover: np.ndarray
    used: int

    def __call__(self, statistics: np.ndarray) -> np.ndarray:
        return self.model.fiducial + self.offset + (statistics - self.model.mean) @ self.weights.T

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    @property
    def prior_covariance(self) -> np.ndarray:
        """The part of `covariance` that comes from the priors, and would not scatter between data sets."""
        return self.root[:, self.used :] @ self.root[:, self.used :].T

    def spread(self, covariance: np.ndarray) -> np.ndarray:
        """The standard deviations of θ̂ that statistics of this covariance cause."""
        return np.sqrt(np.maximum(np.sum(self.weights @ covariance * self.weights, 1), 0))

    def chi2(self, statistics: np.ndarray) -> float:
        """At the best fit. It has as many degrees of freedom as statistics and priors, less parameters."""
        return float(np.sum((self.leftover @ np.append(statistics - self.model.mean, 1)) ** 2))

    def mapped(self, matrix: np.ndarray) -> "Estimator":
        """The estimator of fiducial + matrix (θ − fiducial). Parameters beyond `matrix` stay as they are."""
        whole = block_diag(matrix, np.eye(len(self.offset) - len(matrix)))
        return replace(self, weights=whole @ self.weights, offset=whole @ self.offset, root=whole @ self.root)


def solve(
    model: LinearModel,
    priors: Sequence[Constraint] = (),
    held: Collection[str] = (),
    ignored: Collection[str] = (),
) -> Estimator:
    """Generalised least squares: θ̂ minimises rᵀ J⁻¹ r + Σ ((a·θ − μ) / σ)², with r = x − mean − H δθ.

    Each prior is one more measurement, so the covariance is (Hᵀ J⁻¹ H + Σ a aᵀ / σ²)⁻¹. With a square H and
    no priors, the weights are H⁻¹ whatever J is.

    Args:
        model: Gives the mean, the response H and the covariance J.
        priors: Each gives a, μ and σ. A parameter without one has a flat prior.
        held: Parameters that stay at the fiducial.
        ignored: Statistics that get no weight.
    """
    free = np.array([name not in held for name in model.parameters])
    used = np.array([name not in ignored for name in model.statistics])
    whiten = whitening(model.covariance[np.ix_(used, used)]) @ np.eye(len(used))[used]
    rows = np.reshape(
        [[p.coefficients.get(name, 0) / p.deviation for name in model.parameters] for p in priors],
        (len(priors), len(free)),
    )
    pulls = np.array([p.mean / p.deviation for p in priors]) - rows @ model.fiducial
    design, measured = np.vstack([whiten @ model.response, rows])[:, free], block_diag(whiten, pulls[:, None])
    basis, triangle = np.linalg.qr(design)
    root = np.zeros((len(free), len(design)))
    root[free] = solve_triangular(triangle, basis.T)
    gain = root @ measured
    leftover = measured - basis @ (basis.T @ measured)
    return Estimator(model, gain[:, :-1], gain[:, -1], root, leftover, len(whiten))


def whitening(covariance: np.ndarray) -> np.ndarray:
    """A matrix that turns a vector of this covariance into one of unit covariance."""
    scale = np.sqrt(np.diag(covariance))
    # The small addition keeps round-off from defeating the factorisation of a nearly singular matrix.
    correlation = covariance / np.outer(scale, scale) + 1e-12 * np.eye(len(scale))
    return solve_triangular(np.linalg.cholesky(correlation), np.diag(1 / scale), lower=True)


def balanced_inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a matrix whose diagonal spans many orders of magnitude."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scales = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    return np.linalg.inv(matrix / scales) / scales
