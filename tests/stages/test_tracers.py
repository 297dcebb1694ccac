"""Halos and galaxies through the real stages."""

import json

import numpy as np
import pytest
from mpi4py import MPI

import unevolve
from problems import analysis_of
from stack_support import common_folder
from unevolve.commands.inspect import config_for
from unevolve.config import load_config
from unevolve.cosmology.power import PowerSpectrum
from unevolve.mocks.universe import Universe

SIZE, SIDE = 320.0, 16


pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return common_folder(MPI.COMM_WORLD, tmp_path_factory)


def config_in(folder, **sections):
    return {
        "box": {"size": SIZE, "mesh": SIDE},
        "cosmology": {"power": str(folder / "power.txt")},
        "fiducial": {"power": "same"},
        "model": {"smoothing": 0.0, "likelihood": "poisson"},
        "truth": {"steps": 2},
        "data": {"noise_power": 0.0, "number_density": 1e-3},
        "bins": {"width": 0.05, "k_max": 0.15},
        "optimizer": {"tolerance": 0.05},
    } | sections


def test_a_shape_far_from_the_fiducials_is_recovered_with_the_bias(folder, tmp_path):
    k, power = np.loadtxt(folder / "power.txt").T
    np.savetxt(tmp_path / "tilted.txt", np.c_[k, power * (1 + 0.5 * np.tanh((k - 0.105) / 0.03))])
    config = config_in(
        folder,
        fiducial={"power": str(tmp_path / "tilted.txt")},
        truth={"steps": 2, "parameters": {"bias": 1.8, "bias2": 0.4, "stochasticity": 0.7}},
        parameters={"fit": ["bias", "bias2", "stochasticity"]},
        validation={"trials": 24, "resolution_pairs": 0},
    )
    result = unevolve.run(config, tmp_path / "run")
    truth = np.sum(np.interp(result.quadrature["k"], k, power) * result.quadrature["weight"], 1)

    def chi2(bandpowers):
        """Against the truth, whose amplitude is left free as the bias takes it up."""
        whiten = np.linalg.inv(np.linalg.cholesky(result.covariance))
        return np.linalg.lstsq(whiten @ truth[:, None], whiten @ bandpowers)[1].item()

    validation = json.loads((tmp_path / "run" / "validation.json").read_text())
    assert chi2(result.power) < 6 and chi2(result.fiducial) > 25
    assert "the fiducial spectrum has the wrong shape" in result.warnings[0]
    assert np.abs(validation["mean_pull"]).max() < 0.6


@pytest.mark.slow
def test_the_fit_finds_the_bias_and_its_errors_cover(folder, tmp_path):
    truth = {"steps": 2, "parameters": {"bias": 1.8, "bias2": 0.4, "stochasticity": 0.7}}
    config = config_in(folder, truth=truth, parameters={"fit": ["bias", "bias2", "stochasticity"]})
    result = unevolve.run(
        config, tmp_path, overrides=["validation.trials=60", "validation.resolution_pairs=0"]
    )
    assert result.tracer_model["parameters"]["bias"]["value"] == pytest.approx(1.8, abs=0.2)
    assert result.amplitude["free"] and result.warnings == []
    validation = json.loads((tmp_path / "validation.json").read_text())
    pulls = validation["bandpowers"]  # the trials do not draw from the priors
    assert pulls["rms"] == pytest.approx(pulls["least_rms"], abs=0.12) and validation["warnings"] == []


@pytest.mark.mpi
@pytest.mark.slow
def test_a_run_with_halos_is_the_same_on_any_ranks(comm, folder):
    keys = ["box.size=100", "box.mesh=8", "data.number_density=4e-5", "halos.particles=24", "halos.mocks=1"]
    keys += ['parameters.fit=["bias"]', "estimator.mocks=8", "run.precision=double", "bins.width=0.075"]
    keys += [f"run.ranks_per_task={comm.size}"]
    together = unevolve.run(config_in(folder), folder / "together", overrides=keys)
    assert together.tracer_model["halos"]["count"] == 1
    if comm.size > 1 and comm.rank == 0:
        alone = unevolve.run(config_in(folder), folder / "alone", overrides=keys[:-1], comm=MPI.COMM_SELF)
        assert np.abs((together.power - alone.power) / alone.error).max() < 0.02


@pytest.fixture(scope="module")
def galaxies(folder):
    """Counts with a bias of 2, in real space and in redshift space."""
    found = {}
    for space in ("false", "true"):
        keys = ["model.smoothing=0", "parameters.bias=2", f"model.redshift_space={space}"]
        keys += ["parameters.growth_rate=1.5", "parameters.stochasticity=1", "data.number_density=1e-3"]
        analysis = analysis_of(MPI.COMM_SELF, *keys, shape=(SIDE,) * 3, size=(SIZE,) * 3)
        power = PowerSpectrum(*np.loadtxt(folder / "power.txt").T)
        found[space] = 1 + analysis.mesh.c2r(analysis.source()(Universe((1,), power, analysis.values))[0])
    return found


@pytest.mark.parametrize(
    ("fault", "named"),
    [(None, None), ("bias", "its bias is not 1"), ("slab", "A slab"), ("mask", "data.mask does not fit"),
     ("space", "model.redshift_space")],
)  # fmt: skip
@pytest.mark.slow
def test_a_warning_names_the_cause(folder, galaxies, tmp_path, fault, named):
    counts, (x, y, _) = galaxies["true" if fault == "space" else "false"].copy(), np.indices((SIDE,) * 3)
    keys = [f"parameters.bias={1 if fault == 'bias' else 2}", "estimator.mocks=8", "data.quantity=counts"]
    keys += [f"data.field={tmp_path / 'data.npy'}", "data.raw=true", f"truth.particles={SIDE}"]
    counts *= (x > 3) if fault == "slab" else (x > 7) | (y > 7) if fault == "mask" else 1
    if fault == "mask":
        np.save(tmp_path / "mask.npy", (x < 8) | (y < 8))
        keys.append(f"data.mask={tmp_path / 'mask.npy'}")
    np.save(tmp_path / "data.npy", counts)
    warnings = unevolve.run(config_in(folder), tmp_path / "run", overrides=keys).warnings
    assert named in warnings[0] if named else warnings == []
    assert not any("noise" in warning or "fiducial" in warning for warning in warnings)


def test_noise_that_ingest_adds_is_not_scaled(comm, tmp_path):
    np.save(tmp_path / "data.npy", np.random.default_rng(0).standard_normal((8, 7, 6)))
    spreads = []
    for raw in ("true", "false"):
        (survey,) = analysis_of(
            comm, "data.field=data.npy", f"data.raw={raw}", "parameters.noise_amplitude=4", folder=tmp_path
        ).scene.probes
        nothing = np.zeros(survey.mesh.modes.shape, complex)
        spreads.append(survey.observe(nothing, (1,), 4.0).std() / survey.observe(nothing, (1,)).std())
    assert spreads == pytest.approx([1, 2])


@pytest.mark.parametrize(("density", "most_cells"), [(1e-4, 128), (1e-5, 80)])
def test_init_suits_the_sample(tmp_path, density, most_cells):
    rng, count = np.random.default_rng(0), int(density * 1e9)
    np.savez(
        tmp_path / "a.npz", Position=rng.random((count, 3)), log10M=rng.uniform(13, 14, count), BoxSize=1000.0
    )
    (tmp_path / "a.toml").write_text(config_for(tmp_path / "a.npz"))
    config = load_config(tmp_path / "a.toml")
    assert config.box.mesh[0] <= most_cells and 0.1 <= config.bins.k_max <= 0.25
    assert (config.tracers[0].mass, config.tracers[0].length_unit) == ("log10M", "box")
    assert config.amplitude_is_free and config.model.likelihood == "poisson"


@pytest.mark.slow
def test_the_clusters_of_another_code(outside_data, tmp_path):
    (tmp_path / "a.toml").write_text(config_for(outside_data / "mpgadget" / "halos.hdf5"))
    fewer = ["halos.particles=", "estimator.mocks=8", "bins.width=0.04", "bins.k_max=0.16", "box.mesh=32"]
    result = unevolve.run(tmp_path / "a.toml", tmp_path / "run", overrides=[*fewer, "truth.particles=64"])
    assert result.tracer_model["parameters"]["bias"]["value"] == pytest.approx(3.7, abs=0.4)
    assert np.abs((result.power - result.fiducial) / result.error).max() < 2.5
