"""The whole pipeline on N-body truths with wiggles, analysed with a smooth fiducial."""

import copy
import json

import numpy as np
import pytest

import unevolve
from score_models import K_TABLE, smooth_power, validate, wiggly_power
from unevolve.store.rundir import RunDirectory

pytestmark = pytest.mark.slow

TRIALS = 120


@pytest.fixture(scope="module")
def validated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("validated")
    for name, power in (("smooth", smooth_power), ("wiggly", lambda k: wiggly_power(k, amplitude=2))):
        np.savetxt(folder / f"{name}.txt", np.c_[K_TABLE, power(K_TABLE)])
    config = {
        "box": {"size": 130.0, "mesh": 12},
        "cosmology": {"power": str(folder / "smooth.txt")},
        "fiducial": {"power": "same"},
        "truth": {"steps": 3},
        "bins": {"width": 0.04, "k_max": 0.28},
        "estimator": {"mocks": 32},
        "optimizer": {"tolerance": 0.05},
        "validation": {"trials": TRIALS, "truth_power": str(folder / "wiggly.txt"), "resolution_pairs": 1},
    }
    unevolve.run(config, folder / "run")
    return folder / "run"


def stored(run, name):
    return json.loads((run / name).read_text())


def is_honest(validation):
    pulls = np.array(validation["pulls"])
    unbiased = np.abs(pulls.mean(0)) < 3.3 * np.array(validation["mean_pull_error"])
    return unbiased.all() and abs(np.sqrt(np.mean(pulls**2)) - 1) < 0.08


def test_the_errors_cover(validated):
    validation = stored(validated, "validation.json")
    assert np.shape(validation["pulls"]) == (TRIALS, len(validation["k"]))
    assert is_honest(validation)
    assert validation["warnings"] == []


@pytest.mark.parametrize("factor", [0.7, 1.3])
@pytest.mark.parametrize("wrong", ["noise_bias", "covariance"])
def test_that_check_fails_if_the_bias_or_the_covariance_is_30_percent_wrong(validated, wrong, factor):
    directory, result = RunDirectory(validated), copy.deepcopy(stored(validated, "result.json"))
    tasks = directory.stored_record()["tasks"]
    trials = [directory.open(task["checkpoint"]).meta for task in tasks if task["stage"] == "trial"]
    assert is_honest(validate(result, trials, [], 2))
    result["joint"][wrong] = factor * np.array(result["joint"][wrong])
    assert not is_honest(validate(result, trials, [], 2))


def test_a_coarse_solver_is_not_trusted_on_small_scales_and_the_report_says_so(validated):
    validation = stored(validated, "validation.json")
    assert validation["k_trusted"] in validation["k_edges"][1:-1]
    beyond = sum(edge >= validation["k_trusted"] for edge in validation["k_edges"][:-1])
    assert (validated / "report.html").read_text("utf-8").count("<td>† ") == beyond
    assert (validated / "figures" / "validation.png").read_bytes().startswith(b"\x89PNG")
