"""Data without noise, and mocks in several fidelities, through the real stages."""

import json

import numpy as np
import pytest
from mpi4py import MPI

import unevolve
from problems import POWER, analysis_of
from score_models import K_TABLE, smooth_power
from support import gather
from unevolve.config import config_from_dict
from unevolve.config.fidelity import Fidelity
from unevolve.config.views import NBody, Simulated
from unevolve.launch import capacity
from unevolve.launch.run import Run
from unevolve.mocks.universe import Universe
from unevolve.parallel import on_root
from unevolve.workflow.cost import truth_bytes

pytestmark = pytest.mark.usefixtures("no_figures")


def config_in(folder):
    np.savetxt(folder / "power.txt", np.c_[K_TABLE, smooth_power(K_TABLE)])
    return {
        "box": {"size": 130.0, "mesh": 12},
        "cosmology": {"power": str(folder / "power.txt")},
        "fiducial": {"power": "same"},
        "model": {"smoothing": 4.0, "error_power": 20.0},
        "truth": {"steps": 3},
        "data": {"noise_power": 0.0},
        "bins": {"width": 0.055, "k_max": 0.22},
        "optimizer": {"tolerance": 0.05},
    }


@pytest.mark.slow
def test_errors_cover_without_noise(tmp_path):
    unevolve.run(
        config_in(tmp_path), tmp_path / "run", overrides=["validation.trials=80", "estimator.row_mocks=3"]
    )
    validation = json.loads((tmp_path / "run" / "validation.json").read_text())
    assert validation["bandpowers"]["rms"] == pytest.approx(1, abs=0.12)
    assert validation["warnings"] == []


@pytest.mark.slow
def test_finer_mocks_take_out_the_bias_of_coarse_ones(tmp_path):
    config, path = config_in(tmp_path), tmp_path / "data.npy"
    analysis = analysis_of(
        MPI.COMM_SELF, "truth.solver=pm", "model.smoothing=0", shape=(12,) * 3, size=(130.0,) * 3
    )
    universe = Universe((7,), POWER, analysis.values, fixed=True)
    (signal,) = universe.signal(analysis.scene.model(NBody("pm", 0.1, Fidelity((72,) * 3, (144,) * 3, 12))))
    np.save(path, analysis.mesh.c2r(signal))
    config["data"] |= {"field": str(path), "raw": True}
    coarse, fine = (
        unevolve.run(config, tmp_path / "run", overrides=keys) for keys in ([], ["truth.converge=true"])
    )
    assert np.abs((coarse.power - coarse.fiducial) / coarse.error).max() > 2
    assert any("truth.converge" in warning for warning in coarse.warnings) and coarse.k_trusted is None
    assert np.abs((fine.power - fine.fiducial) / fine.error).max() < 0.7
    assert fine.warnings == [] and fine.k_trusted == pytest.approx(0.22)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_correction_is_the_same_on_any_ranks(comm, tmp_path):
    folder = comm.bcast(tmp_path)
    config = on_root(comm, lambda: config_in(folder))
    keys = ["truth.converge=true", "truth.particles=12", "truth.finest_particles=24", "estimator.mocks=2"]
    keys += ["estimator.response=diagonal", "run.precision=double", "model.error_power=300"]
    shared = unevolve.run(
        config, folder / "a", overrides=[*keys, f"run.ranks_per_task={comm.size}"], comm=comm
    )
    assert np.abs(shared.convergence["correction"]).max() > 0.1
    if comm.size > 1 and comm.rank == 0:
        alone = unevolve.run(config, folder / "b", overrides=keys, comm=MPI.COMM_SELF)
        assert shared.convergence["correction"] == pytest.approx(alone.convergence["correction"], abs=0.01)


@pytest.mark.mpi
def test_a_pair_shares_its_shot_noise(comm, engine):
    def data(*settings):
        analysis = analysis_of(comm, "truth.solver=pm", "data.noise_power=1e-6", *settings, engine=engine)
        faint = Universe((1,), POWER.scaled(1e-2), analysis.values)
        cheap = analysis.config.fidelities["cheap"]
        return [
            gather(analysis.mesh, analysis.scene.source(Simulated.of(analysis.config, f))(faint)[0])
            for f in (cheap, cheap.refined(2))
        ]

    cheap, fine = data("data.number_density=1e-4")
    assert np.linalg.norm(fine - cheap) < 0.2 * np.linalg.norm(cheap - data()[0])


def test_the_finest_mocks_fit_the_memory_and_a_restart_elsewhere_keeps_them(tmp_path, monkeypatch):
    config = config_from_dict(
        {"box": {"size": 500.0, "mesh": 64}, "bins": {"k_max": 0.3}, "truth": {"converge": True}}
    )
    assert [each.particles[0] for each in config.fidelities.values()] == [128, 192, 256]
    memory = int(truth_bytes(config, config.best_fidelity) * 0.8)
    monkeypatch.setattr(capacity, "usable_memory", lambda: memory)
    run = Run.of(config, tmp_path, MPI.COMM_SELF)
    assert 128 < run.config.best_fidelity.particles[0] < 256
    assert capacity.groups_that_fit(run.config, run.tasks, MPI.COMM_SELF, 1) == 1
    run.adopt()
    monkeypatch.undo()
    assert Run.of(config, tmp_path, MPI.COMM_SELF).config == run.config


def test_no_weight_at_all_is_refused():
    with pytest.raises(unevolve.InputError, match=r"model\.error_power"):
        config_from_dict({"box": {"size": 100.0, "mesh": 8}, "data": {"noise_power": 0}})
