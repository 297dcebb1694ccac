import shutil

import pytest

from tiny import unevolve, write_config
from toy import Toy
from unevolve.launch.mpi.stopping import ALARM
from unevolve.store.rundir import RunDirectory


@pytest.fixture
def toy(monkeypatch, comm, tmp_path):
    monkeypatch.setattr(ALARM, "received", 0)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)  # the tests themselves may run in a job
    monkeypatch.delenv("SLURM_ARRAY_JOB_ID", raising=False)
    return Toy(monkeypatch, comm, comm.bcast(tmp_path))


@pytest.fixture(scope="module")
def reference(tmp_path_factory, blank_figures):
    """The config of a real analysis, and the directory of its undisturbed run on one rank."""
    config = write_config(tmp_path_factory.mktemp("reference"))
    unevolve("run", config, "--out", config.parent / "run")
    return config, config.parent / "run"


@pytest.fixture
def redo(reference, tmp_path):
    """Makes a copy of the reference run that lacks some tasks, and the result."""

    def copy(*tasks):
        out = shutil.copytree(reference[1], tmp_path / "run")
        directory = RunDirectory(out)
        for task in directory.tasks():
            if {task["name"], task["stage"]} & {*tasks, "assemble"}:
                directory.clear(task["checkpoint"])
        (out / "result.json").unlink()
        return out

    return copy
