"""A statistic from outside the package joins a cosmology run."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import unevolve
from unevolve.config import config_from_dict
from unevolve.errors import InputError
from unevolve.launch.checks import check_headers
from unevolve.workflow.graph import build_graph

EXAMPLE = Path(__file__).parents[2] / "examples" / "marked_power.py"
TABLES = {
    "box": {"size": 200.0, "mesh": 8},
    "cosmology": {"free": ["sigma8"]},
    "model": {"dynamics": "zeldovich", "smoothing": 15.0},
    "truth": {"solver": "model", "parameters": {"sigma8": 0.9}},
    "bins": {"width": 0.05, "k_max": 0.1},
    "estimator": {"mocks": 32, "row_mocks": 4},
    "optimizer": {"start": "data", "tolerance": 1.0, "row_tolerance": 1.0},
}


def config(*names, folder="."):
    return config_from_dict(TABLES, folder, [f"estimator.statistics={list(names)}"])


@pytest.mark.slow
def test_the_example_is_measured_fitted_and_shown(tmp_path, no_figures):
    result = unevolve.run(config("scores", f"{EXAMPLE}:MarkedPower").to_dict(), tmp_path)
    blocks = result["cosmology"]["statistics"]
    assert list(blocks) == ["scores", "MarkedPower"]
    own = blocks["MarkedPower"]
    assert own["k"] == pytest.approx([0.05, 0.075, 0.1])
    assert np.abs(np.subtract(own["data"], own["model"]) / own["error"]).max() < 4
    assert 0 < own["nuisance"]["shot_noise"]["error"] <= 0.1 * np.exp(own["data"][-1])
    # By itself it measures σ8, but less well than with the scores.
    alone, both = (
        each["parameters"]["sigma8"] for each in (result["cosmology"]["standard"], result["cosmology"])
    )
    assert both["error"] < alone["error"] < 0.3 and abs(alone["value"] - 0.9) < 3 * alone["error"]


def test_a_change_to_its_code_renews_the_fits(tmp_path):
    file = Path(shutil.copy(EXAMPLE, tmp_path))
    before = {
        task.checkpoint for task in build_graph(config("marked_power.py:MarkedPower", folder=tmp_path), {})
    }
    file.write_text(file.read_text().replace("15.0", "10.0"))
    after = build_graph(config("marked_power.py:MarkedPower", folder=tmp_path), {})
    assert {task.stage for task in after if task.checkpoint in before} == {"simulate", "calibrate"}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "is empty"),
        (["monopol"], "monopole"),
        (["quadrupole"], "needs model.redshift_space"),
        (["potential"], "needs f_nl"),
        (["a.py:scores"], "rename the class"),
        (["absent.py:Mine"], "does not exist"),
        (["pathlib:Path"], "subclass of unevolve.Statistic"),
    ],
)
def test_a_bad_choice_is_refused_before_any_work(names, message):
    with pytest.raises(InputError, match=message):
        check_headers(config(*names))
