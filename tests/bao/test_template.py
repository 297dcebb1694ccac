"""The template fit, on spectra whose dilations are known."""

import numpy as np
import pytest
from scipy.special import eval_legendre, spherical_jn

from unevolve.bao.bins import Range
from unevolve.bao.posterior import ALPHA_APS, ALPHAS, Posterior
from unevolve.bao.result import TemplateFit
from unevolve.bao.template import Response, fit_response, likelihood, smooth_power
from unevolve.bao.window import ELLS, MU, PROJECTION, SEPARATIONS, Window
from unevolve.cosmology.power import PowerSpectrum

RANGE, RESPONSE = Range(0.02, 0.3, 0.06), Response(0.95, 0.0, 20.0, 35.0)
EDGES = np.linspace(0.01, 0.36, 71)
K = 0.75 * np.diff(EDGES**4) / np.diff(EDGES**3)


def wiggles(k):
    return 0.6 * (k / 0.1) ** 2 * spherical_jn(0, 105 * k) * np.exp(-((k / 0.13) ** 1.4)) * 2


def broadband(k, mu=0.0):
    return 2e4 * k / 0.02 / (1 + (k / 0.025) ** 2.2) * (1 + 0.4 * mu**2) ** 2 + 2000


SMOOTH = PowerSpectrum(K, broadband(K))


def box(side):
    angles = np.zeros((5, len(K)))
    angles[0] = 1
    modes = np.diff(EDGES**3) / (6 * np.pi**2) * side**3
    return Window(EDGES, K, modes, side**3, 1.0, np.zeros((len(ELLS), len(SEPARATIONS))), angles)


def spectrum(parallel=1.0, across=1.0, amplitude=1.0):
    """Multipoles by a quadrature of their own."""
    mu = (np.arange(200)[:, None] + 0.5) / 200
    true_k = K * np.sqrt(mu**2 / parallel**2 + (1 - mu**2) / across**2)
    kept = 0.95 * np.exp(-(K**2) * (20 * (1 - mu**2) + 35 * mu**2) / 2)
    power = broadband(K, mu) * (1 + amplitude * kept * wiggles(true_k))
    return np.array([(2 * ell + 1) * np.mean(power * eval_legendre(ell, mu), 0) for ell in ELLS])


def fit_of(power, side=3000.0, response=RESPONSE):
    return TemplateFit(box(side), power, response, wiggles, RANGE)


@pytest.mark.parametrize(("parallel", "across"), [(1.05, 0.96), (0.93, 1.0), (1.1, 1.08)])
def test_the_dilations_are_found_under_another_broadband_and_amplitude(parallel, across):
    tilt = (K / 0.1) ** 0.3 + 0.5 * K
    fit = fit_of(spectrum(parallel, across, 1.2) * tilt)
    expected = parallel, across, np.cbrt(parallel * across**2), parallel / across
    np.testing.assert_allclose(fit.posterior.moments()[0], expected, atol=1.5e-3)
    found = fit.bao(SMOOTH)
    assert found.amplitude.value == pytest.approx(1.2, abs=0.04) and found.detected
    assert found.chi2 < 0.1 * found.degrees_of_freedom


@pytest.mark.parametrize("side", [700.0, 2000.0])
def test_the_errors_cover_the_truth_for_weak_and_strong_bao(side, monkeypatch):
    monkeypatch.setattr("unevolve.bao.posterior._FINE", (161, 61))
    fit, rng = fit_of(spectrum(), side), np.random.default_rng(0)
    shapes = fit.template.whiten(fit.shapes(ALPHAS[:, None], ALPHA_APS))
    root, pulls = np.linalg.cholesky(fit.template.covariance), []
    for parallel, across in rng.uniform(0.95, 1.05, (150, 2)):
        power = spectrum(parallel, across, rng.normal(1, 0.15)).ravel() + root @ rng.normal(size=len(root))
        posterior = Posterior.of(likelihood(fit.template.whiten(power - fit.template.base), shapes).chi2)
        means, covariance = posterior.moments()
        pulls.append((means[:2] - [parallel, across]) / np.sqrt(np.diag(covariance)[:2]))
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(pulls), 0)), 1, atol=0.15)


def test_a_spectrum_without_wiggles_gives_no_detection_and_no_measurement():
    found = fit_of(spectrum(amplitude=0.0), 1500.0).bao(SMOOTH)
    assert not found.detected and found.alpha.error > 0.1


def test_the_smooth_power_follows_a_hexadecapole_that_curves_with_k():
    true = broadband(K, MU[:, None]) * np.exp(MU[:, None] ** 4 * (60 * (K - 0.15) ** 2 - 0.5))
    found = smooth_power(box(1000.0), PROJECTION @ true)
    np.testing.assert_allclose(found[:, K > 0.05], true[:, K > 0.05], rtol=0.05)


def test_pairs_of_mocks_give_the_response_and_their_shift_is_taken_off():
    raised, lowered = (spectrum(1.012, 1.003, sign) for sign in (1, -1))
    response = fit_response(box(1000.0), raised, lowered, wiggles, RANGE)
    np.testing.assert_allclose(response(K), RESPONSE(K), atol=0.02)
    means = fit_of(spectrum(1.012 * 0.97, 1.003 * 1.02), response=response).posterior.moments()[0]
    np.testing.assert_allclose(means[:2], [0.97, 1.02], atol=1e-3)


def test_moving_the_wiggles_moves_the_estimates_as_much():
    moved = fit_of(spectrum(1.02, 0.99)).dilated(0.03, -0.04)
    np.testing.assert_allclose(moved.posterior.moments()[0][:2], [1.05, 0.95], atol=1e-3)


def test_the_acoustic_peak_is_at_the_sound_horizon_over_alpha():
    alpha = 105 / 96
    found = fit_of(spectrum(alpha, alpha)).multipoles(matrices=False)
    without = fit_of(spectrum(amplitude=0.0)).multipoles(matrices=False)
    assert found.s[np.argmax((found.xi - without.xi)[0] * found.s**2)] == 96
