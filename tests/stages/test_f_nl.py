"""f_NL from two tracers that share their noise, through the real stages."""

import json

import pytest

import unevolve

SAMPLE = {"number_density": 1e-4, "noise_power": 0.0}
TRUTH = {"f_nl": 250.0, "light.bias": 1.6, "heavy.bias": 3.0, "heavy.noise_correlation": -0.4}
CONFIG = {
    "box": {"size": 1200.0, "mesh": 12},
    "cosmology": {"free": ["f_nl"]},
    "model": {"dynamics": "linear", "smoothing": 0.0, "error_power": 1000.0},
    "truth": {"solver": "model", "parameters": TRUTH},
    "tracers": {"light": SAMPLE, "heavy": SAMPLE},
    "parameters": {"fit": ["light.bias", "heavy.bias", "bias_phi_excess", "heavy.noise_correlation"]},
    # So few waves cannot tell the bias from f_NL.
    "priors": {"light.bias": [1.6, 0.03], "heavy.bias": [3.0, 0.03]},
    "bins": {"width": 0.0125, "k_max": 0.025},
    "estimator": {"mocks": 160, "row_mocks": 4},
    "validation": {"trials": 12, "resolution_pairs": 0},
}


@pytest.mark.slow
def test_f_nl_and_the_shared_noise_are_found_and_the_errors_cover(tmp_path, no_figures):
    found = unevolve.run(CONFIG, tmp_path).cosmology
    assert found["names"] == ["f_nl", "light.b_phi_f_nl", "heavy.b_phi_f_nl", "f_sigma8"]
    entries = found["parameters"] | found["tracer_model"]
    for name, truth in (TRUTH | {"heavy.b_phi_f_nl": 2 * 1.686 * 2 * 250}).items():
        assert abs(entries[name]["value"] - truth) < 3 * entries[name]["error"] < 1.5 * abs(truth), name
    # Two known biases tell b_φ from f_NL, better than its prior does.
    excess = entries["bias_phi_excess"]
    assert abs(excess["value"]) < 3 * excess["error"] < 3 * 1.7 / 2
    trials = json.loads((tmp_path / "validation.json").read_text())["parameters"]["heavy.b_phi_f_nl"]
    assert trials["rms"] == pytest.approx(1, abs=0.4)
