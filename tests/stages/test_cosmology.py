"""Cosmological parameters, through `init --for cosmology` and the real stages."""

import json
from dataclasses import replace

import numpy as np
import pytest

import unevolve
from unevolve.commands.inspect import config_for
from unevolve.config import config_from_dict, load_config
from unevolve.config.parameters import DILATIONS
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.estimator.cosmology.estimates import headline, warnings
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.settings import EstimatorSettings
from unevolve.launch.inheritance import inherited
from unevolve.launch.run import Run
from unevolve.results.cosmology import Constraints
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.registry import STAGES

MATTER = {
    "box": {"size": 480.0, "mesh": 24},
    "cosmology": {"free": ["sigma8", "omega_m"], "redshift": 0.5},
    "model": {"dynamics": "linear", "smoothing": 0.0},
    "truth": {"solver": "model", "parameters": {"sigma8": 0.98, "omega_m": 0.27}},
    "data": {"noise_power": 300.0},
    "bins": {"width": 0.03, "k_max": 0.15},
    "estimator": {"mocks": 4, "row_mocks": 4},
    "calibration": {"size": 240.0, "mocks": 48},
}


def fisher_errors(cosmology):
    """Those of a Gaussian field with white noise, from every mode of the mesh."""
    k = np.linalg.norm(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(24, 20.0)] * 3), axis=0).ravel()[1:]
    power = cosmology.power(0.5)(k)
    up, down = (
        Cosmology(cosmology.omega_m + step, sigma8=cosmology.sigma8).power(0.5)(k) for step in (0.02, -0.02)
    )
    slopes = np.array([2 * power / cosmology.sigma8, (up - down) / 0.04]) / (power + 300)
    return np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T / 2)))


@pytest.mark.slow
@pytest.mark.long
def test_a_cosmology_20_percent_away_is_found_with_fishers_errors_and_they_cover(tmp_path):
    result = unevolve.run(MATTER, tmp_path, overrides=["validation.trials=60"])
    found, truth = result.cosmology, Cosmology(0.27, sigma8=0.98)
    values, errors = (
        np.array([own[key] for own in found["parameters"].values()]) for key in ("value", "error")
    )
    assert found["names"] == ["sigma8", "omega_m", "f_sigma8"] and result.warnings == []
    expected = [0.98, 0.27, truth.growth_rate(2 / 3) * 0.98 * truth.growth(2 / 3)]
    assert np.abs((values - expected) / errors).max() < 3 and errors[0] < 0.02
    assert errors[:2] / found["inflation"] == pytest.approx(fisher_errors(truth), rel=0.25)
    for own in json.loads((tmp_path / "validation.json").read_text())["parameters"].values():
        assert own["rms"] == pytest.approx(1, abs=0.25)
    cut = found["by_k_max"][-1]["parameters"]["sigma8"]
    assert cut["error"] > 1.1 * errors[0] and abs(cut["value"] - 0.98) < 3 * cut["error"]
    assert "sigma8 = " in (tmp_path / "bandpowers.txt").read_text()
    assert (tmp_path / "figures" / "cosmology.png").exists()


@pytest.mark.slow
@pytest.mark.long
def test_the_amplitude_of_a_tracer_of_unknown_bias(tmp_path, no_figures):
    """Nonlinear evolution and the flows in redshift space tell σ8 from the bias."""
    config = MATTER | {
        "box": {"size": 384.0, "mesh": 32},
        "cosmology": {"free": ["sigma8"], "redshift": 0.5},
        "model": {"smoothing": 0.0, "likelihood": "poisson", "redshift_space": True},
        "truth": {"steps": 2, "parameters": {"sigma8": 1.0, "bias": 1.6, "bias2": 0.3, "stochasticity": 0.8}},
        "data": {"noise_power": 0.0, "number_density": 1e-3},
        "parameters": {"fit": ["bias", "bias2", "stochasticity"]},
        "bins": {"width": 0.05, "k_max": 0.2},
        "calibration": {"size": 192.0, "mocks": 64},
    }
    result = unevolve.run(
        config,
        tmp_path,
        overrides=["validation.trials=24", "validation.resolution_pairs=0", "validation.vary=true"],
    )
    found = result.cosmology
    sigma8, bias = found["parameters"]["sigma8"], found["tracer_model"]["bias"]
    assert abs(sigma8["value"] - 1) < 3 * sigma8["error"] and abs(bias["value"] - 1.6) < 3 * bias["error"]
    # The error is below the distance from the start, so the data have chosen the value.
    assert sigma8["error"] < min(1 - Cosmology().sigma8, found["standard"]["parameters"]["sigma8"]["error"])
    assert found["chi2"] < 2 * found["degrees_of_freedom"]
    trials = json.loads((tmp_path / "validation.json").read_text())["parameters"]["sigma8"]
    assert trials["rms"] == pytest.approx(1, abs=0.4)
    # The bandpowers have the amplitude that was measured, and its error.
    true = Cosmology(sigma8=1.0).power(0.5)(result.k)
    assert not result.amplitude["free"] and np.abs((result.power - true) / result.error).max() < 3
    assert np.all(result.error / result.power > 1.8 * sigma8["error"] / sigma8["value"])


def test_an_estimate_beyond_its_limits_keeps_the_errors_of_what_follows():
    settings = EstimatorSettings.of(config_from_dict(MATTER))
    settings = replace(settings, free=("sigma8",), survey=True)
    names, fiducial = ("sigma8", *DILATIONS), np.array([0.8, 1, 1])
    noise = 0.1 * np.random.default_rng(0).standard_normal((200, 3))
    rows = [
        {"column": i, "injected": 1, "change": unit} for i, unit in enumerate(np.eye(3)) for _ in range(8)
    ]
    mocks = [{"scores": x, "realised": []} for x in fiducial + noise - noise.mean(0)]
    vector, point = tuple(("scores", i) for i in range(3)), dict(zip(names, fiducial, strict=True))
    model = Ensemble.of(vector, mocks, rows, np.zeros(0), np.zeros((3, 0)), point)
    inside, beyond = (headline(settings, model, {"scores": x}) for x in (fiducial, [0.1, 0.6, 1.4]))
    for name, own in inside.distances.parameters.items():
        assert beyond.distances.parameters[name].error == pytest.approx(own.error, rel=0.2)


def test_an_unmeasured_parameter_draws_a_warning():
    def said(error):
        own = {"parameters": {"sigma8": {"value": 0.8, "error": error}}, "pivot": {"sigma8": 0.8}}
        own |= {"names": ["sigma8"], "chi2": 20, "degrees_of_freedom": 20}
        return list(map(str, warnings(Constraints.from_json(own))))

    assert said(0.1) == [] and "hardly measure sigma8" in said(0.6)[0]


def test_init_writes_a_config_for_it(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).uniform(0, 600, (60000, 3)))
    (tmp_path / "a.toml").write_text(
        config_for(tmp_path / "a.npy", ["model.redshift_space=true"], "cosmology")
    )
    config = load_config(tmp_path / "a.toml")
    assert (
        config.cosmology.free == ("sigma8", "omega_m") and config.calibration.size <= config.box.size[0] / 2
    )
    assert {"bias3", "satellite_fraction", "noise_skewness"} < set(config.parameters.fit)
    assert config.prior("bias_laplacian") == (0, 10) and config.halos.occupations >= 8


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("calibration.mocks=16", "calibration.mocks of 32"),
        ("cosmology.power=a.txt", "so that the spectrum can follow"),
        ("parameters.omega_m=0.3", "move it there"),
        ("truth.parameters.h=0.7", "add it to cosmology.free"),
        ("cosmology.free=['sigma8', 'omega_m', 'growth_rate']", "redshift_space"),
        ("cosmology.free=['omega_k']", "one of"),
    ],
)
def test_what_cannot_work_is_refused(key, message):
    with pytest.raises(InputError, match=message):
        config_from_dict(MATTER, ".", [key])


@pytest.mark.parametrize("goal", ["bandpowers", "cosmology"])
def test_init_suits_the_cells_to_bins_that_end_sooner(tmp_path, goal):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).uniform(0, 600, (60000, 3)))
    configs = []
    for keys in ([], ["bins.k_max=0.12"], ["bins.k_max=0.5"]):
        (tmp_path / "a.toml").write_text(config_for(tmp_path / "a.npy", keys, goal))
        configs.append(load_config(tmp_path / "a.toml"))
    plain, sooner, later = configs
    assert later.box.mesh == plain.box.mesh and 1.4 < np.pi * sooner.box.mesh[0] / 600 / 0.12 < 2.4
    assert sooner.model.smoothing * 0.12 == pytest.approx(plain.model.smoothing * plain.bins.k_max, rel=0.1)


def test_fits_of_a_cosmology_with_earlier_statistics_are_made_again(tmp_path):
    run = Run.of(config_from_dict(MATTER), tmp_path)
    record = run.record() | {"revisions": {name: stage.revision for name, stage in STAGES.items()}}
    record["tasks"] = [task | {"checkpoint": f"{task['name']}-old"} for task in record["tasks"]]
    assert set(inherited(record, RunDirectory(tmp_path)).values()) == {
        "select-old",
        "calibrate-old",
    }
