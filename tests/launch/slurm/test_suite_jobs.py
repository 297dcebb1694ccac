"""`apply` as an array on a real SLURM: stopped, killed and sent again, it gives an unbroken run's table."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from mpi4py import MPI

import slurm_cluster
import unevolve
from slurm_cluster import ask, wait_for
from suites import bao_config, galaxies
from tiny import descendants
from unevolve.cli.main import main
from unevolve.commands.status import task_states
from unevolve.launch.slurm.scripts import needs_pmi2

pytestmark = pytest.mark.slurm
HELD = ("--set", 'site.options=["--hold"]')


@pytest.fixture
def suite(tmp_path, monkeypatch, capsys, blank_figures):
    """Makes a finished run, catalogues and their unbroken table. Gives what sends them to a cluster."""
    if obstacle := slurm_cluster.obstacle():
        pytest.skip(obstacle)
    if not needs_pmi2():
        pytest.skip("this cluster is set up for the MPICH wheel")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unevolve.report.bao_page.bao_pictures", lambda _: [])
    monkeypatch.setattr("unevolve.report.suite.pulls_picture", lambda _: b"")

    def send(files, *options):
        capsys.readouterr()
        assert main(["apply", "run", *files, "--to", "t.csv", "--site", "generic", *options]) == 0
        return dict(re.findall(r"^(\S+): job (\d+)", capsys.readouterr().out, re.MULTILINE))

    def make(count):
        files = [f"{seed}.npy" for seed in range(count)]
        for seed, name in enumerate(files):
            np.save(name, galaxies(seed))
        unevolve.run(bao_config(tmp_path, tmp_path / files[0]), "run", comm=MPI.COMM_SELF)
        unevolve.apply(shutil.copytree("run", "unbroken"), files, "unbroken.csv", comm=MPI.COMM_SELF)
        return files, send

    with slurm_cluster.cluster(monkeypatch.setenv):
        yield make


def drain():
    wait_for(lambda: not ask("squeue", "--noheader"), 900, pause=0.5)


def states():
    (tasks,) = task_states("run").suites.values()
    return [task.state for task in tasks]


def log(job="*"):
    return "".join(path.read_text() for path in sorted(Path("run/slurm").glob(f"*/logs/apply-{job}.log")))


def assert_unbroken(files):
    ours, theirs = Table.read("t.csv"), Table.read("unbroken.csv")
    assert list(ours["file"]) == files and ours.colnames == theirs.colnames
    assert np.max(np.abs(ours["alpha"] - theirs["alpha"]) / theirs["alpha_error"]) < 1e-3
    assert np.std(ours["alpha"]) > 0


def test_a_few_catalogues_are_each_fitted_once_and_a_bad_one_is_named(suite, capsys):
    files, send = suite(3)
    Path("bad.npy").write_text("not a catalogue")
    first = send(files[:2], *HELD, "--set", "site.tasks_per_job=1")
    assert send(files[:2]) == {} and states() == ["queued"] * 3
    ask("scancel", f"{first['apply']}_1")
    # More files: the new job takes those and the cancelled one, and only the new table is written.
    assert set(send([*files, "bad.npy"])) == {"apply", "gather"}
    assert first["gather"] not in ask("squeue", "--noheader", "--format=%i").split()
    ask("scontrol", "release", f"{first['apply']}_0")
    drain()
    assert_unbroken(files)
    assert [log().count(f"{name}: alpha") for name in files] == [1, 1, 1]
    assert states() == ["done", "done", "done", "failed", "done"]
    assert main(["status", "run"]) == 0
    assert "apply-3 failed: bad.npy" in capsys.readouterr().out


def process_of(job):
    """That which fits the catalogues of a running job."""
    steps = ask("scontrol", "listpids", job).splitlines()[1:]
    found = {int(line.split()[0]) for line in steps}
    found |= {pid for parent in list(found) for pid in descendants(parent)}
    commands = {pid: Path(f"/proc/{pid}/cmdline").read_text().split("\0") for pid in found}
    (pid,) = (pid for pid, words in commands.items() if "python" in words[0] and "job" in words)
    return pid


@pytest.mark.slow
@pytest.mark.long
def test_200_catalogues_survive_a_time_limit_a_kill_and_a_cancel_in_constant_memory(suite):
    files, send = suite(200)

    def after(count, job):
        wait_for(lambda: log(job).count(": alpha") >= count, 900, pause=0.05)

    array = send(files, "--set", "site.tasks_per_job=100", "--set", "site.throttle=1")["apply"]
    after(10, f"{array}_0")
    ask("scancel", "--batch", "--signal=USR1", f"{array}_0")  # the warning before the time limit
    after(10, f"{array}_1")
    ask("scancel", "--full", "--signal=KILL", f"{array}_1")
    wait_for(lambda: "attempt 2" in log(f"{array}_0"), 900)
    after(30, f"{array}_0")
    assert main(["cancel", "run"]) == 0
    drain()
    assert "is requeued" in log(f"{array}_0") and not Path("t.csv").exists()
    left = 200 - states().count("done")
    assert 100 < left <= 160

    job = send(files, "--set", "site.tasks_per_job=200")["apply"]
    peaks = []
    for count in (10, left - 10):
        after(count, f"{job}_0")
        status = Path(f"/proc/{process_of(job)}/status").read_text()
        peaks.append(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1000)
    drain()
    print(f"Peak memory after 10 and {left - 10} catalogues: {peaks[0]:.1f} and {peaks[1]:.1f} MB")
    assert peaks[1] < 1.02 * peaks[0]
    assert log(f"{job}_0").count(": alpha") == left
    assert_unbroken(files)
    assert states() == ["done"] * 201
