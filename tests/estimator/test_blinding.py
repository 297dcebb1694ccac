"""What a blinded result shows follows from the blinded estimates, and tells nothing more of the true ones."""

import json
from dataclasses import replace

import numpy as np
import pytest
from unevolve.estimator.compression import Samples
from unevolve.estimator.linearised import Linearised

from score_models import CoupledBins
from unevolve.config import config_from_dict
from unevolve.config.cosmology import DILATIONS
from unevolve.config.parameters import describe
from unevolve.cosmology.model import Cosmology
from unevolve.estimator import cosmology, tracers
from unevolve.estimator.blinding import Secret, blinded
from unevolve.estimator.result import cosmology_lines, plain
from unevolve.estimator.settings import EstimatorSettings, Prior

START, REDSHIFT = Cosmology(), 0.5
FREE = ("sigma8", "omega_m", "growth_rate", "f_nl")
TRUTH = {"sigma8": 0.9, "omega_m": 0.28, "growth_rate": 0.7, "f_nl": 60.0}
TRUTH |= {"bias": 2.0, "bias2": 0.6, "bias_phi_excess": 0.4} | dict.fromkeys(DILATIONS, 1.02)
CONFIG = {"cosmology": {"free": FREE}, "estimator": {"iterations": 0}, "parameters": {}}


@pytest.fixture(autouse=True)
def quick_sound_horizon(monkeypatch):
    monkeypatch.setattr(Cosmology, "sound_horizon", property(lambda own: 76 * own.omega_m**-0.23))


def settings_with(prior_width):
    settings = EstimatorSettings.of(config_from_dict({"box": {"size": 400.0, "mesh": 16}}))
    priors = tuple(Prior(name, TRUTH[name], prior_width) for name in TRUTH if "bias" in name)
    return replace(settings, free=FREE, fitted=priors, survey=True, redshift=REDSHIFT)


def distances(omega_m):
    own = Cosmology(omega_m)
    return np.array([own.hubble_distance(REDSHIFT), own.comoving_distance(REDSHIFT)]) / own.sound_horizon


def model_at(truth):
    """Its statistics are σ8, Ω_m, f_NL, each λ σ8ⁿ and the two distances, with the same noise always."""
    values = np.array(list(truth.values()))
    response = np.diag([truth["sigma8"] ** describe(name).order for name in truth])
    response[-2:, -2:] = np.diag(distances(truth["omega_m"]))
    steps = distances(truth["omega_m"] + 1e-5) - distances(truth["omega_m"] - 1e-5)
    response[-2:, 1] = values[-2:] * steps / 2e-5
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((400, 9)) @ (np.eye(9) + 0.2 * rng.standard_normal((9, 9)))
    noise *= [0.03, 0.01, 0.03, 20, 0.02, 0.1, 0.3, 0.4, 0.3]
    slopes = [np.tile(column, (8, 1)) for column in response.T]
    return Linearised(
        Samples(tuple(truth), values, np.zeros(9), noise, np.zeros((9, 9)), slopes, 400), np.eye(9)
    )


def result_at(truth, prior_width=1e4):
    """With the bandpowers of that cosmology, and one solve in the place of each variant."""
    settings, model = settings_with(prior_width), model_at(truth)
    both = cosmology.headline(settings, model, np.zeros(9))
    found = cosmology.headline(replace(settings, survey=False), model.only(np.arange(9) < 7), np.zeros(7))
    variant = {key: found[key] for key in ("parameters", "covariance", "marginalised")}
    found |= {"distances": both["distances"], "standard": variant, "by_k_max": [variant | {"k_max": 0.1}]}

    bins = CoupledBins(4)
    result = bins.noiseless(bins.layout.fiducial, count=20)[0]
    power = bins.average(Cosmology(truth["omega_m"], sigma8=truth["sigma8"]).rough_power(REDSHIFT))[:4]
    scale = power / result["fiducial"]
    powers = dict.fromkeys(("fiducial", "power", "error", "monte_carlo_error", "fisher_error"), scale)
    powers |= {"noise_bias": 1 / scale, "window": np.outer(scale, 1 / scale)}
    powers |= {"covariance": np.outer(scale, scale), "response": 1 / np.outer(scale, scale)}
    result |= {key: result[key] * factor for key, factor in powers.items()}
    result["joint"]["covariance"] *= np.outer(*[np.append(scale, 1)] * 2)
    fitted = {"bias": {"value": truth["bias"], "error": truth["bias"] / 50, "last_step": 0.0}}
    model = {"parameters": fitted, "prior_shares": {}, "chi2": 3.0, "summaries": 3, "halos": None}
    result |= {"cosmology": found, "tracer_model": model, "redshift": REDSHIFT}
    result["notes"] += tracers.prior_notes(result)
    result["warnings"] += cosmology.warnings(
        found | {"pivot": {name: -truth[name] * 30 for name in FREE}}, FREE
    )
    return plain(result | {"provenance": {"config": CONFIG}})


def leaves(content, path=""):
    if not isinstance(content, dict | list):
        return {path: content}
    items = content.items() if isinstance(content, dict) else enumerate(content)
    return {name: leaf for key, item in items for name, leaf in leaves(item, f"{path}.{key}").items()}


def shown(truth, secret):
    return blinded(result_at(truth), secret, START, START.rough_power(REDSHIFT))


def test_two_truths_whose_blinded_estimates_agree_show_the_same():
    first, second = Secret("one"), Secret("three")
    other = TRUTH | {name: TRUTH[name] + first.offset(name) - second.offset(name) for name in FREE}
    for name in ("bias", "bias2"):
        other[name] *= (TRUTH["sigma8"] / other["sigma8"]) ** describe(name).order
    shift = (first.stretch(START, REDSHIFT) - second.stretch(START, REDSHIFT)) * distances(START.omega_m)
    alphas = (1.02 * distances(TRUTH["omega_m"]) + shift) / distances(other["omega_m"])
    other |= dict(zip(DILATIONS, alphas, strict=True))
    assert abs(other["sigma8"] - TRUTH["sigma8"]) > 0.1 and abs(other["omega_m"] - TRUTH["omega_m"]) > 0.01

    results = shown(TRUTH, first), shown(other, second)
    assert cosmology_lines(results[0]) == cosmology_lines(results[1])
    assert "(blinded)" in json.dumps(results[0]["warnings"])
    one, two = map(leaves, results)
    assert one.keys() == two.keys()
    for path, value in one.items():
        tiny = 1e-3 if "prior" in path else 0  # these priors are too wide to add anything
        assert two[path] == (
            pytest.approx(value, rel=3e-3, abs=tiny) if isinstance(value, float) else value
        ), path


def test_without_offsets_all_that_is_derived_again_is_as_it_was():
    true = result_at(TRUTH, prior_width=0.1)
    again = blinded(true, Secret("one", 0.0), START, START.rough_power(REDSHIFT))
    assert again["notes"] == true["notes"] and "These priors" in true["notes"][-1]
    before, after = leaves(true["cosmology"]), leaves(again["cosmology"])
    after = {path: value for path, value in after.items() if isinstance(value, float)}
    assert after == pytest.approx({path: before[path] for path in after}, rel=1e-4, abs=1e-9)
    assert ".by_prior.bias.5" in after and ".distances.parameters.alpha_parallel.error" in after


def test_the_standard_statistics_are_not_widened_by_their_own_worse_fit():
    """Each of 20 statistics measures σ8 alike, so half of them give √2 times the error."""
    settings = replace(settings_with(1.0), free=("sigma8",), fitted=(), survey=False)
    noise = 0.1 * np.random.default_rng(0).standard_normal((2000, 20))
    samples = Samples(
        ("sigma8",), np.array([0.8]), np.zeros(20), noise, np.zeros((20, 20)), [np.ones((8, 20))], 2000
    )
    fit = {"scores": [0.0] * 2, "spectra": [0.3, -0.3] * 5, "field": [0.0] * 8, "reach": [0.2] * 18}
    fit["bins"] = {"k": [0.05, 0.15], "edges": [0, 0.1, 0.2]}
    found = cosmology.described(settings, Linearised(samples, np.eye(20)), fit)
    errors = [each["parameters"]["sigma8"]["error"] for each in (found["standard"], found)]
    assert errors[0] / errors[1] == pytest.approx(np.sqrt(2), rel=0.05)
    assert found["standard"]["inflation"] == found["inflation"] > 2
