"""The command line, as a user meets it."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from tiny import command, unevolve, write_config
from unevolve.cli.commands import PARALLEL, SERIAL
from unevolve.cli.main import main
from unevolve.launch.mpi.mpiexec import find_mpiexec

ROOT = Path(__file__).parents[2]
CONTRACT = {
    "format", "k_edges", "k", "modes", "fiducial", "power", "error", "covariance", "window", "score",
    "noise_bias", "response", "parameters", "reconstruction", "provenance",
}  # fmt: skip


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A config, the directory of its run on two ranks, and what that printed."""
    config = write_config(tmp_path_factory.mktemp("commands"))
    return config, config.parent / "run", unevolve("run", config, "--out", config.parent / "run", "-n", 2)


def test_a_run_ends_with_its_table_and_report_and_a_repeat_computes_nothing(done):
    config, out, first = done
    result = json.loads((out / "result.json").read_text(), parse_constant=pytest.fail)
    assert result.keys() >= CONTRACT
    assert np.loadtxt(out / "bandpowers.txt")[:, 1] == pytest.approx(result["power"])
    assert first.stdout == (out / "bandpowers.txt").read_text() + f"Report: {out / 'report.html'}\n"
    again = unevolve("run", config, "--out", out)
    assert "Nothing to compute" in again.stderr
    assert again.stdout == first.stdout


@pytest.mark.slow
def test_forward_of_the_exported_map_is_the_exported_model(done, tmp_path):
    arguments = [str(done[0]), "--set", "truth.solver=model"]  # which has no transfer function
    for stage in ("simulate", "calibrate", "reconstruct"):
        assert main([stage, *arguments, "--out", str(tmp_path / "run")]) == 0
    linear, model, again = (str(tmp_path / f"{name}.npy") for name in ("linear", "model", "again"))
    assert main(["export", str(tmp_path / "run"), "linear_map", "--to", linear]) == 0
    assert main(["export", str(tmp_path / "run"), "model_map", "--to", model]) == 0
    unevolve("forward", *arguments, "--linear", linear, "--to", again, "-n", 3)
    assert np.load(again) == pytest.approx(np.load(model), abs=1e-5)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.field=holes.npy", "NaN"),
        pytest.param("data.field=small.npy", "box.mesh", marks=pytest.mark.slow),
        pytest.param("cosmology.power=short.txt", "short.txt", marks=pytest.mark.slow),
        pytest.param("box.mesh=8192", "memory", marks=pytest.mark.slow),
    ],
)
def test_bad_input_on_three_ranks_gives_one_message_and_writes_nothing(tmp_path, setting, message):
    holes = np.zeros((12, 12, 12))
    holes[11, 0, 0] = np.nan
    np.save(tmp_path / "holes.npy", holes)
    np.save(tmp_path / "small.npy", holes[:5])
    np.savetxt(tmp_path / "short.txt", np.c_[np.geomspace(0.01, 0.1, 20), np.geomspace(2e4, 5e3, 20)])
    arguments = "run", write_config(tmp_path), "--out", tmp_path / "run", "--set", setting, "-n", 3
    (line,) = unevolve(*arguments, status=2).stderr.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


def test_a_wrong_noise_level_and_an_unfinished_map_are_said_everywhere(done, tmp_path, capsys):
    np.save(tmp_path / "loud.npy", np.random.default_rng(0).standard_normal((12, 12, 12)))
    settings = ["--set", f"data.field={tmp_path / 'loud.npy'}", "--set", "optimizer.max_evaluations=9"]
    assert main(["run", str(done[0]), "--out", str(tmp_path / "run"), *settings]) == 0
    files = [(tmp_path / "run" / name).read_text("utf-8") for name in ("result.json", "report.html")]
    for text in (capsys.readouterr().err, *files):
        assert "did not converge" in text
        assert "do not describe the data" in text


def test_a_crash_on_one_rank_ends_all_with_one_message(done, tmp_path):
    crash = """if True:
        import sys
        from mpi4py import MPI
        from unevolve.cli.main import main
        from unevolve.launch.mpi import world
        from unevolve.mesh.engines.slab import SlabMesh
        world.PATIENCE_SECONDS = 0.5
        if MPI.COMM_WORLD.rank == 1:
            SlabMesh.c2r_derivatives = lambda *_: 1 / 0
        sys.exit(main())"""
    arguments = "simulate", done[0], "--out", tmp_path / "run"
    ended = subprocess.run(
        [find_mpiexec(), "-n", "3", sys.executable, "-c", crash, *arguments],
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert ended.returncode == 1
    assert ended.stderr.count("ZeroDivisionError") == 1


def test_help_status_and_plan_load_no_mpi_numba_or_camb(done):
    for arguments in (["--help"], ["status", done[1]], ["plan", done[0]], ["init"]):
        traced = [sys.executable, "-X", "importtime", *command(*arguments)[1:]]
        trace = subprocess.run(traced, capture_output=True, text=True, check=True).stderr
        loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in trace.splitlines()}
        assert "unevolve" in loaded
        assert not loaded & {"mpi4py", "numba", "camb", "matplotlib"}


@pytest.mark.slow
def test_bench_gives_its_figures_as_json():
    figures = json.loads(unevolve("bench", "--mesh", 16, "--json", "-n", 2).stdout)
    assert figures["units"] == pytest.approx(figures["gradient_seconds"] / figures["fft_seconds"])
    assert figures["bytes_per_cell"] >= 0


@pytest.mark.slow
def test_a_wheel_holds_the_configs_and_job_template_and_runs_elsewhere(done, tmp_path):
    ignored = shutil.ignore_patterns(".*", "runs", "build", "*.egg-info", "__pycache__")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignored)
    install = (
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        tmp_path / "site",
    )
    subprocess.run([sys.executable, "-m", *install, source], check=True, capture_output=True)
    shutil.rmtree(source)
    elsewhere = {"PYTHONPATH": str(tmp_path / "site")}
    assert tomllib.loads(unevolve("init", env=elsewhere).stdout)["box"]["mesh"] == 64
    assert str(tmp_path / "site") in unevolve("init", "projection", env=elsewhere).stdout
    arguments = "submit", done[0], "--out", tmp_path / "run", "--site", "perlmutter", "--dry-run"
    assert "#SBATCH --array" in unevolve(*arguments, env=elsewhere).stdout


def test_help_leads_with_the_usual_commands_and_names_them_all():
    listed = re.findall(r"^  ([a-z]+)  ", unevolve("--help").stdout, re.MULTILINE)
    assert listed[:7] == ["init", "run", "shift", "apply", "validate", "submit", "status"]
    stages = re.findall(r"^  ([a-z]+)  ", unevolve("--help-stages").stdout, re.MULTILINE)
    assert {"mock", "assemble", "job"} < set(stages)
    assert sorted(listed + stages) == sorted({*SERIAL, *PARALLEL})
