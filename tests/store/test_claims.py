import json
import os
import subprocess
import sys
import time

import pytest

from unevolve.errors import UnevolveError
from unevolve.store import claims


def disguise(claim, silence=0, **changes):
    """Make a claim look like that of a runner on another machine."""
    file = claim.path / "owner.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"machine": ["elsewhere"], **changes}))
    os.utime(file, (time.time() - silence,) * 2)


@pytest.mark.mpi
def test_of_racing_runners_exactly_one_wins_each_time(tmp_path, comm):
    folder = comm.bcast(tmp_path) / "task"
    folder.mkdir(exist_ok=True)
    for turn in range(30):
        comm.barrier()
        claim = claims.acquire(folder)
        assert comm.allreduce(int(claim is not None)) == 1
        if claim and turn % 2:
            claim.finish()
        elif claim:
            (folder / "state.json").touch()
            claim.release()


def test_a_killed_runner_does_not_block_the_next(tmp_path):
    program = (
        "import pathlib, sys; from unevolve.store import claims; claims.acquire(pathlib.Path(sys.argv[1]))"
    )
    command = [sys.executable, "-c", f"{program}; print(flush=True); input()", tmp_path / "task"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as runner:
        runner.stdout.readline()
        assert claims.acquire(tmp_path / "task") is None
        assert claims.holder(tmp_path / "task")["pid"] == runner.pid
        runner.kill()
    assert claims.abandoned(tmp_path / "task")
    assert claims.acquire(tmp_path / "task").held()


def test_a_silent_runner_elsewhere_loses_its_claim_and_its_draft(tmp_path):
    first = claims.acquire(tmp_path / "task")
    disguise(first, silence=claims.LEASE_SECONDS - 20)
    assert claims.acquire(tmp_path / "task") is None
    disguise(first, silence=claims.LEASE_SECONDS + 1)
    second = claims.acquire(tmp_path / "task")
    assert not first.path.exists()
    with pytest.raises(UnevolveError, match="taken over"):
        first.check()
    first.release()
    first.finish()
    assert second.held()


def test_a_wrong_clock_does_not_take_a_live_claim(tmp_path, monkeypatch):
    disguise(claims.acquire(tmp_path / "task"))
    ahead = time.time() + 3600
    monkeypatch.setattr(claims.time, "time", lambda: ahead)
    assert claims.acquire(tmp_path / "task") is None


def test_a_requeued_job_does_not_wait_for_its_earlier_self(tmp_path, monkeypatch):
    disguise(claims.acquire(tmp_path / "task"), job="7", restart=0)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "0")
    assert claims.acquire(tmp_path / "task") is None
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert claims.acquire(tmp_path / "task").held()


def test_a_live_runner_renews_its_lease(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_HEARTBEAT_SECONDS", 0.01)
    claim = claims.acquire(tmp_path / "task")
    os.utime(claim.path / "owner.json", (0, 0))
    while claims.holder(tmp_path / "task") is None:
        time.sleep(0.01)
    assert claims.acquire(tmp_path / "task") is None
    claim.finish()
