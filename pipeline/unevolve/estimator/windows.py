"""The three choices of M in Θ̂ = Θ + M (E − b). They hold the same information."""

import numpy as np
from scipy.linalg import solve_triangular

#: A window is normalised by its sum only if that is at least this share of its central value.
_LEAST_SUM = 0.25


def window_weights(
    kind: str, response: np.ndarray, covariance: np.ndarray, fiducial: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """M for scores of this response and covariance, and which windows peak at 1 instead of summing to 1."""
    if kind == "deconvolved":
        return balanced_inverse(response), np.zeros(len(response), bool)
    weights = (
        np.eye(len(response))
        if kind == "minimum_variance"
        else decorrelating(response * fiducial, covariance)
    )
    window = weights @ response
    total, centre = window.sum(1), np.diag(window)
    fallback = total * np.sign(centre) < _LEAST_SUM * np.abs(centre)
    return weights / np.where(fallback, centre, total)[:, None], fallback


def decorrelating(response: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Weights that give unit covariance and the window F^½, with F = Hᵀ J⁻¹ H, for a square H."""
    whiten = whitening(covariance)
    left, _, right = np.linalg.svd(whiten @ response)
    return right.T @ left.T @ whiten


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
