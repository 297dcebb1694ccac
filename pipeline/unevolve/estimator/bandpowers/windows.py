"""The windows W through which bandpowers can be quoted. All three hold the same information."""

import numpy as np

from unevolve.estimator.linear import whitening

#: A window is normalised by its sum only if that is at least this share of its central value. A choice.
_LEAST_SUM = 0.25


def window_of(
    kind: str, response: np.ndarray, root: np.ndarray, fiducial: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """W, whose rows sum to 1; and which rows peak at 1 instead, as they sum to almost nothing.

    Args:
        kind: "minimum_variance" gives the rows of H, and "decorrelated" those of F^½.
        response: H of the bins, with all else marginalised.
        root: Of the deconvolved bandpowers' covariance, which is root rootᵀ = F⁻¹.
        fiducial: The bandpowers in whose units the root of F is taken.
    """
    window = response
    if kind == "decorrelated":
        of_scores = response @ root  # whose covariance is far better conditioned
        window = decorrelating(response * fiducial, of_scores @ of_scores.T) @ response
    total, centre = window.sum(1), np.diag(window)
    fallback = total * np.sign(centre) < _LEAST_SUM * np.abs(centre)
    return window / np.where(fallback, centre, total)[:, None], fallback


def decorrelating(response: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Weights that give unit covariance and the window F^½, with F = Hᵀ J⁻¹ H, for a square H."""
    whiten = whitening(covariance)
    left, _, right = np.linalg.svd(whiten @ response)
    return right.T @ left.T @ whiten
