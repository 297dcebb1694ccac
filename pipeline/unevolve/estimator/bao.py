"""Fits the dilation α and the amplitude of the baryon acoustic oscillations (BAO) to bandpowers.

The model is P(k) = P_nw(k) [B(k) + A (O(k/α) − 1)], with O the template over its no-wiggle version P_nw and B
a free polynomial. The bandpowers are linear ones, so there is no damping term.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unevolve.estimator.likelihood import BandpowerLikelihood, Spectrum

ALPHAS = np.linspace(0.8, 1.2, 401)
BROADBAND_TERMS = 4
#: Below this significance, in σ, there is no peak to locate.
DETECTION = 2.0
_LEAST_WIGGLE = 1e-3


def broadband(k: np.ndarray, smooth: Spectrum) -> np.ndarray:
    """The smooth spectra that the fit is free to add, one in each row."""
    return np.polynomial.legendre.legvander(2 * k / k.max() - 1, BROADBAND_TERMS - 1).T * smooth(k)


def wiggles(k: np.ndarray, template: Spectrum, smooth: Spectrum, alphas: np.ndarray) -> np.ndarray:
    """The oscillating part of the power, with one row for each dilation."""
    shifted = k / alphas[:, None]
    return (template(shifted) / smooth(shifted) - 1) * smooth(k)


def fit_bao(
    result: Mapping[str, Any], template: Spectrum, smooth: Spectrum, k_max: float = 0.4
) -> dict[str, Any] | None:
    """The best fit to the bandpowers of a result; None if they are too few or the template has no BAO."""
    used = np.array(result["k"]) <= k_max
    if used.sum() < BROADBAND_TERMS + 4 or not np.any(result["window"]):
        return None
    likelihood = BandpowerLikelihood(result, k_max=k_max)
    k = likelihood.k_needed
    if np.abs(template(k) / smooth(k) - 1).max() < _LEAST_WIGGLE:
        return None
    free, data = likelihood._least_squares(broadband(k, smooth))
    # A few dilations at a time, since each is evaluated at every quadrature node of every bin.
    batches = (wiggles(k, template, smooth, alphas) for alphas in np.array_split(ALPHAS, 40))
    shapes = np.hstack([likelihood._least_squares(batch)[0] for batch in batches])
    basis = np.linalg.qr(free)[0]
    rest, patterns = data - basis @ (basis.T @ data), shapes - basis @ (basis.T @ shapes)
    information = (patterns**2).sum(0)
    amplitudes = np.maximum(rest @ patterns / information, 0)
    gain = amplitudes**2 * information
    best = int(gain.argmax()) if gain.any() else len(ALPHAS) // 2

    # The error is half the span within Δχ² = 1 of the best fit, if that closes inside the range of α.
    inside = np.flatnonzero(gain > gain[best] - 1)
    found = gain[best] > DETECTION**2 and inside[0] > 0 and inside[-1] < len(ALPHAS) - 1
    error = None
    if found:
        depth, (low, high) = gain[best] - gain, inside[[0, -1]]
        ends = [np.interp(1, depth[[i, i + out]], ALPHAS[[i, i + out]]) for i, out in ((low, -1), (high, 1))]
        error = (ends[1] - ends[0]) / 2
    terms = np.linalg.lstsq(free, data - amplitudes[best] * shapes[:, best], rcond=None)[0]
    fine = np.linspace(k[0], k[-1], 200)
    smooth_part = terms @ broadband(fine, smooth)
    return {
        "alpha": {"value": ALPHAS[best] if found else None, "error": error},
        "amplitude": {"value": amplitudes[best], "error": information[best] ** -0.5},
        "significance": np.sqrt(gain[best]),
        "chi2": rest @ rest - gain[best],
        "degrees_of_freedom": len(rest) - BROADBAND_TERMS - 2,
        "k_max": likelihood.k[-1],
        "profile": {"alpha": ALPHAS[::4], "delta_chi2": (gain[best] - gain)[::4]},
        "model": {
            "k": fine,
            "power": smooth_part + amplitudes[best] * wiggles(fine, template, smooth, ALPHAS[[best]])[0],
        },
    }
