"""Configs survive being stored, and a fingerprint changes exactly when its task's result does."""

import functools
import json

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from score_models import K_TABLE, smooth_power
from unevolve.config import config_from_dict
from unevolve.errors import InputError
from unevolve.launch import local
from unevolve.launch.run import Run

#: Two or more values of each key, none of which is that of `BASE`.
CHOICES = {
    "box.size": [170.0, [150.0, 160.0, 170.0]],
    "cosmology.omega_m": [0.28, 0.33],
    "cosmology.redshift": [0.05, 0.1],
    "fiducial.amplitude": [0.9, 1.1],
    "model.dynamics": ["zeldovich", "linear"],
    "model.assignment": ["cic"],
    "model.smoothing": [7.0, 9.0],
    "model.error_power": [10.0, 100.0],
    "model.steps": [2, 3],
    "model.redshift_space": [True],
    "truth.steps": [3, 4],
    "truth.start": [0.05, 0.2],
    "truth.particles": [6, 8],
    "truth.force_mesh": [10, 12],
    "truth.seed": [2, 3],
    "truth.parameters.bias": [1.5, 2.0],
    "data.noise_power": [30.0, 200.0],
    "data.number_density": [1e-3, 1e-2],
    "data.templates": [["mean"]],
    "bins.width": [0.05],
    "estimator.mock_kind": ["fixed"],
    "estimator.mock_solver": ["model"],
    "estimator.seed": [1, 2],
    "estimator.injection": [0.05, 0.2],
    "estimator.window": ["decorrelated"],
    "optimizer.max_evaluations": [5, 6],
    "parameters.bias2": [0.2, -0.2],
    "run.precision": ["double"],
    "run.engine": ["slab"],
    "run.checkpoint_minutes": [1.0, 2.0],
}
BASE = {
    "box": {"size": 160.0, "mesh": 6},
    "cosmology": {"power": "power.txt", "power_redshift": 0},
    "truth": {"steps": 2},
    "bins": {"width": 0.1, "k_max": 0.1},
    "estimator": {"mocks": 1},
}
SETTINGS = st.sampled_from(
    [f"{key}={json.dumps(value)}" for key, values in CHOICES.items() for value in values]
)


def config_of(overrides, folder="."):
    try:
        return config_from_dict(BASE, folder, overrides)
    except InputError:
        assume(False)


@given(
    st.lists(SETTINGS, max_size=12),
    st.text(st.characters(exclude_characters="\0~\\", codec="utf-8"), min_size=1),
)
def test_a_config_survives_being_stored(overrides, name):
    config = config_of([*overrides, f"data.mask={json.dumps(name, ensure_ascii=False)}"])
    assert config_from_dict(json.loads(json.dumps(config.to_dict())), "/elsewhere") == config


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """For each task that fits or simulates, computed afresh: its fingerprint, and all that it stored."""
    folder = tmp_path_factory.mktemp("fingerprints")
    np.savetxt(folder / "power.txt", np.c_[K_TABLE, smooth_power(K_TABLE)])

    @functools.cache
    def compute(*overrides):
        run = Run.of(config_of(overrides, folder), tmp_path_factory.mktemp("run"))
        tasks = [task for task in run.tasks if task.stage not in ("assemble", "report")]
        local.compute(run, tasks, run.scan(), MPI.COMM_SELF, check_inputs=False, adopt=True)

        def stored(task):
            fields = sorted((run.directory.checkpoints / task.checkpoint).rglob("000000"))
            kind = "f4" if run.config.run.precision == "single" else "f8"
            return run.directory.open(task.checkpoint).meta, [np.fromfile(path, kind) for path in fields]

        return {task.name: (task.fingerprint, stored(task)) for task in tasks}

    return compute


def same(one, other):
    """To within round-off in the fields."""
    return one[0] == other[0] and all(
        a.dtype == b.dtype and a.shape == b.shape and np.abs(a - b).max() <= 1e-6 * np.abs(a).max()
        for a, b in zip(one[1], other[1], strict=True)
    )


@settings(max_examples=40)
@given(st.lists(SETTINGS, max_size=2), SETTINGS)
def test_a_fingerprint_changes_exactly_when_the_result_does(outcomes, start, change):
    before, after = outcomes(*start), outcomes(*start, change)
    shared = before.keys() & after.keys()
    renewed = {name for name in shared if before[name][0] != after[name][0]}
    differing = {name for name in shared if not same(before[name][1], after[name][1])}
    assert differing <= renewed
    # Another key can mask a change, as a linear model does `assignment`; and a fit may end within its limit.
    if not start and "max_evaluations" not in change:
        assert differing == renewed
