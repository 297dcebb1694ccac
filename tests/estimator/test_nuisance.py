"""Priors and the tracer model, on scores whose distribution is known."""

import numpy as np
import pytest

from score_models import CoupledBins, smooth_power
from unevolve.config import config_from_dict
from unevolve.estimator.likelihood import BandpowerLikelihood
from unevolve.estimator.linear import build_estimator, with_priors
from unevolve.estimator.moments import Moments, score_moments
from unevolve.estimator.nuisance import amplitude_weights, corrected_scores, fit_tracer_model
from unevolve.estimator.refit import next_values


def estimator_with(name, information):
    model = CoupledBins(8, catch_all=False)
    model.with_parameters({name: model.layout.bandpowers * model.layout.k}, information, information)
    moments = Moments(model.bias, model.response, 0 * model.response)
    return model, build_estimator(model.layout, model.response, moments, "deconvolved")


@pytest.mark.parametrize("information", [30.0, 0.0])
def test_a_prior_gives_the_dense_posterior_even_for_a_degenerate_parameter(information):
    model, plain = estimator_with("bias2", information)
    assert bool(plain.degenerate) == (not information)
    estimator = with_priors(plain, {"bias2": (1.3, 0.2)})
    scores = model.bias + model.response @ (0.05 * model.layout.fiducial)
    prior = np.diag([0] * 8 + [0.2**-2])
    covariance = np.linalg.inv(model.response + prior)
    expected = model.layout.fiducial + covariance @ (scores - model.bias + prior @ np.full(9, 0.3))
    np.testing.assert_allclose(estimator(scores), expected, rtol=1e-6)
    np.testing.assert_allclose(np.diag(estimator.covariance), np.diag(covariance), rtol=1e-6)
    assert not estimator.degenerate


def test_iteration_keeps_a_parameter_in_its_range():
    model, estimator = estimator_with("omega_m", 30.0)
    vague = build_estimator(
        model.layout, model.response, Moments(model.bias, 2e3 * model.response, 0), "deconvolved"
    )
    assert next_values(vague, np.append(np.ones(8), -10))["omega_m"] == pytest.approx(0.5, abs=0.05)
    assert next_values(estimator, np.append(np.ones(8), -10))["omega_m"] == pytest.approx(0.07)
    assert next_values(estimator, np.append(np.ones(8), 0.4))["omega_m"] == 0.4


def test_errors_cover_when_the_tracer_model_is_drawn_from_its_priors():
    rng, model = np.random.default_rng(1), CoupledBins(10, coupling=0.1)
    layout, names = model.layout, ["bias", "bias2", "stochasticity"]
    keys = {
        "box": {"size": 375.0, "mesh": 64},
        "data": {"number_density": 1e-3},
        "parameters": {"fit": names},
    }
    config, values = config_from_dict(keys), {"bias": 2.0, "bias2": 0.0, "stochasticity": 1.0}
    as_power = np.c_[
        layout.bandpowers * (1 - 0.2 * layout.k), layout.bandpowers * layout.k, 300 + 0 * layout.k
    ]
    effect = np.c_[model.response, model.response @ as_power]
    slopes = np.c_[0.1 * rng.standard_normal((5, 11)) / layout.bandpowers, 0.1 * rng.standard_normal((5, 3))]
    rows = [
        {"column": c, "change": effect[:, c], "summaries": slopes[:, c], "injected": 1} for c in range(14)
    ]

    def draw(count, spread):
        metas = model.draw(rng, count)
        for meta in metas:
            step = spread * np.array([0.2, 2.0, 0.5]) * rng.standard_normal(3)
            meta["scores"] = meta["scores"] + effect[:, 11:] @ step
            meta["summaries"] = slopes @ np.append(meta["realised"] - layout.bandpowers, step)
            meta["summaries"] += 0.02 * rng.standard_normal(5)
        return metas

    mocks, trials = draw(200, 0), draw(600, 1)
    moments = score_moments(model.mocks(rng, 200), model.response)
    plain = build_estimator(layout, model.response, moments, "deconvolved")
    fit = fit_tracer_model(config, values, plain, trials[0], mocks, rows)

    def chi2(estimator, correction):
        covariance, true = estimator.covariance[:10, :10], layout.bandpowers[:10]
        found = np.array([estimator(corrected_scores(correction, trial))[:10] for trial in trials])
        misses = found - np.outer(found @ amplitude_weights(true, covariance), true)
        return np.mean(np.sum(misses * np.linalg.solve(covariance, misses.T).T, 1)) / 9

    marginalised = build_estimator(layout, model.response, fit.moments, "deconvolved")
    assert chi2(marginalised, fit.correction()) == pytest.approx(1, abs=0.1)
    assert chi2(plain, None) > 10


@pytest.mark.parametrize("kind", ["gaussian", "inverse_wishart"])
def test_a_free_amplitude_is_marginalised(kind):
    model = CoupledBins(10)
    result = model.noiseless(model.layout.fiducial)[0]
    fixed, free = (BandpowerLikelihood(result | {"amplitude": {"free": f}}, kind) for f in (False, True))
    assert fixed.log_likelihood(lambda k: 1.3 * smooth_power(k)) < -50
    assert free.log_likelihood(lambda k: 1.3 * smooth_power(k)) == pytest.approx(0, abs=0.01)

    def tilted(scale):
        return lambda k: scale * smooth_power(k) * (k / 0.2) ** 0.05

    scales = np.exp(np.linspace(-0.2, 0.2, 401))
    direct, norm = (
        np.exp([fixed.log_likelihood(power(a)) for a in scales]).sum()
        for power in (tilted, lambda a: lambda k: a * smooth_power(k))
    )
    assert free.log_likelihood(tilted(0.4)) == pytest.approx(np.log(direct / norm), abs=0.01)
