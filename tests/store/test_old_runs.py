"""Run directories of every released format open whole. Each archive also has the field that it exported."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import unevolve
from unevolve.cli.main import main
from unevolve.store.records import FORMAT
from unevolve.store.rundir import RunDirectory


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_released_run_opens(tmp_path, version):
    shutil.unpack_archive(Path(__file__).with_name("runs") / f"format{version}.tar.gz", tmp_path)
    run = RunDirectory(tmp_path / "run")
    assert len(run.present()) == len(run.tasks()) - 1  # all but the report, which is large
    for name in run.present():
        run.open(name).verify()
    assert unevolve.load_result(run.path).power == pytest.approx(
        np.loadtxt(run.path / "bandpowers.txt")[:, 1]
    )
    assert main(["export", str(run.path), "linear_map", "--to", str(tmp_path / "map.npy")]) == 0
    assert (np.load(tmp_path / "map.npy") == np.load(run.path / "linear_map.npy")).all()
