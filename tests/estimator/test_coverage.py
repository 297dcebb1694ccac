import copy
import json
import re

import numpy as np
import pytest

from score_models import CoupledBins, validate, wiggly_power
from unevolve.report.validation import validation_text
from unevolve.results.validation import Validation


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


def test_the_detectable_bias_is_found_half_of_the_time_and_twice_it_always(model):
    """Each run has its own calibration, and so its own Monte Carlo error."""
    alarms = {0.0: [], 1.0: [], 2.0: []}
    for seed in range(40):
        result, trials = analysed(model, seed, mocks=16, trials=50)
        bias = np.zeros(21)
        bias[10] = validate(result, trials, [], 2)["detectable_bias"][10] * result["error"][10]
        for times, rung in alarms.items():
            biased = [trial | {"scores": trial["scores"] + model.response @ bias * times} for trial in trials]
            rung.append(any("The bias is" in text for text in validate(result, biased, [], 2)["warnings"]))
    assert [np.mean(rung) for rung in alarms.values()] == [0, pytest.approx(0.5, abs=0.2), 1]


def sensitivity(model, mocks, trials):
    return validate(*analysed(model, 1, mocks=mocks, trials=trials), [], 2)["bandpowers"]["sensitivity"]


def test_the_mocks_that_are_asked_for_halve_the_detectable_bias(model):
    few = sensitivity(model, 64, 10)
    more = sensitivity(model, 64, 10 + few["more_trials_to_halve"])
    assert few["more_trials_to_halve"] > 30  # which would do, were it not for the floor
    assert more["detectable_bias"] == pytest.approx(few["detectable_bias"] / 2, rel=0.02)


def test_validation_mocks_do_not_lower_the_floor_that_the_calibration_sets(model):
    usual = sensitivity(model, 16, 40)
    assert usual["more_trials_to_halve"] is None and usual["factor_to_halve"] == pytest.approx(4)
    assert 1 < sensitivity(model, 16, 2000)["detectable_bias"] / usual["floor"] < 1.03
    assert sensitivity(model, 64, 160)["detectable_bias"] == pytest.approx(
        usual["detectable_bias"] / 2, rel=0.1
    )


@pytest.mark.parametrize("share", [0.0, 0.02, 0.2])
def test_the_priors_part_of_a_cosmological_error_is_a_floor_that_no_mock_lowers(model, share):
    def of_sigma8(mocks, count):
        result, trials = analysed(model, 1, mocks=8, trials=count)
        own = {"sigma8": {"value": 0.8, "error": 0.1, "truth": 0.8, "prior_share": share}}
        found = validate(result, [trial | {"cosmology": own} for trial in trials], [], 2, None, mocks)
        return found["parameters"]["sigma8"]["sensitivity"], validation_text(Validation.from_json(found))

    found, text = of_sigma8(8, 16)
    factor = found["factor_to_halve"]
    assert (factor is None) == (share == 0.2) == ("No mocks can halve it" in text.replace("\n", " "))
    more = of_sigma8(round(8 * (factor or 50)), round(16 * (factor or 50)))[0]["detectable_bias"]
    half = found["detectable_bias"] / 2
    assert more == pytest.approx(half, rel=0.02) if factor else more > half


def test_the_table_names_its_columns_also_for_a_validation_of_an_earlier_release(model):
    found = validate(*analysed(model, 1, trials=20), [], 2)
    released = copy.deepcopy(found)
    del released["detectable_bias"], released["bandpowers"]["sensitivity"]
    for content, detectable in ((found, f"{found['detectable_bias'][0]:.2f}"), (released, "–")):
        lines = validation_text(Validation.from_json(content)).splitlines()
        head, first = [re.split(r"\s{2,}", line) for line in lines if "  " in line][:2]
        row = dict(zip(head, first, strict=True))
        assert float(row["bias [σ]"]) == pytest.approx(found["mean_pull"][0], abs=0.005)
        assert row["detectable bias [σ]"] == detectable


def test_trust_ends_where_resolution_may_move_a_bin(model):
    result, trials = analysed(model, 1, trials=8)
    shift = np.zeros(21)
    shift[[5, 12, 15]] = np.array(result["error"])[[5, 12, 15]] * [0.2, -0.29, 0.6]
    pairs = [(trial, trial | {"scores": trial["scores"] + model.response @ shift}) for trial in trials]
    found = validate(result, trials, pairs, 2)
    assert found["resolution"]["shift"] == pytest.approx(shift[:20] / result["error"], abs=1e-9)
    assert found["k_trusted"] == pytest.approx(0.24)
    assert found["trust"] == ["trusted"] * 12 + ["undetermined"] * 3 + ["untrusted"] * 5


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
