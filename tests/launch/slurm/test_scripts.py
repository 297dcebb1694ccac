"""Users' text stays text in job scripts. Needs no SLURM."""

import json
import os
import subprocess

import pytest

from tiny import write_config
from unevolve.cli.main import main

AWKWARD = """a b 'c' "d" $(touch x) `touch x` 100%j #e; é"""


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch, tmp_path_factory):
    """SLURM's commands, where they are installed, fail at once on an empty slurm.conf."""
    empty = tmp_path_factory.mktemp("slurm") / "slurm.conf"
    empty.touch()
    monkeypatch.setenv("SLURM_CONF", str(empty))


def dry_run(folder, out, *settings):
    options = [word for setting in settings for word in ("--set", setting)]
    config = str(write_config(folder))
    return main(["submit", config, "--out", str(folder / out), "--site", "generic", "--dry-run", *options])


def test_bash_hands_each_value_on_as_it_was_written(tmp_path):
    launcher = ["bash", "-c", 'printf "%s|" "$NOTE" "$@"', "launcher", AWKWARD]
    settings = f"site.launcher={json.dumps(launcher)}", f"site.environment.NOTE={json.dumps(AWKWARD)}"
    assert (
        dry_run(tmp_path, AWKWARD, *settings, f"site.account={json.dumps(AWKWARD)}", "site.tasks_per_job=1")
        == 0
    )
    folder = tmp_path / AWKWARD / "slurm" / "001"
    environment = os.environ | {"SLURM_ARRAY_TASK_ID": "2"}
    ran = subprocess.run(["bash", "mock.sbatch"], cwd=folder, env=environment, capture_output=True, text=True)
    words = ran.stdout.splitlines()[-1].split("|")
    assert words[:2] == [AWKWARD, AWKWARD]
    assert words[-3:-1] == [str(folder), "mock-2"]
    assert not list(tmp_path.rglob("x"))
    assert "100%%j" in next(line for line in (folder / "mock.sbatch").open() if "--output" in line)


def test_the_kernels_cache_may_start_with_a_variable_and_nothing_else_is_expanded(tmp_path, capsys):
    launcher = json.dumps(["bash", "-c", 'printf "%s" "$NUMBA_CACHE_DIR"'])
    cache = json.dumps(f"$SCRATCH/{AWKWARD}")
    assert dry_run(tmp_path, "run", f"site.launcher={launcher}", f"site.kernel_cache={cache}") == 0

    def job(scratch):
        script, environment = tmp_path / "run/slurm/001/simulate.sbatch", os.environ | {"SCRATCH": scratch}
        return subprocess.run(["bash", script], cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert job("/my scratch").stdout.splitlines()[-1] == f"/my scratch/{AWKWARD}"
    assert (unset := job("")).returncode and "site.kernel_cache" in unset.stderr
    assert dry_run(tmp_path, "run", 'site.kernel_cache="$(touch x)/a"') == 2
    assert "site.kernel_cache" in capsys.readouterr().err
    assert not list(tmp_path.rglob("x"))


@pytest.mark.parametrize("key", ["account", "qos", "job_name", "constraint", "environment.NOTE", "modules"])
def test_a_newline_in_a_site_value_is_refused_by_name(tmp_path, capsys, key):
    assert dry_run(tmp_path, "run", f'site.{key}="a\\ntouch x"') == 2
    assert f"site.{key}" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_newline_in_the_directory_is_refused_by_name(tmp_path, capsys):
    assert dry_run(tmp_path, "a\ntouch x") == 2
    assert "--out" in capsys.readouterr().err


@pytest.mark.parametrize(("status", "starts"), [(0, 1), (1, 1), (2, 1), (137, 2)])
def test_only_a_launch_that_fails_at_once_is_tried_again(tmp_path, status, starts):
    launcher = ["bash", "-c", f"echo launched; exit {status}"]
    assert dry_run(tmp_path, "run", f"site.launcher={json.dumps(launcher)}") == 0
    ran = subprocess.run(["bash", tmp_path / "run/slurm/001/simulate.sbatch"], capture_output=True, text=True)
    assert (ran.returncode, ran.stdout.count("launched")) == (status, starts)


def test_threads_take_the_place_of_ranks(tmp_path):
    sizes = "site.nodes=2", "site.ranks_per_node=128", "site.cpus_per_rank=2", "site.threads=16"
    assert dry_run(tmp_path, "run", *sizes) == 0
    mock, assemble = (
        (tmp_path / f"run/slurm/001/{name}.sbatch").read_text() for name in ("mock", "assemble")
    )
    assert "--ntasks=16\n" in mock and mock.count("--cpus-per-task=32") == 2
    assert "UNEVOLVE_THREADS=16\n" in mock and "UNEVOLVE_THREADS=1\n" in assemble
