"""Fits the dilation α and the amplitude of the baryon acoustic oscillations (BAO) to bandpowers.

The model is P(k) = P_nw(k) [B(k) + A (O(k/α) − 1)], with O the template over its no-wiggle version P_nw and B
a free polynomial. The bandpowers are linear ones, so there is no damping term.

α is quoted as its posterior mean and standard deviation. Linear theory fixes A against the broadband, and a
prior says so: with A free, noise that happens to look like strong wiggles would narrow its own interval.
"""

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from unevolve.estimator.likelihood import BandpowerLikelihood, Spectrum
from unevolve.results.cosmology import Estimate
from unevolve.results.distances import Alpha, Bao
from unevolve.results.run import Result

#: The range of α's flat prior, and the terms of B. These and the prior on A are choices.
ALPHAS = np.linspace(0.8, 1.2, 401)
BROADBAND_TERMS = 4
#: A over the broadband's level has a Gaussian prior of this width about 1, but for a share that is flat.
_AMPLITUDE_WIDTH, _FLAT_SHARE = 0.15, 0.02
_AMPLITUDES = np.linspace(0, 3, 301)
#: A template whose wiggles are below this has no BAO. Real ones reach about 0.07.
_LEAST_WIGGLE = 1e-3


def broadband(k: np.ndarray, smooth: Spectrum) -> np.ndarray:
    """The smooth spectra that the fit is free to add, one in each row."""
    return np.polynomial.legendre.legvander(2 * k / k.max() - 1, BROADBAND_TERMS - 1).T * smooth(k)


def wiggles(k: np.ndarray, template: Spectrum, smooth: Spectrum, alphas: np.ndarray) -> np.ndarray:
    """The oscillating part of the power, with one row for each dilation."""
    shifted = k / alphas[:, None]
    return (template(shifted) / smooth(shifted) - 1) * smooth(k)


def fit_bao(result: Result, template: Spectrum, smooth: Spectrum, k_max: float = 0.4) -> Bao | None:
    """The fit to the bandpowers of a result; None if they are too few or the template has no BAO.

    Args:
        template: The linear power with its BAO.
        smooth: The same without them, P_nw.
        k_max: Bins above this, in h/Mpc, are left out.
    """
    if np.sum(result.k <= k_max) < BROADBAND_TERMS + 4 or not result.has_bandpowers:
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
    level = max(free[:, 0] @ data / (free[:, 0] @ free[:, 0]), 0.1)
    log_posterior = _marginalised(level * rest @ patterns, level**2 * information)
    best = int(log_posterior.argmax())
    terms = np.linalg.lstsq(free, data - amplitudes[best] * shapes[:, best], rcond=None)[0]
    fine = np.linspace(k[0], k[-1], 200)
    power = (
        terms @ broadband(fine, smooth)
        + amplitudes[best] * wiggles(fine, template, smooth, ALPHAS[[best]])[0]
    )
    slope = patterns[:, len(ALPHAS) // 2 + 1] - patterns[:, len(ALPHAS) // 2]
    return Bao(
        alpha=moments(softmax(log_posterior)).replace(
            best_fit=ALPHAS[gain.argmax()] if gain.any() else None, weights=likelihood._rotation.T @ slope
        ),
        amplitude=Estimate(value=amplitudes[best], error=information[best] ** -0.5),
        significance=np.sqrt(gain[best]),
        chi2=rest @ rest - gain[best],
        degrees_of_freedom=len(rest) - BROADBAND_TERMS - 2,
        k_max=likelihood.k[-1],
        profile={"alpha": ALPHAS[::4], "delta_chi2": 2 * (log_posterior[best] - log_posterior)[::4]},
        model={"k": fine, "power": power},
    )


def _marginalised(overlap: np.ndarray, information: np.ndarray) -> np.ndarray:
    """ln of the likelihood of each α, averaged over the amplitude's prior."""
    prior = softmax(-0.5 * ((_AMPLITUDES - 1) / _AMPLITUDE_WIDTH) ** 2)
    prior = (1 - _FLAT_SHARE) * prior + _FLAT_SHARE / len(prior)
    log = np.outer(overlap, _AMPLITUDES) - np.outer(information, _AMPLITUDES**2) / 2
    return logsumexp(log, axis=1, b=prior)


def moments(posterior: np.ndarray) -> Alpha:
    mean, step = posterior @ ALPHAS, ALPHAS[1] - ALPHAS[0]
    below = np.cumsum(posterior) - posterior / 2
    return Alpha(
        value=mean,
        error=max(np.sqrt(posterior @ (ALPHAS - mean) ** 2), step / np.sqrt(12)),
        interval_68=np.interp(ndtr([-1, 1]), below, ALPHAS),
        interval_95=np.interp([0.025, 0.975], below, ALPHAS),
        best_fit=None,
    )
