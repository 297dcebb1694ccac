import pytest

from toy import Toy
from unevolve.launch.stopping import ALARM


@pytest.fixture
def toy(monkeypatch, comm, tmp_path):
    monkeypatch.setattr(ALARM, "received", 0)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)  # the tests themselves may run in a job
    monkeypatch.delenv("SLURM_ARRAY_JOB_ID", raising=False)
    return Toy(monkeypatch, comm, comm.bcast(tmp_path))
