"""A stopping job's own calls to SLURM outlive the signals that stop it. Needs no SLURM."""

import os
import signal

import pytest

from unevolve.launch.slurm import client
from unevolve.launch.slurm.requeue import requeue_from
from unevolve.store.rundir import RunDirectory


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Puts a squeue and an scontrol on the path, which get a signal before they answer."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.delenv("SLURM_ARRAY_JOB_ID", raising=False)

    def write(number, state):
        for name, answer in {"squeue": f"7|N/A|{state}||None", "scontrol": ""}.items():
            script = f"import os; os.kill(os.getpid(), {int(number)}); print({answer!r})"
            (tmp_path / name).write_text(f"#!/usr/bin/env python3\n{script}\n")
            (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.parametrize(("state", "sequel"), [("RUNNING", "job 7 is requeued"), ("COMPLETING", None)])
def test_a_signal_to_the_whole_job_does_not_change_whether_it_is_requeued(
    commands, tmp_path, number, state, sequel
):
    commands(number, state)
    assert requeue_from(RunDirectory(tmp_path / "run"), lambda: "half done") == sequel
    assert number not in signal.pthread_sigmask(signal.SIG_BLOCK, [])


def test_a_command_that_is_killed_says_so(commands):
    commands(signal.SIGKILL, "RUNNING")
    with pytest.raises(client.SlurmError, match="squeue was ended by signal 9"):
        client.queue("--jobs=7")
