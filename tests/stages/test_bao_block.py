"""A cosmology with a second fit for the BAO, and with mocks that need no fit."""

import json
import tomllib

import numpy as np
import pytest

import unevolve
from tiny import without_figures
from toy import flip_byte
from unevolve.commands.inspect import config_for
from unevolve.config import config_from_dict
from unevolve.config.load import bao_config
from unevolve.config.statistics import cosmology_statistics
from unevolve.errors import InputError
from unevolve.launch.local import run_here
from unevolve.launch.run import Run
from unevolve.parallel import on_root
from unevolve.workflow.graph import build_graph, input_files

SIZE = 480.0
BAO_FIT = {
    "box": {"mesh": 32},
    "model": {"dynamics": "zeldovich", "likelihood": "poisson", "smoothing": 0.0},
    "truth": {"solver": "model"},
    "parameters": {"bias": 1.5},
    "optimizer": {"start": "data", "max_evaluations": 5},
    "bins": {"width": 0.05, "k_max": 0.1},
    "bao": {"pairs": 1, "k_max": 0.2, "broadband": 0.2},
}


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Lognormal galaxies."""
    from mpi4py import MPI

    def write():
        rng, axis = np.random.default_rng(0), 2 * np.pi * np.fft.fftfreq(32, SIZE / 32)
        k = np.maximum(np.linalg.norm(np.meshgrid(axis, axis, axis), axis=0), 1e-3)
        spread = np.sqrt(3e6 * k / (1 + (k / 0.022) ** 1.4) ** 2 * (32 / SIZE) ** 3)
        density = np.exp(np.fft.ifftn(np.fft.fftn(rng.normal(size=k.shape)) * spread).real).ravel()
        cells = np.repeat(np.indices(k.shape).reshape(3, -1).T, rng.poisson(density / density.mean()), 0)
        path = tmp_path_factory.mktemp("galaxies") / "galaxies.npy"
        np.save(path, (cells + rng.random(cells.shape)) * (SIZE / 32))
        return str(path)

    return {
        "box": {"size": SIZE, "mesh": 16},
        "cosmology": {"free": ["omega_m"], "redshift": 0.5},
        "model": {"dynamics": "zeldovich", "smoothing": 15.0, "error_power": 1000.0},
        "truth": {"steps": 2},
        "data": {"catalog": on_root(MPI.COMM_WORLD, write), "shot_noise": True, "noise_power": 0.0},
        "parameters": {"fit": ["bias", "bias2", "stochasticity"]},
        "bins": {"width": 0.04, "k_max": 0.08},
        "estimator": {"mocks": 32, "row_mocks": 4, "fitted_mocks": 8, "errors": "calibrated"},
        "optimizer": {"start": "data"},
        "bao_fit": BAO_FIT,
    }


def graph(config):
    return build_graph(config, dict.fromkeys(input_files(config), ""))


def test_init_gives_the_bao_the_config_of_their_own_goal_and_most_mocks_no_fit(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).uniform(0, 600, (60000, 3)))

    def written(goal, *keys):
        keys = "model.redshift_space=true", "cosmology.h=0.7", *keys
        return config_from_dict(tomllib.loads(config_for(tmp_path / "a.npy", keys, goal)))

    config = written("cosmology", "bins.k_max=0.2", "box.mesh=64")
    assert bao_config(config) == written("bao")
    assert config_from_dict(json.loads(json.dumps(config.to_dict()))) == config
    assert not any("map" in name or name == "scores" for name in cosmology_statistics(config))
    mocks = [task for task in graph(config) if task.stage in ("small", "mock", "fisher", "refine")]
    assert np.mean([task.member.get("fit", True) for task in mocks]) < 1 / 3
    assert not written("cosmology", "bao_fit.box=").bao_fit


def test_a_key_of_the_bao_fit_renews_the_estimate_and_not_the_pilots_mocks(tables):
    old, new = (graph(config_from_dict(tables, ".", keys)) for keys in ([], ["bao_fit.bao.k_min=0.03"]))
    renewed = {a.name for a, b in zip(old, new, strict=True) if a.fingerprint != b.fingerprint}
    assert {"bao", "pilot-moved-pivot", "assemble"} <= renewed
    assert not {"reconstruct", "pilot-mock-0"} & renewed


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["cosmology.free=", "estimator.fitted_mocks="], r"\[bao_fit\] needs cosmology.free"),
        (["cosmology.free="], "fitted_mocks acts only with cosmology.free"),
        (["bao_fit.bao.pairs=0"], "bao_fit.bao.pairs of 1 or more"),
        (["bao_fit.modell.smoothing=0"], "no section modell"),
        (["bao_fit.model.smothing=0"], r"\[bao_fit\]: unknown key model.smothing"),
        (["bao_fit.mesh=32"], "bao_fit.mesh must be a section"),
        (["estimator.statistics=['monopole', 'scores']"], "needs a fit of every mock"),
    ],
)
def test_what_cannot_work_is_refused(tables, keys, message):
    with pytest.raises(InputError, match=message):
        config_from_dict(tables, ".", keys)


@pytest.mark.slow
@pytest.mark.mpi
def test_the_block_is_the_likelihood_of_a_run_for_the_bao(tables, tmp_path, comm):
    config, folder = config_from_dict(tables), comm.bcast(tmp_path)
    whole, alone = Run.of(config, folder / "whole"), Run.of(bao_config(config), folder / "alone")
    task = run_here(whole, comm, "bao")[0]
    for stage in ("ingest", "calibrate", "reconstruct", "window", "mock", "assemble"):
        last = run_here(alone, comm, stage)[-1]
    found = whole.directory.open(task.checkpoint).meta["likelihood"]
    expected = alone.directory.open(last.checkpoint).meta["result"]["bao"]["surface"]["chi2"]
    assert np.ptp(expected) > 1 and np.array(found["chi2"]) == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.slow
def test_a_damaged_block_is_named_and_made_again(tables, tmp_path, comm, capfd):
    run = Run.of(config_from_dict(tables), tmp_path)
    checkpoint = run_here(run, comm, "bao")[0].checkpoint
    before = run.directory.open(checkpoint).meta["likelihood"]["chi2"]
    flip_byte(run.directory.manifest(checkpoint))
    capfd.readouterr()
    run_here(run, comm, "bao")
    assert checkpoint in "".join(capfd.readouterr())
    np.testing.assert_allclose(run.directory.open(checkpoint).meta["likelihood"]["chi2"], before, atol=1e-3)


@pytest.fixture(scope="module")
def finished(tables, tmp_path_factory):
    """Gives what each task has stored, for a run with some more keys. All share one directory."""
    folder = tmp_path_factory.mktemp("run")

    def stored(*keys):
        with without_figures():
            unevolve.run(tables, folder, overrides=keys)
        run = Run.of(config_from_dict(tables, ".", keys), folder)
        return {task.name: run.directory.open(task.checkpoint).meta for task in run.tasks}

    return stored


@pytest.mark.slow
@pytest.mark.long
def test_mocks_without_a_fit_give_the_cosmology_of_fitted_ones(finished):
    every = "estimator.fitted_mocks=", "estimator.statistics=['monopole', 'skew_spectra']"
    some, fitted = (finished(*keys)["assemble"]["result"]["cosmology"] for keys in ((), every))
    assert some["parameters"]["omega_m"] == pytest.approx(fitted["parameters"]["omega_m"], rel=1e-3)
    assert some["parameters"]["omega_m"] != some["standard"]["parameters"]["omega_m"]


@pytest.mark.slow
@pytest.mark.long
def test_each_trial_has_bao_of_its_own(finished):
    stored = finished("validation.trials=2", "validation.resolution_pairs=0")
    surfaces = [stored[name]["bao"]["chi2"] for name in ("trial-0", "trial-1")]
    assert surfaces[0] != surfaces[1] != stored["bao"]["likelihood"]["chi2"]


@pytest.mark.slow
@pytest.mark.long
def test_blinding_withholds_the_bao_and_moves_the_estimates(finished, tmp_path):
    (tmp_path / "secret").write_text("a phrase that is long enough to be a secret")
    stored = finished(f"blinding.secret={tmp_path / 'secret'}")
    true, found = (stored[name]["result"]["cosmology"] for name in ("assemble", "blind"))
    assert "dilations" in true["bao"] and "dilations" not in found["bao"]
    for hidden, own in ((found, true), (found["standard"], true["standard"])):
        assert abs(hidden["parameters"]["omega_m"]["value"] - own["parameters"]["omega_m"]["value"]) > 0.01


@pytest.mark.parametrize(("fitted", "used"), [({}, True), ({"fitted_mocks": 8}, False)])
def test_only_released_configs_use_the_anisotropic_skew_spectrum_unasked(fitted, used):
    tables = {
        "box": {"size": SIZE, "mesh": 16},
        "cosmology": {"free": ["sigma8"]},
        "model": {"redshift_space": True},
        "data": {"number_density": 3e-4},
        "parameters": {"fit": ["bias"]},
        "estimator": {"mocks": 64, "row_mocks": 4, **fitted},
    }
    names = cosmology_statistics(config_from_dict(tables))
    assert "quadrupole" in names and ("anisotropic_skew_spectrum" in names) == used
