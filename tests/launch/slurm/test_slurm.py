"""Real jobs, on a real slurmctld and slurmd."""

import json
import os
import re
import shutil
import signal
from contextlib import suppress

import pytest

import slurm_cluster
from slurm_cluster import ask, wait_for
from tiny import SAVE_ALWAYS, TOLERANCE, shift, unevolve
from unevolve.cli.main import main
from unevolve.commands.status import task_states
from unevolve.launch.slurm.scripts import needs_pmi2
from unevolve.store import claims
from unevolve.store.rundir import RunDirectory

pytestmark = pytest.mark.slurm
TWO_RANKS = ("--site", "generic", "--set", "site.ranks=2")
ONE_EACH = ("--set", "site.tasks_per_job=1")
HELD = ("--set", 'site.options=["--hold"]')
AWKWARD = """a b 'c' "d" $(touch x) `touch x` 100%j #e; é"""


@pytest.fixture(scope="module", autouse=True)
def cluster(blank_figures):
    if obstacle := slurm_cluster.obstacle():
        pytest.skip(obstacle)
    if not needs_pmi2():
        pytest.skip("this cluster is set up for the MPICH wheel")
    with pytest.MonkeyPatch.context() as patch, slurm_cluster.cluster(patch.setenv):
        yield


@pytest.fixture(autouse=True)
def empty_queue(cluster):
    yield
    ask("scancel", "--partition=main")
    drain()


@pytest.fixture
def submit(reference, capsys):
    """Gives the id of each job that was sent, by script."""

    def send(out, *options, config=reference[0]):
        assert main(["submit", str(config), "--out", str(out), *TWO_RANKS, *options]) == 0
        return dict(re.findall(r"^(\S+): job (\d+)", capsys.readouterr().out, re.MULTILINE))

    return send


def queue():
    return ask("squeue", "--noheader", "--array", "--format=%i").split()


def drain():
    wait_for(lambda: not queue(), pause=0.5)


def states(out):
    return {task.name: task for task in task_states(out).tasks}


def logs(out, name="*"):
    return "".join(path.read_text() for path in sorted((out / "slurm").glob(f"*/logs/{name}-*.log")))


def test_a_submitted_run_gives_the_local_result(reference, submit, tmp_path):
    config = shutil.copy(reference[0], reference[0].with_name("edited later.toml"))
    out = tmp_path / AWKWARD
    options = "--set", f"site.job_name={json.dumps(AWKWARD)}", "--set", "site.stages.mock.tasks_per_job=1"
    jobs = submit(out, *options, config=config)
    config.write_text("no longer a config")
    assert {"mock-part0", "mock-part1"} <= jobs.keys()  # four mocks, and MaxArraySize is three
    assert ask("squeue", "--noheader", f"--jobs={jobs['report']}", "--format=%j") == f"{AWKWARD}-report"
    assert submit(out) == {}
    drain()
    assert {task.state for task in states(out).values()} == {"done"}, logs(out)
    directory = RunDirectory(out)
    # The derivatives share one job, whose two ranks each take their own.
    assert [directory.latest(s).origin["ranks"] for s in ("reconstruct", "mock", "fisher")] == [2, 2, 1]
    assert shift(out, reference[1]) < TOLERANCE
    assert "<html" in (out / "report.html").read_text()
    assert len(list(out.glob("slurm/001/logs/*"))) == len(jobs) + 2  # one array has three elements
    assert not list(tmp_path.rglob("x"))


def test_the_last_job_of_a_config_with_parts_joins_them(reference, submit, tmp_path):
    config, out = reference[0].with_name("parts.toml"), tmp_path / "run"
    config.write_text(reference[0].read_text() + "[parts.a]\n[parts.b]\nbox.size = 180.0\n")
    assert main(["run", str(config), "--out", str(out)]) == 0
    joint = (out / "result.json").read_bytes()
    (out / "result.json").unlink()
    for name in "ab":
        directory = RunDirectory(out / "parts" / name)
        directory.clear(directory.tasks()[-1]["checkpoint"])
    assert set(submit(out, "--set", "site.ranks=1", config=config)) == {"report"}
    drain()
    assert (out / "result.json").read_bytes() == joint, logs(out / "parts" / "a") + logs(out / "parts" / "b")


def test_a_cancelled_array_task_is_sent_again_alone(reference, submit, redo):
    out = redo("mock-1", "mock-2")
    jobs = submit(out, *HELD, *ONE_EACH)
    ask("scancel", f"{jobs['mock']}_1")
    assert [states(out)[name].state for name in ("mock-1", "mock-2")] == ["queued", "waiting"]
    again = submit(out)
    assert "mock" in again
    assert again.keys() <= {"mock", "assemble"}
    assert len(queue()) == 3
    ask("scontrol", "release", f"{jobs['mock']}_0", again.get("assemble", jobs["assemble"]))
    drain()
    assert [logs(out).count(f"mock-{number}: done") for number in (1, 2)] == [1, 1]
    assert shift(out, reference[1]) < TOLERANCE


def in_mid_map(out, act):
    """Call `act` while the reconstruction is held still, with some iterations behind it."""
    state = wait_for(lambda: next(out.glob("work/reconstruct-*/state.json"), None), pause=0.002)
    pid = claims.holder(state.parent)["pid"]
    os.kill(pid, signal.SIGSTOP)
    try:
        assert states(out)["reconstruct"].state == "running"
        act()
        wait_for(lambda: signal_is_pending(pid), 20)
    finally:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


def signal_is_pending(pid):
    """Or the process is gone, as a cancelled one is once SLURM has woken it."""
    with suppress(OSError), open(f"/proc/{pid}/status") as status:
        return any(line.startswith("ShdPnd") and int(line.split()[1], 16) for line in status)
    return True


def test_a_signalled_map_requeues_itself_and_continues(reference, submit, redo):
    out = redo("reconstruct")
    job = submit(out, *SAVE_ALWAYS)["reconstruct"]
    # Where SLURM sends its warning before the time limit.
    in_mid_map(out, lambda: ask("scancel", "--batch", "--signal=USR1", job))
    drain()
    story = ["attempt 1", "state saved", f"job {job} is requeued", "attempt 2", "continuing from", "done in"]
    assert re.search(".*".join(story), logs(out, "reconstruct"), re.DOTALL), logs(out)
    assert shift(out, reference[1]) < TOLERANCE
    resumed, undisturbed = (RunDirectory(run).latest("reconstruct").meta for run in (out, reference[1]))
    assert abs(resumed["evaluations"] - undisturbed["evaluations"]) <= 2


def test_cancel_is_final_and_keeps_the_state(submit, redo, capsys):
    out = redo("reconstruct")
    submit(out, *SAVE_ALWAYS)
    in_mid_map(out, lambda: main(["cancel", str(out)]))
    drain()
    assert "requeued" not in logs(out)
    assert "CANCELLED" in states(out)["reconstruct"].detail
    assert list(out.glob("work/reconstruct-*/state.json"))


def test_scripts_sent_by_hand_fail_with_a_cause_and_leave_nothing_pending(submit, redo, capsys):
    out = redo("reconstruct", "report")
    submit(out, "--dry-run", *HELD, "--set", "site.launcher=srun --mpi=none")
    assert queue() == []
    ask("bash", out / "slurm/001/submit.sh")
    assert submit(out) == {}
    ask("scontrol", "release", *queue())
    drain()
    assert logs(out).count("2 separate copies") == 1
    assert main(["status", str(out)]) == 0
    shown = capsys.readouterr().out
    assert "reconstruct failed: the launcher started 2 separate copies" in shown
    assert f"log: {next(out.glob('slurm/001/logs/reconstruct-*.log'))}" in shown
    assert [states(out)[name].state for name in ("assemble", "report")] == ["waiting", "waiting"]


def test_a_crowded_cluster_gets_one_short_job_that_does_all(reference, submit, redo, capsys):
    out = redo("mock-1", "mock-2", "report")
    limits = "MaxJobCount=3\nPartitionName=brief Nodes=node MaxTime=7\nEnforcePartLimits=ALL\n"
    options = "--set", "site.partition=brief", "--set", "site.ranks=1"
    with pytest.MonkeyPatch.context() as patch, slurm_cluster.cluster(patch.setenv, limits):
        assert main(["submit", str(reference[0]), "--out", str(out), *TWO_RANKS, *options, *ONE_EACH]) == 2
        assert "MaxJobCount of 3 leaves room for 2" in capsys.readouterr().err and not queue()
        assert list(submit(out, *options, *HELD)) == ["all"]
        assert ask("squeue", "--noheader", "--format=%l") == "7:00"
        assert submit(out, *options) == {}
        ask("scontrol", "release", *queue())
        drain()
    assert {task.state for task in states(out).values()} == {"done"}, logs(out)
    assert shift(out, reference[1]) < TOLERANCE


def test_a_refusal_by_slurm_is_passed_on(reference, redo):
    arguments = ("submit", reference[0], "--out", redo(), *TWO_RANKS, "--set", "site.partition=nowhere")
    assert "invalid partition" in unevolve(*arguments, status=2).stderr


def test_sbatch_variables_do_not_beat_the_scripts(submit, redo, monkeypatch):
    for name, value in {
        "PARTITION": "nowhere",
        "ERROR": "/dev/null",
        "JOB_NAME": "other",
        "NO_REQUEUE": "1",
    }.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    options = *HELD, *ONE_EACH, "--set", "site.partition=main"
    out = redo("mock-1", "mock-2")
    jobs = submit(out, *options)
    shown = ask("scontrol", "show", "job", jobs["assemble"])
    assert "JobName=unevolve-assemble" in shown and "Requeue=1" in shown and "StdErr=/dev/null" not in shown
    assert f"afterok:{jobs['mock']}_1" in shown  # the array as a whole would fail with a requeued timeout
    ask("scancel", "--partition=main")
    drain()
    submit(out, "--dry-run", *options)
    ask("bash", sorted(out.glob("slurm/*/submit.sh"))[-1])
    assert "other" not in ask("squeue", "--format=%j") and queue()
