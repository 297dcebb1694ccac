"""A small box in the place of the data's, through the real stages."""

import json

import numpy as np
import pytest
from mpi4py import MPI

import unevolve
from stack_support import common_folder
from unevolve.commands.inspect import config_for
from unevolve.commands.plan import plan
from unevolve.config import config_from_dict, load_config
from unevolve.config.calibration import small_box
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.launch.slurm.packing import size_of
from unevolve.launch.slurm.site import load_site
from unevolve.store.rundir import RunDirectory

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return common_folder(MPI.COMM_WORLD, tmp_path_factory)


def config_in(folder, side=24):
    return {
        "box": {"size": 10.0 * side, "mesh": side},
        "cosmology": {"power": str(folder / "power.txt")},
        "fiducial": {"power": "same"},
        "model": {"smoothing": 10.0},
        "truth": {"steps": 2},
        "data": {"noise_power": 100.0},
        "bins": {"width": 0.04, "k_max": 0.2},
        "estimator": {"mocks": 3},
        "calibration": {"size": 5.0 * side},
    }


def test_a_truth_far_from_the_fiducial_is_found_with_errors_that_cover(folder, tmp_path):
    """The small box lacks the first bin. The trials are independent of the data, and of every mock."""
    keys = ["fiducial.amplitude=0.6", "validation.trials=40", "validation.resolution_pairs=0"]
    result = unevolve.run(config_in(folder), tmp_path, overrides=keys)
    run = RunDirectory(tmp_path)
    assert len(run.latest("small").meta["bins"]["k"]) == len(result.k)  # its catch-all included
    truth = np.sum(
        PowerSpectrum(*np.loadtxt(folder / "power.txt").T)(np.array(result.quadrature["k"]))
        * result.quadrature["weight"],
        1,
    )
    assert np.abs((result.power - truth) / result.error).max() < 3 and result.warnings == []
    assert np.abs((result.fiducial - truth) / result.error).max() > 3
    # A full-size mock has the pivot's bandpowers, whatever its own cosmic variance.
    assert run.latest("mock").meta["realised"][:-1] == pytest.approx(result.calibration["pivot"], rel=1e-4)
    validation = json.loads((tmp_path / "validation.json").read_text())
    assert validation["bandpowers"]["rms"] == pytest.approx(1, abs=0.2) and validation["warnings"] == []


@pytest.mark.mpi
def test_it_is_the_same_on_any_ranks_and_has_the_catalogues_density(comm, folder):
    if comm.rank == 0:
        np.save(folder / "points.npy", np.random.default_rng(0).uniform(0, 120, (5000, 3)))
    comm.Barrier()
    keys = [
        f"data.catalog={folder / 'points.npy'}",
        "calibration.mocks=3",
        "estimator.mocks=1",
        "bins.width=0.1",
    ]
    keys += ["run.precision=double", "optimizer.tolerance=0.02", "fiducial.amplitude=0.1"]
    together = unevolve.run(
        config_in(folder, 12), folder / "together", overrides=[*keys, f"run.ranks_per_task={comm.size}"]
    )
    if comm.size > 1 and comm.rank == 0:
        alone = unevolve.run(config_in(folder, 12), folder / "alone", overrides=keys, comm=MPI.COMM_SELF)
        assert np.abs((together.power - alone.power) / alone.error).max() < 0.05
    small, full = (
        RunDirectory(folder / "together").latest(stage).meta["statistics"][0] for stage in ("small", "mock")
    )
    assert small["radius"] == pytest.approx(full["radius"])
    assert small["monopole"][-1] == pytest.approx(full["monopole"][-1], rel=0.5)


def test_the_small_box_keeps_every_resolution_and_needs_few_ranks():
    tables = {
        "box": {"size": [3000.0, 3000.0, 375.0], "mesh": [512, 512, 64]},
        "calibration": {"size": 380.0},
    }
    config = config_from_dict(tables | {"truth": {"particles": [1024, 1024, 128], "converge": True}})
    small = small_box(config)
    assert (small.box.size, small.box.mesh, small.particles) == ((375.0,) * 3, (64,) * 3, (128,) * 3)
    site = load_site("generic", ["site.ranks=256", "site.stages.refine.ranks=8"])
    assert [size_of(stage, config, site)[0] for stage in ("mock", "small", "fisher", "refine")] == [
        256,
        1,
        1,
        8,
    ]
    assert "calibration box of [375.0, 375.0, 375.0] Mpc/h and [64, 64, 64] cells, 1/64" in plan(
        config, 2, None, None
    )


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("data.mask=a.npy", "data.mask belongs"),
        ("calibration.size=500", "no smaller"),
        ("estimator.mock_kind=fixed", "gaussian"),
        ("parameters.estimate=['f_nl']", "largest scales"),
        ("calibration.size=", "calibration.size is missing"),
    ],
)
def test_what_a_small_box_cannot_stand_for_is_refused(folder, key, message):
    with pytest.raises(InputError, match=message):
        config_from_dict(config_in(folder), ".", ["calibration.mocks=8", key])


@pytest.mark.parametrize(
    ("keys", "side"),
    [
        ([], 375),
        (["box.mesh=64", "box.size=375"], None),
        (["data.mask=a.npy"], None),
        (["calibration.size="], None),
    ],
)
def test_init_chooses_it_for_a_large_even_box(folder, tmp_path, keys, side):
    (tmp_path / "a.toml").write_text(
        config_for(folder / "power.txt", ["box.mesh=192", "box.size=1125", *keys])
    )
    config = load_config(tmp_path / "a.toml")
    assert (config.calibration.size, config.estimator.mocks) == (side, 3 if side else 16)
    assert (config.optimizer.start, config.optimizer.tolerance) == ("data", 0.1)
