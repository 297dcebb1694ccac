import copy
import json

import numpy as np
import pytest

from score_models import CoupledBins, validate, wiggly_power


def analysed(model, seed, *settings, mocks=64, trials=300):
    rng = np.random.default_rng(seed)
    truth = np.append(model.average(wiggly_power), np.full(len(model.values), 1.1))
    return model.assemble(model.bias, model.draw(rng, mocks), *settings)[0], model.draw(rng, trials, truth)


@pytest.fixture(scope="module")
def model():
    return CoupledBins(coupling=0.15, correlation=0.1, excess=1.3)


@pytest.mark.parametrize("window", ["deconvolved", "minimum_variance", "decorrelated"])
def test_an_honest_estimator_passes(model, window):
    found = validate(*analysed(model, 1, f"estimator.window={window}"), [], 2)
    assert np.shape(found["pulls"]) == (300, 20)
    assert found["bandpowers"]["rms"] == pytest.approx(1, abs=0.05)
    assert found["bandpowers"]["chi2_per_bin"] == pytest.approx(1, abs=0.1)
    assert (found["warnings"], found["k_trusted"]) == ([], None)
    json.dumps(found, allow_nan=False)


def test_mean_pulls_scatter_as_much_as_is_allowed_for(model):
    found = [validate(*analysed(model, seed, mocks=16, trials=50), [], 2) for seed in range(40)]
    assert np.std([np.divide(f["mean_pull"], f["mean_pull_error"]) for f in found]) == pytest.approx(
        1, abs=0.1
    )


def test_a_wrong_bias_or_covariance_is_caught(model):
    honest, trials = analysed(model, 1)
    result = copy.deepcopy(honest)
    result["joint"]["noise_bias"][10] *= 1.02
    assert "at k = 0.21" in validate(result, trials, [], 2)["warnings"][0]
    result = copy.deepcopy(honest)
    result["joint"]["covariance"] = 0.7 * np.array(result["joint"]["covariance"])
    assert "times the quoted errors" in validate(result, trials, [], 2)["warnings"][0]


def test_trust_ends_at_the_first_bin_that_resolution_may_move(model):
    result, trials = analysed(model, 1, trials=8)
    shift = np.zeros(21)
    shift[[5, 12, 15]] = np.array(result["error"])[[5, 12, 15]] * [0.2, -0.29, 0.6]
    pairs = [(trial, trial | {"scores": trial["scores"] + model.response @ shift}) for trial in trials]
    found = validate(result, trials, pairs, 2)
    assert found["resolution"]["shift"] == pytest.approx(shift[:20] / result["error"], abs=1e-9)
    assert found["k_trusted"] == pytest.approx(0.24)
    assert found["trust"] == ["trusted"] * 12 + ["undetermined"] * 3 + ["untrusted"] * 5
    assert validate(result, trials, pairs[:1], 2)["k_trusted"] == pytest.approx(0.1)


def test_parameters_have_pulls_unless_they_are_degenerate():
    model = CoupledBins()
    slopes = {"bias": np.zeros(21), "bias2": 0.1 * model.layout.bandpowers}
    model.with_parameters(slopes, np.diag([0, 1000]), np.diag([0, 1500]))
    for fixed in ("false", "true"):
        result, trials = analysed(
            model, 2, 'parameters.estimate=["bias"]', f"parameters.fix_bandpowers={fixed}", mocks=400
        )
        if fixed == "true":
            trials = model.draw(np.random.default_rng(3), 300, model.layout.fiducial + 0.1 * np.eye(23)[22])
        found = validate(result, trials, [], 2)
        assert list(found["parameter_pulls"]) == ["bias2"]
        assert found["parameters"]["bias2"]["rms"] == pytest.approx(1, abs=0.12)
        assert (found["bandpowers"] is None) == (fixed == "true")
        assert found["warnings"] == []
