"""What `plan` tells a user before a run."""

import numpy as np
import pytest

from unevolve.commands.bench import bench_config
from unevolve.commands.plan import plan
from unevolve.workflow import cost, work
from unevolve.workflow.graph import build_graph
from unevolve.workflow.prices import with_densities


def test_the_total_is_that_of_every_task():
    config = bench_config(1024)
    tasks = build_graph(config, {})
    total = next(
        line for line in plan(config, 512, None, None).splitlines() if line.startswith("total")
    ).split()
    hours = sum(cost.task_cost(config, task, 512).core_seconds for task in tasks) / 3600
    assert int(total[1]) == len(tasks)
    assert float(total[-1].replace(",", "")) == pytest.approx(hours, rel=0.01)


@pytest.mark.parametrize(("side", "warned"), [(128, False), (1024, True)])
def test_a_limit_that_a_larger_box_would_reach_is_pointed_out(side, warned):
    text = plan(bench_config(side, ["optimizer.max_evaluations=200"]), 64, None, None)
    assert ("raise optimizer.max_evaluations" in text) == warned


def test_a_dense_catalogue_is_costed_by_its_header_and_a_missing_one_as_sparse(tmp_path):
    keys = ["model.likelihood=poisson", "model.smoothing=0", "data.noise_power=0", "data.shot_noise=true"]
    np.save(tmp_path / "a.npy", np.random.default_rng(0).uniform(0, 90, (15000, 3)))
    dense, missing = (
        work.evaluations(with_densities(bench_config(16, [*keys, f"data.catalog={tmp_path / name}"])), "mock")
        for name in ("a.npy", "b.npy")
    )
    assert dense > 2 * missing


@pytest.mark.parametrize("count", [0, 2])
def test_initial_conditions_are_costed_where_there_are_samples(count):
    text = plan(bench_config(64, [f"sampling.count={count}"]), 2, None, None)
    assert ("`ics --particles 128` on 2 ranks" in text) == bool(count)


def test_threads_save_the_memory_of_ghost_planes():
    config = bench_config(1024, ["run.engine=slab"])
    mock = next(task for task in build_graph(config, {}) if task.stage == "mock")
    flat, hybrid = (cost.task_cost(config, mock, 1024 // threads, threads) for threads in (1, 16))
    assert hybrid.bytes_per_rank / 16 < 0.6 * flat.bytes_per_rank
    assert hybrid.core_seconds < flat.core_seconds
