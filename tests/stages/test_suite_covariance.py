"""Bandpowers and cosmology of other catalogues, and with the covariance of a suite of them."""

import numpy as np
import pytest
from mpi4py import MPI

import unevolve
from suites import REDSHIFT, SIZE, bandpower_config, galaxies
from tiny import without_figures
from unevolve.errors import InputError

SELF = MPI.COMM_SELF
MODEL = {"dynamics": "zeldovich", "smoothing": 20.0, "error_power": 1000.0}


@pytest.fixture(autouse=True)
def quietly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unevolve.report.suite.pulls_picture", lambda _: b"")
    with without_figures():
        yield


def write_suite(count):
    for seed in range(count):
        np.save(f"{seed}.npy", galaxies(seed))
    return [f"{seed}.npy" for seed in range(count)]


@pytest.mark.slow
@pytest.mark.long
def test_bandpowers_quote_the_scatter_of_the_suite(tmp_path):
    files, config = write_suite(60), bandpower_config(tmp_path, tmp_path / "0.npy")
    config |= {"model": MODEL, "optimizer": {"start": "data"}, "parameters": {"bias": 1.5}}
    key = [f"estimator.covariance={tmp_path / 't.statistics.npz'}"]
    unevolve.run(config, "run", comm=SELF)
    unevolve.apply("run", files[:10], "t.csv", comm=SELF)
    with pytest.raises(InputError, match="has 10 catalogues"):
        unevolve.run(config, "run", overrides=key, comm=SELF)
    assert (tmp_path / "run" / "result.json").exists()
    table = unevolve.apply("run", files, "t.csv", comm=SELF)
    result = unevolve.run(config, "run", overrides=key, comm=SELF)
    variance = result.error**2 - result.monte_carlo_error**2
    scatter = [table[f"power_{i}"].var(ddof=1) for i in range(2)]
    np.testing.assert_allclose(variance / scatter, 1.05, atol=0.06)


@pytest.mark.slow
@pytest.mark.long
def test_a_cosmology_is_applied_with_each_catalogues_own_bao_and_takes_the_suites_covariance(tmp_path):
    files = write_suite(40)
    config = {
        "box": {"size": SIZE, "mesh": 12},
        "cosmology": {"free": ["omega_m"], "redshift": REDSHIFT},
        "model": MODEL,
        "truth": {"steps": 2},
        "data": {"catalog": str(tmp_path / files[0]), "shot_noise": True, "noise_power": 0.0},
        "parameters": {"fit": ["bias", "stochasticity"]},
        "bins": {"width": 0.03, "k_max": 0.06},
        "estimator": {"mocks": 32, "row_mocks": 4, "fitted_mocks": 8, "errors": "calibrated"},
        "optimizer": {"start": "data"},
    }
    bao = {
        name: bandpower_config(tmp_path, "")[name] for name in ("model", "truth", "parameters", "optimizer")
    }
    config["bao_fit"] = bao | {"box": {"mesh": 20}, "bao": {"pairs": 1, "k_max": 0.13, "broadband": 0.13}}
    found = unevolve.run(config, "run", comm=SELF)["cosmology"]
    table = unevolve.apply("run", files, "t.csv", comm=SELF)
    own = found["parameters"] | {"bao_alpha": found["bao"]["dilations"]["alpha"]}
    for name, estimate in own.items():
        assert table[name][0] == pytest.approx(estimate["value"], abs=1e-2 * estimate["error"])
        assert table[f"{name}_error"][0] == pytest.approx(estimate["error"], rel=1e-2)
    assert len(set(table["omega_m"])) == len(set(table["bao_alpha"])) == len(files)

    # A suite that scatters twice as much widens the errors, as far as they are not the priors' or the mean's.
    arrays, errors = dict(np.load("t.statistics.npz")), []
    for factor in (0.8, 1.6):
        scaled = {name: factor * own for name, own in arrays.items() if own.dtype.kind == "f"}
        np.savez(f"{factor}.npz", **arrays | scaled)
        key = [f"estimator.covariance={tmp_path / f'{factor}.npz'}"]
        result = unevolve.run(config, "run", overrides=key, comm=SELF)
        errors.append(result["cosmology"]["standard"]["parameters"]["omega_m"]["error"])
    assert 1.3 < errors[1] / errors[0] < 2.1 and "40 catalogues" in " ".join(result["notes"])
