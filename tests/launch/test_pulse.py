"""A silent rank is named, and a live one is not."""

import time

import pytest

from unevolve.launch.mpi import pulse


@pytest.mark.mpi(min_size=2)
def test_only_the_silent_rank_is_named(comm, tmp_path, monkeypatch):
    said, folder = [], comm.bcast(tmp_path)
    monkeypatch.setattr(pulse, "warn", said.append)
    monkeypatch.setattr(pulse, "BEAT_SECONDS", 1000 if comm.rank == 1 else 0.2)
    with pulse.watching(comm, folder):
        while not comm.allreduce(len(said)):
            time.sleep(0.05)
    (line,) = comm.allreduce(said)
    assert line.startswith("rank 1 on ") and not list(folder.glob(".draft*"))
