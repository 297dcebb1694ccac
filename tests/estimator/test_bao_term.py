"""The BAO as a term in the cosmology's likelihood, against textbook formulas and sums by brute force."""

from dataclasses import replace

import numpy as np
import pytest

from unevolve.bao.posterior import ALPHA_APS, ALPHAS
from unevolve.config import config_from_dict
from unevolve.config.parameters import DILATIONS
from unevolve.estimator.cosmology.bao_term import BaoTerm, Moments
from unevolve.estimator.cosmology.estimates import estimates, headline, warnings
from unevolve.estimator.cosmology.fit import BAO_SHIFT, fit_cosmology
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.settings import EstimatorSettings

BOX = EstimatorSettings.of(config_from_dict({"box": {"size": 100.0, "mesh": 8}}))
SURVEY = replace(BOX, survey=True, redshift=0.5)


def likelihood(chi2):
    """From −2 ln L as a function of α and α_AP."""
    surface = chi2(ALPHAS[:, None], ALPHA_APS) + np.zeros((len(ALPHAS), len(ALPHA_APS)))
    horizon = BOX.cosmology.sound_horizon
    return {
        "alpha": ALPHAS,
        "alpha_ap": ALPHA_APS,
        "chi2": surface,
        "sound_horizon": horizon,
        "significance": 5,
        "misfit": (100.0, 100),
    }


def ensemble_of(point, response, noise, templates=None):
    residuals = np.random.default_rng(0).standard_normal((400, len(noise))) @ noise.T
    derivatives = {name: np.tile(column, (8, 1)) for name, column in zip(point, response, strict=True)}
    count, zero = len(noise), np.zeros(len(noise))
    vector = tuple(("scores", i) for i in range(count))
    bands = np.zeros(0), np.zeros((count, 0))
    return Ensemble(
        vector, *bands, point, derivatives, zero, 10**6, residuals, np.diag(zero), templates or {}
    )


def test_a_box_measures_the_sound_horizon_and_a_survey_the_distances_over_it():
    """Aubourg et al. (2015) have r_d ∝ (Ω_m h²)^(−0.25351) in Mpc, at a fixed Ω_b h²."""
    start, flat = BOX.cosmology, likelihood(lambda a, b: 0)
    assert BaoTerm(BOX, flat).dilations({"omega_m": 1.1 * start.omega_m}) == pytest.approx(
        [1.1**0.25351], abs=0.002
    )
    z = np.linspace(0, 0.5, 501)
    old, new = (1 / np.hypot(np.sqrt(start.omega_m * (1 + z) ** 3), dark) for dark in np.sqrt(
        (1 - start.omega_m) * (1 + z) ** np.array([[0.0], [0.6]])
    ))  # fmt: skip
    along, across = 1.03 * new[-1] / old[-1], np.trapezoid(new) / np.trapezoid(old)
    found = BaoTerm(SURVEY, flat).dilations({"w0": -0.8, "alpha_parallel": 1.03})
    assert found == pytest.approx([np.cbrt(along * across**2), along / across], abs=5e-4)


def test_a_gaussian_likelihood_is_one_more_measurement():
    root, mean = np.array([[0.05, 0, 0], [0.02, 0.04, 0], [0.3, -0.2, 0.5]]), np.array([1.0, 1.0, 2.0])
    term = BaoTerm(SURVEY, likelihood(lambda a, b: ((a - 1.01) / 0.005) ** 2 + ((b - 0.99) / 0.02) ** 2))
    found = term.joined([*DILATIONS, "bias"], Moments.of(mean, root))
    rows = np.array([[1 / 3, 2 / 3, 0], [1, -1, 0]]) / [[0.005], [0.02]]
    covariance = np.linalg.inv(np.linalg.inv(root @ root.T) + rows.T @ rows)
    errors = np.sqrt(np.diag(covariance))
    assert (found.mean - mean - covariance @ rows.T @ [2, -0.5]) / errors == pytest.approx([0] * 3, abs=0.03)
    assert (found.covariance - covariance) / np.outer(errors, errors) == pytest.approx(0 * root, abs=0.03)
    moved = term.joined([*DILATIONS, "bias"], Moments.of(mean + root[:, 1], root))
    assert (moved.mean - found.mean - found.shifts[:, 1]) / errors == pytest.approx([0] * 3, abs=0.03)


def test_side_lobes_count_as_far_as_the_other_statistics_allow_them():
    def chi2(alpha, _):
        return -5 * np.cos(2 * np.pi * (alpha - 1.01) / 0.1)

    term, start = BaoTerm(BOX, likelihood(chi2)), BOX.cosmology.omega_m
    grid = start + np.linspace(-0.12, 0.12, 2001)
    slope = np.diff([term.dilations({"omega_m": start + step})[0] for step in (0.0, 0.02)]) / 0.02
    weights = np.exp(-(((grid - start) / 0.02) ** 2 + chi2(1 + slope * (grid - start), 1)) / 2)
    found = term.joined(["omega_m"], Moments.of(np.array([start]), np.array([[0.02]])))
    assert found.mean[0] == pytest.approx(np.average(grid, weights=weights), abs=3e-4)
    assert found.covariance[0, 0] == pytest.approx(np.cov(grid, aweights=weights, ddof=0), rel=0.05)


def test_wiggles_that_both_see_are_counted_once():
    """One statistic has the BAO's own noise and little more, and so must not tighten them."""
    settings, start = replace(BOX, free=("omega_m",)), BOX.cosmology.omega_m
    slope, error = 0.25 / start, 0.01
    point = {"omega_m": start, BAO_SHIFT: 0.0}
    ensemble = ensemble_of(point, [[slope, 1], [1, 0]], np.diag([1.1 * error, 0.1]), {BAO_SHIFT: 0.2})
    fit = {"scores": [0.0, 0.0], "bao": likelihood(lambda a, b: ((a - 1) / error) ** 2)}
    both, alone = (
        estimates(settings, fit_cosmology(settings, ensemble, each)).parameters["omega_m"].error
        for each in (fit, {"scores": fit["scores"]})
    )
    assert both == pytest.approx(error / slope, rel=0.05)
    assert alone == pytest.approx(1.1 * error / slope, rel=0.1)


def test_bao_that_disagree_with_the_rest_draw_a_warning():
    settings, start = replace(BOX, free=("omega_m",)), BOX.cosmology.omega_m
    ensemble = ensemble_of({"omega_m": start}, [[1, 1]], 0.01 * np.eye(2))

    def codes(alpha):
        fit = {"scores": [0.0, 0.0], "bao": likelihood(lambda a, b: ((a - alpha) / 0.005) ** 2 - 40)}
        return [each.code for each in warnings(headline(settings, ensemble, fit))]

    assert "bao_tension" not in codes(1.01) and "bao_tension" in codes(1.05)


def test_calibrated_errors_are_widened_only_by_a_significant_misfit():
    settings = replace(BOX, free=("omega_m",))
    ensemble = ensemble_of({"omega_m": 0.3}, [np.ones(16)], 0.01 * np.eye(16))

    def inflations(chi2):
        fit = {"scores": 0.01 * np.sqrt(chi2 / 16) * (-1.0) ** np.arange(16)}
        return [fit_cosmology(replace(settings, calibrated=c), ensemble, fit).inflation for c in (None, True)]

    assert inflations(25) == [pytest.approx(np.sqrt(25 / 15), rel=0.1), 1]
    conservative, calibrated = inflations(300)
    assert 0.95 * conservative < calibrated < conservative
