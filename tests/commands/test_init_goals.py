"""The recipes of `init --for`, and the draft that they write."""

import sys
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from unevolve.cli.main import main
from unevolve.commands.init import goals
from unevolve.commands.init.draft import Draft
from unevolve.commands.init.facts.kinds import Reading
from unevolve.commands.init.rules.grid import usual_grid, write_grid
from unevolve.commands.init.rules.likelihood import write_usual_likelihood
from unevolve.commands.inspect import config_for
from unevolve.config.keys import flatten

F_NL = 'cosmology.free=["sigma8", "f_nl"]'


@pytest.fixture(scope="module")
def points(tmp_path_factory):
    path = tmp_path_factory.mktemp("goals") / "points.npy"
    np.save(path, np.random.default_rng(0).uniform(0, 640, (60001, 3)))
    return path


def test_a_key_cannot_be_written_twice():
    draft = Draft()
    draft["bins"]["width"] = 0.02, "the first reason"
    with pytest.raises(RuntimeError, match="width twice"):
        draft["bins"]["width"] = 0.02, "another"


KEYS = ("box.mesh", "bins.k_max", "model.smoothing", "truth.particles", "halos.particles", "estimator.mocks")


@pytest.mark.parametrize(
    ("goal", "overrides", "released"),
    [
        ("bandpowers", [], (80, 0.24, 0.0, 160, 300, None)),
        ("bandpowers", ["bins.k_max=0.15"], (64, 0.15, 0.0, 128, 300, None)),
        ("cosmology", [], (64, 0.2, 9.5, 128, 300, 8)),
        ("cosmology", ["bins.k_max=0.15"], (64, 0.15, 14.0, 128, 300, 8)),
        ("cosmology", [F_NL], (48, 0.19, 10.0, 96, None, 512)),
        ("maps", [], (80, 0.24, 0.0, 160, None, None)),
    ],
)
def test_a_goal_chooses_what_it_did_when_released(points, goal, overrides, released):
    chosen = dict(flatten(tomllib.loads(config_for(points, overrides, goal))))
    assert tuple(map(chosen.get, KEYS)) == released


def test_a_key_that_is_set_loses_the_comment_of_the_value_that_it_replaces(points):
    lines = config_for(points, ["optimizer.tolerance=0.3", "truth.steps="], "cosmology").splitlines()
    assert [line.split("  # ")[1] for line in lines if line.startswith(("tolerance", "steps"))] == [
        "by --set"
    ]


def test_a_new_goal_is_one_module_and_one_line(points, monkeypatch, capsys):
    def recipe(draft, facts):
        grid = usual_grid(facts, 0.1)
        write_grid(draft, grid)
        write_usual_likelihood(draft, facts, grid)
        draft["validation"]["trials"] = round(facts.density * 1e5), "a section that no other goal writes"

    monkeypatch.setitem(
        sys.modules, f"{goals.__name__}.new", SimpleNamespace(READING=Reading(), recipe=recipe)
    )
    monkeypatch.setitem(goals.GOALS, "new", "something else")
    assert main(["init", "--from", str(points), "--for", "new", "--set", "box.mesh=20"]) == 0
    tables = tomllib.loads(capsys.readouterr().out)
    assert tables["validation"] == {"trials": 23} and tables["box"] == {"size": 640, "mesh": 20}


@pytest.mark.parametrize("size", [30, 320])
def test_a_calibration_box_that_is_too_small_draws_a_warning(points, capsys, size):
    assert main(["init", "--from", str(points), "--for", "cosmology", f"--set=calibration.size={size}"]) == 0
    assert ("is too small" in capsys.readouterr().err) == (size == 30)
