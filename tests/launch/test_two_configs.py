"""A directory shows one result, so it takes one config at a time."""

import os

import pytest
from mpi4py import MPI

import tiny
from unevolve.config import load_config
from unevolve.errors import InputError
from unevolve.launch.local import run_here
from unevolve.launch.run import Run
from unevolve.store.joint_directory import PartsDirectory


def test_other_settings_are_refused_while_a_run_goes_on(tmp_path):
    path = tiny.write_config(tmp_path)
    first, alike, other = (
        Run.of(load_config(path, keys), tmp_path / "out")
        for keys in ([], ["run.checkpoint_minutes=1"], ["truth.seed=2"])
    )
    with first.reserved(), alike.reserved():
        first.adopt()
        with pytest.raises(InputError, match=f"in use for other settings, by process {os.getpid()}"):
            run_here(other, MPI.COMM_SELF)
    assert first.is_shown() and not other.is_shown()
    with other.reserved():
        other.adopt()
    assert not first.is_shown() and not os.listdir(first.directory.work)


def test_so_are_other_parts(tmp_path):
    directory = PartsDirectory(tmp_path)
    with directory.reserved({"north": "report-1"}):
        directory.expect({"north": "report-1"})
        with pytest.raises(InputError, match="in use"):
            directory.expect({"north": "report-2"})
    assert directory.expected() == {"north": "report-1"}
