"""Run directories of every released format open whole. Each archive also has the field that it exported.

format1 was written by commit 78ad47f. format1-survey, with a tracer fit and samples, by 97980e3.
format1-cosmology, a survey's cosmology and maps, by 57f0f1f. Its figures are thumbnails, and it has no field.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import unevolve
from pins import moved, values_of
from unevolve.cli.main import main
from unevolve.config import load_config
from unevolve.launch.run import Run
from unevolve.store.records import FORMAT
from unevolve.store.rundir import RunDirectory


def unpack(name, folder):
    shutil.unpack_archive(next(Path(__file__).with_name("runs").glob(f"{name}.tar.*")), folder)
    return RunDirectory(folder / "run")


@pytest.mark.parametrize(
    "name", [*(f"format{version}" for version in range(1, FORMAT + 1)), "format1-survey"]
)
def test_a_released_run_opens(tmp_path, name):
    run = unpack(name, tmp_path)
    assert len(run.present()) == len(run.tasks()) - 1  # all but the report, which is large
    for name in run.present():
        run.open(name).verify()
    assert unevolve.load_result(run.path).power == pytest.approx(
        np.loadtxt(run.path / "bandpowers.txt")[:, 1]
    )
    assert main(["export", str(run.path), "linear_map", "--to", str(tmp_path / "map.npy")]) == 0
    assert (np.load(tmp_path / "map.npy") == np.load(run.path / "linear_map.npy")).all()


def test_a_released_cosmology_opens_whole_and_resumes_without_a_fit(tmp_path, no_figures):
    run = unpack("format1-cosmology", tmp_path)
    assert len(run.present()) == len(run.tasks())
    for name in run.present():
        run.open(name).verify()
    released = values_of(run.path)
    assert {"result.cosmology.distances.covariance", "maps.vpec"} <= released.keys()
    files = {path: path.stat().st_mtime_ns for path in run.checkpoints.glob("*.json")}

    unevolve.run(tmp_path / "survey.toml", run.path)
    written = [path for path in run.checkpoints.glob("*.json") if files.get(path) != path.stat().st_mtime_ns]
    # An upgrade makes the result and the pages again.
    assert {path.name.split("-")[0] for path in written} <= {"assemble", "maps", "report"}
    # That release did not widen the errors of the standard analysis by the headline's inflation.
    mended = ("covariance", "parameters.sigma8.error", "parameters.f_sigma8.error")
    assert moved(values_of(run.path), released, 1e-5).keys() == {
        f"result.cosmology.standard.{key}" for key in mended
    }


def left_to_do(folder, *overrides):
    run = Run.of(load_config(folder / "survey.toml", overrides), folder / "run")
    whole = run.scan().whole
    return {task.name for task in run.tasks if task.name not in whole}


def test_the_checkpoints_of_a_release_stay_in_use(tmp_path, no_figures, capsys):
    before = unevolve.load_result(unpack("format1-survey", tmp_path).path)
    assert left_to_do(tmp_path) == {"select", "assemble", "maps", "report"}

    after = unevolve.run(tmp_path / "survey.toml", tmp_path / "run", overrides=["sampling.count=3"])
    assert (
        "here: sampling.count (2 -> 3).\nTo compute: select, assemble, draw, moments, maps, report."
        in capsys.readouterr().err
    )
    assert np.abs((after.power - before.power) / before.error).max() < 0.3
    # The release's samples have no mock's estimate, and still give errors.
    found = unevolve.query(tmp_path / "run", {"ra": [15.0], "dec": [20.0], "z": [0.04]})
    assert 50 < found.vpec_error[0] < 500
    # Those of this run and of the one before are both found again.
    assert left_to_do(tmp_path, "sampling.count=3", "estimator.mocks=9") == {"mock-8", "assemble", "report"}
    assert "mock-0" in left_to_do(tmp_path, "model.error_power=10")


def test_a_job_that_a_release_queued_keeps_its_names(tmp_path):
    directory = unpack("format1-survey", tmp_path)
    tasks = Run.from_record(directory.record(), directory).tasks
    assert [task.checkpoint for task in tasks] == [task["checkpoint"] for task in directory.tasks()]


def test_mocks_that_a_release_may_have_left_stale_are_made_again(tmp_path):
    directory = unpack("format1-survey", tmp_path)
    record = directory.record()
    record["config"]["data"]["number_density"] = 1e-3
    directory.store_record(record)
    assert left_to_do(tmp_path, "data.number_density=1e-3") == {"select", "assemble", "maps", "report"}
    directory.manifest("ingest-0123456789abcdef").touch()  # the data were once read in another way
    assert {"mock-0", "fisher-0-0", "reconstruct"} <= left_to_do(tmp_path, "data.number_density=1e-3")


def test_a_stage_makes_the_selection_once_and_mocks_then_read_no_catalogue(tmp_path, monkeypatch):
    directory = unpack("format1-survey", tmp_path)
    command = [
        "mock",
        str(tmp_path / "survey.toml"),
        "--out",
        str(directory.path),
        "--set",
        "estimator.mocks=9",
    ]
    assert main(command) == 0
    monkeypatch.setattr("unevolve.survey.probe.Sky", None)
    monkeypatch.setattr("unevolve.launch.checks.check_inputs", lambda *_: None)
    released = directory.open(
        next(task["checkpoint"] for task in directory.tasks() if task["name"] == "mock-7")
    )
    released.path.unlink()
    assert main(command) == 0
    assert directory.open(released.path.stem).meta["scores"] == pytest.approx(
        released.meta["scores"], rel=2e-3
    )


def test_a_survey_that_a_release_misread_is_not_carried_on(tmp_path, monkeypatch):
    unpack("format1-survey", tmp_path)
    monkeypatch.setattr("unevolve.survey.measure.from_counts", lambda probe, counts, seed: counts)
    with pytest.raises(unevolve.InputError, match=r"read the files of \[data\] differently"):
        unevolve.run(tmp_path / "survey.toml", tmp_path / "run")
