"""Velocities in a periodic box, whose galaxies numpy has moved by Zel'dovich's approximation."""

import numpy as np
import pytest
from astropy.table import Table
from mpi4py import MPI
from scipy.ndimage import map_coordinates

import unevolve
from stack_support import common_folder
from unevolve.cli.main import main
from unevolve.cosmology.model import Cosmology
from unevolve.parallel import on_root

pytestmark = pytest.mark.slow

SIZE, SIDE, A = 300.0, 48, 0.5


def write_box(folder):
    """At z = 1, and seen along y."""
    rng, cosmology = np.random.default_rng(0), Cosmology()
    power = cosmology.rough_power(1 / A - 1)
    k = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)] * 3, indexing="ij")
    k2 = np.maximum(np.sum(np.square(k), 0), 1e-12)
    modes = np.fft.fftn(rng.standard_normal((SIDE,) * 3)) * np.sqrt(power(np.sqrt(k2)) * (SIDE / SIZE) ** 3)
    start = rng.uniform(0, SIZE, (3, 20_000))
    moves = [np.fft.ifftn(1j * axis / k2 * modes).real for axis in k]
    shift = np.array([map_coordinates(move, start * SIDE / SIZE, mode="grid-wrap") for move in moves])
    velocity = cosmology.speed_per_length(A) * cosmology.growth_rate(A) * shift
    table = Table([*(start + shift) % SIZE, *velocity], names=["x", "y", "z", "vx", "vy", "vz"])
    table.write(folder / "galaxies.fits")
    np.savetxt(folder / "power.txt", np.c_[power.k, power.power])


def run_box(folder, comm):
    config = {
        "box": {"size": SIZE, "mesh": 20},
        "cosmology": {"redshift": 1 / A - 1, "power": str(folder / "power.txt"), "power_redshift": 1 / A - 1},
        "fiducial": {"power": "same"},
        "data": {"catalog": str(folder / "galaxies.fits"), "shot_noise": True, "noise_power": 0.0},
        "model": {"redshift_space": True, "line_of_sight": "y", "likelihood": "poisson", "smoothing": 0.0},
        "truth": {"solver": "model"},
        "bins": {"width": 0.05, "k_max": 0.15},
        "optimizer": {"max_evaluations": 30},
        "sampling": {"count": 3, "only": True},
    }
    unevolve.run(config, folder / "run", comm=comm)


def test_velocities_have_the_correlation_and_the_errors_that_are_quoted(
    tmp_path, monkeypatch, capfd, no_figures
):
    monkeypatch.chdir(tmp_path)
    write_box(tmp_path)
    run_box(tmp_path, MPI.COMM_SELF)
    assert main(["query", "run", "--at", "galaxies.fits", "--to", "out.fits"]) == 0
    found = Table.read("out.fits")
    true = np.corrcoef(found["vpec"], found["vy"])[0, 1]
    assert f"own velocities its correlation is {true:.3f}" in capfd.readouterr().err
    assert found["correlation"][0] == pytest.approx(true, abs=0.06)
    assert np.std((found["vpec"] - found["vy"]) / found["vpec_error"]) == pytest.approx(1, abs=0.2)
    for axis in "xyz":
        assert np.polyfit(found[f"velocity_{axis}"], found[f"v{axis}"], 1)[0] == pytest.approx(1, abs=0.2)

    # Rows without velocities are in redshift space already.
    seen = {
        "x": [found["x"][0], np.nan],
        "y": found["y"][:2] + found["vy"][:2] / Cosmology().speed_per_length(A),
    }
    again = unevolve.query("run", seen | {"z": found["z"][:2]})
    np.testing.assert_allclose(again.vpec, [found["vpec"][0], np.nan], atol=0.1)
    assert main(["export", "run", "velocities", "--to", "map.h5"]) == 2
    assert "periodic box" in capfd.readouterr().err


@pytest.mark.mpi
def test_ranks_change_nothing(comm, tmp_path_factory, no_figures):
    folder = common_folder(comm, tmp_path_factory)
    on_root(comm, lambda: write_box(folder))
    run_box(folder, comm)
    shared, alone = (
        unevolve.query(folder / "run", folder / "galaxies.fits", comm=c) for c in (comm, MPI.COMM_SELF)
    )
    for name, values in alone.columns().items():
        np.testing.assert_allclose(shared[name], values, atol=1e-3 * np.abs(values).max())
