"""Whole runs for the BAO, on galaxies that are made here, with exaggerated wiggles at known dilations."""

import json
import shutil
import tomllib

import numpy as np
import pytest
from mpi4py import MPI

import unevolve
from toy import flip_byte
from unevolve.cli.main import main
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.estimator.summary.blinding import Secret
from unevolve.report.bao import bao_pictures
from unevolve.report.bao_page import bao_page
from unevolve.results.run import Result
from unevolve.store.rundir import RunDirectory

SIZE, SIDE, REDSHIFT = 800.0, 48, 1.0
PARALLEL, ACROSS = 1.07, 0.96


def linear_power(k, horizon=100.0):
    wiggles = 0.4 * np.sin(horizon * k) * (1 - np.exp(-((k / 0.04) ** 2))) * np.exp(-((k / 0.25) ** 2))
    return Cosmology().rough_power(REDSHIFT)(k) * (1 + wiggles)


def write_galaxies(path, seed=0):
    """Zel'dovich particles in redshift space, sampled with a bias near 2."""
    rng, axis = np.random.default_rng(seed), 2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)
    k = np.array(np.meshgrid(axis, axis, axis, indexing="ij"))
    true = np.linalg.norm(k / np.reshape([ACROSS, ACROSS, PARALLEL], (3, 1, 1, 1)), axis=0)
    modes = np.fft.fftn(rng.normal(size=true.shape)) * np.sqrt(linear_power(true) * (SIDE / SIZE) ** 3)
    shifts = np.fft.ifftn(1j * k * modes / np.maximum((k**2).sum(0), 1e-9), axes=(1, 2, 3)).real
    shifts[2] *= 1.87
    sites = (np.indices(true.shape) * (SIZE / SIDE) + shifts).reshape(3, -1).T
    points = np.repeat(sites, rng.poisson(np.maximum(1 + np.fft.ifftn(modes).real.ravel(), 0)), axis=0)
    np.save(path, (points + rng.uniform(-8, 8, points.shape)) % SIZE)


def command(capsys, *arguments):
    assert not main([str(each) for each in arguments])
    return capsys.readouterr().out


def prepare(folder):
    k = np.geomspace(1e-4, 30, 3000)
    for name, horizon in (("power.txt", 100.0), ("longer.txt", 104.0)):
        np.savetxt(folder / name, np.c_[k, linear_power(k, horizon)])
    write_galaxies(folder / "galaxies.npy")
    return {
        "box": {"size": SIZE, "mesh": 40},
        "cosmology": {"redshift": REDSHIFT, "power": str(folder / "power.txt"), "power_redshift": REDSHIFT},
        "model": {"dynamics": "zeldovich", "likelihood": "poisson", "smoothing": 0.0, "redshift_space": True},
        "truth": {"solver": "model"},
        "data": {"catalog": str(folder / "galaxies.npy"), "noise_power": 0.0, "neighbour_weight": 0.2},
        "parameters": {"bias": 2.0},
        "optimizer": {"start": "data", "max_evaluations": 10},
        "bao": {"pairs": 1, "k_max": 0.15, "broadband": 0.13},
    }


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("unevolve.report.bao_page.bao_pictures", lambda _: [])


def dilations(result):
    found = [result["dilation"][name] for name in ("alpha_parallel", "alpha_perpendicular")]
    return np.array([own["value"] for own in found]), np.array([own["error"] for own in found])


@pytest.mark.mpi
@pytest.mark.slow
def test_a_run_finds_the_dilations(comm, tmp_path):
    folder = comm.bcast(tmp_path)
    config = comm.bcast(prepare(folder) if comm.rank == 0 else None)
    result = unevolve.run(config, folder / "run", overrides=[f"run.ranks_per_task={comm.size}"], comm=comm)
    for method in (result, *result["methods"].values()):
        values, errors = dilations(method)
        assert (errors < 0.03).all() and (np.abs(values - [PARALLEL, ACROSS]) < 3 * errors).all()
        assert method["bao"]["amplitude"]["value"] == pytest.approx(1, abs=0.3)
    warned = [each["code"] for each in result["findings"] if each["kind"] == "warning"]
    assert result["bao"]["detected"] and warned == ["bao_coarse_mesh"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bao")
    config = prepare(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("unevolve.report.bao_page.bao_pictures", lambda _: [])
        return folder, config, unevolve.run(config, folder / "run", comm=MPI.COMM_SELF)


def again(finished, out, *overrides):
    """The result with other keys, and the stages that they repeat."""
    folder, config, _ = finished
    shutil.copytree(folder / "run", out)
    before = {path.name for path in (out / "checkpoints").iterdir()}
    result = unevolve.run(config, out, overrides=overrides, comm=MPI.COMM_SELF)
    return result, {
        path.name.split("-")[0] for path in (out / "checkpoints").iterdir() if path.name not in before
    }


def test_another_template_repeats_the_last_step_and_keeps_the_distances(finished, tmp_path):
    folder, _, first = finished
    keys = f"bao.template={folder / 'longer.txt'}", f"bao.power_redshift={REDSHIFT}", "bao.k_min=0.025"
    result, repeated = again(finished, tmp_path / "run", *keys)
    assert repeated == {"assemble", "report"}
    np.testing.assert_allclose(dilations(result)[0] / dilations(first)[0], 1.04, atol=0.008)
    across = [own["dilation"]["DM_over_rd"]["value"] for own in (first, result)]
    assert across[1] == pytest.approx(across[0], rel=0.01)
    assert np.loadtxt(tmp_path / "run" / "bao_mean.txt", usecols=1)[0] == pytest.approx(across[1])


def test_blinding_moves_every_method_by_the_secrets_offsets(finished, tmp_path):
    first = finished[2]
    (tmp_path / "secret").write_text("a longer phrase")
    result, _ = again(finished, tmp_path / "run", f"blinding.secret={tmp_path / 'secret'}")
    offsets = Secret("a longer phrase").stretch(Cosmology(), REDSHIFT)
    assert np.abs(offsets).max() > 0.02
    for true, shown in zip(*([own, *own["methods"].values()] for own in (first, result)), strict=True):
        np.testing.assert_allclose(dilations(shown)[0] - dilations(true)[0], offsets, atol=0.012)
        assert not np.allclose(shown["multipoles"]["power"], true["multipoles"]["power"], rtol=0.01)
    assert json.loads((tmp_path / "run" / "result.json").read_text())["dilation"] == result["dilation"]
    assert "BLINDED" in (tmp_path / "run" / "bao.txt").read_text()


@pytest.mark.slow
def test_parts_multiply_their_likelihoods(finished, tmp_path):
    _, config, first = finished
    write_galaxies(tmp_path / "south.npy", seed=1)
    parts = {"north": {}, "south": {"data": {"catalog": str(tmp_path / "south.npy")}}}
    joint = unevolve.run(config | {"parts": parts}, tmp_path / "run", comm=MPI.COMM_SELF)
    values, errors = dilations({"dilation": joint["distances"]["bins"][0]["parameters"]})
    np.testing.assert_allclose(errors / dilations(first)[1], 0.5**0.5, rtol=0.2)
    assert (np.abs(values - [PARALLEL, ACROSS]) < 3 * errors).all() and joint["agreement"]["agree"]


def test_init_and_run_say_first_that_a_poisson_sample_has_no_bao(finished, tmp_path, capsys):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).uniform(0, 400, (20000, 3)))
    keys = "box.mesh=20", "model.redshift_space=true", "cosmology.redshift=1", "parameters.fit=[]"
    sets = [word for key in keys for word in ("--set", key)]
    text = command(capsys, "init", "--from", tmp_path / "noise.npy", "--for", "bao", *sets)
    assert tomllib.loads(text)["data"]["neighbour_weight"] == 0.5
    (tmp_path / "a.toml").write_text(text)
    lines = command(capsys, "run", tmp_path / "a.toml", "--out", tmp_path / "run").splitlines()
    assert "NOT detected" in next(line for line in lines if not line.startswith("Report"))
    assert lines[-1].startswith("the field-level fit") and lines[-1].count("±") == 4


@pytest.mark.slow
@pytest.mark.parametrize("override", ["model.redshift_space=false", "model.line_of_sight=x"])
def test_a_wrong_line_of_sight_is_warned_of(finished, tmp_path, override):
    result, _ = again(finished, tmp_path / "run", override, "optimizer.max_evaluations=2")
    assert "bao_distortion" in [each["code"] for each in result["findings"]]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("bao.k_max=0.3", "Nyquist"),
        ("bao.k_min=0.12", "bins from bao.k_min"),
        ("bao.pairs=0", "needs bao.pairs"),
        ("fiducial.power=same", "without wiggles"),
        ("validation.trials=4", "validation.trials has no part"),
    ],
)
def test_keys_that_cannot_work_are_refused_at_once(finished, tmp_path, override, message):
    with pytest.raises(InputError, match=message):
        unevolve.run(finished[1], tmp_path / "run", overrides=[override], comm=MPI.COMM_SELF)
    assert not (tmp_path / "run" / "checkpoints").exists()


def test_the_report_draws_every_point_and_says_first_what_is_not_detected(finished):
    content = json.loads((finished[0] / "run" / "result.json").read_text())
    content["bao"] |= {"detected": False, "significance": 1.2}
    content["bao"]["wiggles"]["data"][0][-1] = 7.0
    result = Result.from_json(content)
    figures = {picture.name: picture.drawn()[0] for picture in bao_pictures(result)}
    page = bao_page(result)["report.html"].decode()
    assert page.index("NOT detected") < page.index("±") and "standard, 15 Mpc/h" in page

    panels = np.reshape(figures["bao_wiggles"].axes, (3, 3))
    wiggles = result.bao.wiggles
    for axes, values in zip(panels[:, -1], wiggles["data"], strict=True):
        drawn = axes.containers[0].lines[0].get_ydata().astype(float)
        np.testing.assert_allclose(drawn, wiggles["k"] * values)
        assert axes.get_ylim()[0] < drawn.min() and drawn.max() < axes.get_ylim()[1]
    assert "not detected" in figures["bao_peak"].axes[-1].get_title()

    # α⊥ runs along x, and α∥ along y.
    filled = next(each for each in figures["bao_dilations"].axes[0].collections if each.filled)
    assert filled.get_paths()[0].contains_point(dilations(content)[0][::-1])
    assert not filled.get_paths()[0].contains_point(dilations(content)[0])


@pytest.mark.slow
def test_a_damaged_window_is_named_and_made_again(tmp_path, capfd):
    tables, directory = prepare(tmp_path), RunDirectory(tmp_path / "run")
    before = dilations(unevolve.run(tables, directory.path))
    checkpoint = next(task["checkpoint"] for task in directory.tasks() if task["stage"] == "window")
    flip_byte(directory.manifest(checkpoint))
    capfd.readouterr()
    np.testing.assert_allclose(dilations(unevolve.run(tables, directory.path)), before, rtol=1e-4)
    said = "".join(capfd.readouterr())
    assert checkpoint in said and "window: done" in said
