"""Configs survive being stored, and no key changes a task's result without changing its fingerprint."""

import functools
import json

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from mpi4py import MPI

from schema import BASES, CHANGES, keys_of_the_schema, write_files
from unevolve.config import config_from_dict
from unevolve.errors import InputError
from unevolve.launch import local
from unevolve.launch.run import Run


def test_every_key_of_the_schema_is_changed():
    assert {change.split("; ")[-1].partition("=")[0] for change in CHANGES} == keys_of_the_schema()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fingerprints")
    write_files(folder)
    return folder


@given(
    st.sampled_from(list(BASES)),
    st.lists(st.sampled_from(CHANGES), max_size=3),
    st.text(st.characters(exclude_characters="\0~\\", codec="utf-8"), min_size=1),
)
def test_a_config_survives_being_stored(base, changes, name):
    overrides = [part for change in changes for part in change.split("; ")]
    try:
        config = config_from_dict(
            BASES[base], ".", [*overrides, f"data.mask={json.dumps(name, ensure_ascii=False)}"]
        )
    except InputError:
        assume(False)
    assert config_from_dict(json.loads(json.dumps(config.to_dict())), "/elsewhere") == config


@pytest.fixture(scope="module")
def runs(folder, tmp_path_factory):
    """A run for each config, in a directory that no other config has used."""
    return functools.cache(
        lambda base, *overrides: Run.of(
            config_from_dict(BASES[base], folder, overrides), tmp_path_factory.mktemp("run")
        )
    )


def stored(run, names):
    """All that these tasks store."""
    tasks = [task for task in run.tasks if task.name in names]
    local.compute(run, tasks, run.scan(), MPI.COMM_SELF, check_inputs=False, adopt=True)
    kind = "f4" if run.config.run.precision == "single" else "f8"
    return {
        task.name: (
            run.directory.open(task.checkpoint).meta,
            [
                np.fromfile(p, kind)
                for p in sorted((run.directory.checkpoints / task.checkpoint).rglob("000000"))
            ],
        )
        for task in tasks
    }


def reused(before, after):
    """Of the tasks that a change leaves their fingerprints, the first of each kind and what it needs."""
    kept = {task.fingerprint for task in before.tasks}
    kinds = {
        (task.stage, task.member.get("kind")): task
        for task in reversed(after.tasks)
        if task.fingerprint in kept
        # The first of these record the whole config; and a cosmology's pivot needs a hundred tasks.
        and task.stage not in ("assemble", "coverage", "report", "maps")
        and task.name != "pilot-moved-pivot"
        and not task.round
    }
    wanted = set(kinds.values())
    for task in reversed(after.tasks):
        wanted |= set(task.needs.values()) if task in wanted else set()
    return {task.name for task in wanted}


@pytest.mark.parametrize("base", BASES)
def test_each_kind_of_data_runs(runs, base):
    assert {"mock-0", "fisher-0-0", "trial-0", "draw-0"} <= stored(
        runs(base), reused(runs(base), runs(base))
    ).keys()


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
@pytest.mark.long
def test_a_checkpoint_that_is_reused_is_what_a_fresh_run_makes(runs, change):
    *context, last = change.split("; ")
    accepted = 0
    for base in BASES:
        try:
            before, after = runs(base, *context), runs(base, *context, last)
            names = reused(before, after) if before.config != after.config else set()
            old, new = stored(before, names), stored(after, names)
        except InputError:
            continue  # this key is not for such data
        accepted += before.config != after.config
        for name in names:
            assert old[name][0] == new[name][0], f"{name} of {base} is stale"
            for a, b in zip(old[name][1], new[name][1], strict=True):
                assert np.abs(a - b).max() <= 1e-6 * np.abs(a).max(), f"{name} of {base} is stale"
    assert accepted
