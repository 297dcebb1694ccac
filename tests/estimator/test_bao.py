from functools import partial

import numpy as np
import pytest

from score_models import CoupledBins, fit_bao, smooth_power, validate, wiggly_power


def box_of(side, bins=40):
    return CoupledBins(bins=bins, coupling=0.15, correlation=0.1, side=side)


def alphas(model, truths, seed=1):
    """The fit to one noisy box for each true α."""
    rng, (result, _) = np.random.default_rng(seed), model.noiseless(model.layout.fiducial, count=2000)
    for alpha in truths:
        (trial,) = model.draw(rng, 1, model.average(partial(wiggly_power, alpha=alpha)))
        power = result["joint"]["fiducial"] + np.dot(result["joint"]["weights"], trial["scores"] - model.bias)
        yield fit_bao(result | {"power": power[:-1]}, wiggly_power, smooth_power)


def test_a_dilation_is_found_under_a_tilt():
    model = box_of(750.0)
    truth = model.average(lambda k: wiggly_power(k, 1.04, 0.9) + smooth_power(k) * (0.05 - 0.2 * k))
    fit = fit_bao(model.noiseless(truth, "estimator.window=decorrelated")[0], wiggly_power, smooth_power)
    assert fit["alpha"]["best_fit"] == pytest.approx(1.04)
    assert fit["alpha"]["value"] == pytest.approx(1.04, abs=0.2 * fit["alpha"]["error"])
    assert fit["amplitude"]["value"] == pytest.approx(0.9, abs=0.01)
    assert fit["chi2"] == pytest.approx(0, abs=0.01)


def test_strong_wiggles_have_errors_that_are_their_scatter():
    fits = list(alphas(box_of(1000.0), [0.98] * 200))
    pulls = [
        [(f[n]["value"] - v) / f[n]["error"] for n, v in (("alpha", 0.98), ("amplitude", 1))] for f in fits
    ]
    assert np.std(pulls, 0) == pytest.approx(1, abs=0.13)
    assert np.mean(pulls, 0) == pytest.approx(0, abs=0.25)


@pytest.mark.slow
def test_weak_wiggles_have_intervals_that_cover():
    truths = np.random.default_rng(2).uniform(0.8, 1.2, 400)
    found = [fit["alpha"] for fit in alphas(box_of(375.0, bins=20), truths)]
    pulls = [(alpha["value"] - truth) / alpha["error"] for alpha, truth in zip(found, truths, strict=True)]
    assert np.std(pulls) == pytest.approx(1, abs=0.12)
    for level in (68, 95):
        low, high = np.transpose([alpha[f"interval_{level}"] for alpha in found])
        assert np.mean((low < truths) & (truths < high)) == pytest.approx(level / 100, abs=0.055)


def test_data_without_wiggles_give_a_wide_interval():
    model = box_of(750.0)
    result, _ = model.noiseless(model.layout.fiducial)
    alpha = fit_bao(result, wiggly_power, smooth_power)["alpha"]
    assert alpha["error"] > 0.1 and np.ptp(alpha["interval_95"]) > 0.35
    assert fit_bao(result, smooth_power, smooth_power) is None


@pytest.mark.parametrize("understated", [False, True])
def test_validation_notices_an_error_on_alpha_that_is_too_small(understated):
    model = box_of(1000.0)
    truth = model.average(partial(wiggly_power, alpha=1.03))
    result, _ = model.noiseless(truth, count=2000)
    result["covariance"] = np.array(result["covariance"]) / (4 if understated else 1)
    found = validate(
        result, model.draw(np.random.default_rng(3), 100, truth), [], 2, (wiggly_power, smooth_power)
    )
    assert found["alpha"]["truth"] == pytest.approx(1.03)
    assert any("BAO scale" in warning for warning in found["warnings"]) == understated
