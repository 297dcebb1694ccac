"""Whole MAPs on growing meshes, each stage's memory by ranks, and the cost model's projections.

    python benchmarks/speed/scaling.py [maps] [rows] [memory] [projection] [--sides N ...]

Memory is the largest rank's peak. The table by ranks takes off that of the same stage on a 16³ mesh.
"""

import argparse
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from common import CELL, CONFIGS, command, print_table, write_survey
from unevolve.commands.bench import bench_config
from unevolve.store.rundir import RunDirectory
from unevolve.workflow import cost, machine, registry, work
from unevolve.workflow.graph import build_graph

STAGES = "simulate", "calibrate", "reconstruct", "mock", "fisher", "assemble", "report"
SHORT = "estimator.mocks=1", "estimator.row_stride=20"


def stage(name: str, out: Path, side: int, ranks: int, *settings: str) -> int:
    """Run a stage with every task on all ranks; the peak bytes of the largest."""
    box = f"box.mesh={side}", f"box.size={side * CELL}", f"run.ranks_per_task={ranks}"
    return command(name, CONFIGS / "demo.toml", "--out", out, "-n", ranks, settings=box + settings).peak_bytes


@functools.cache
def resident(ranks: int) -> dict[str, int]:
    for _ in range(2):  # the first may compile
        with tempfile.TemporaryDirectory() as out:
            peaks = {name: stage(name, Path(out), 16, ranks, *SHORT) for name in STAGES}
    return peaks


def maps(sides: list[int]) -> Iterator[list[object]]:
    for side in sides:
        with tempfile.TemporaryDirectory() as out:
            resident(2)  # so that nothing is left to compile
            peaks = {name: stage(name, Path(out), side, 2, *SHORT) for name in STAGES[:4]}
            run = RunDirectory(out)
            config, fits = run.config(), {name: run.latest(name) for name in ("reconstruct", "mock")}
        for name, fit in fits.items():
            planned = cost.task_cost(config, next(t for t in build_graph(config, {}) if t.stage == name), 2)
            yield [
                f"{side}³",
                name,
                fit.meta["evaluations"],
                f"{fit.origin['seconds']:.1f} ({planned.core_seconds / 2:.1f})",
                f"{peaks[name] / 1e6:.0f} ({(planned.bytes_per_rank + cost.RESIDENT_BYTES) / 1e6:.0f})",
            ]


def rows(side: int) -> Iterator[list[object]]:
    for masked in False, True:
        with tempfile.TemporaryDirectory() as name:
            settings = "estimator.mocks=1", "estimator.row_stride=4", *write_survey(Path(name), side) * masked
            directory = RunDirectory(Path(name, "run"))
            for each in "calibrate", "mock", "fisher":
                stage(each, directory.path, side, 2, *settings)
            tasks = [task for task in directory.tasks() if task["stage"] in ("mock", "fisher")]
            cold, *row_counts = (directory.open(task["checkpoint"]).meta["evaluations"] for task in tasks)
        yield [
            "30% mask, uneven noise" if masked else "whole box",
            cold,
            ", ".join(map(str, row_counts)),
            np.median(row_counts),
        ]


def memory(side: int) -> Iterator[list[object]]:
    for ranks in 1, 2, 4:
        with tempfile.TemporaryDirectory() as out:
            quick = *SHORT, "optimizer.max_evaluations=24", "truth.steps=2"
            peaks = (stage(name, Path(out), side, ranks, *quick) - resident(2)[name] for name in STAGES)
            yield [ranks, *(f"{peak / 1e6:.0f}" for peak in peaks)]


def projection() -> Iterator[list[object]]:
    for side, nodes, engine in [
        (1024, 1, "slab"),
        (1024, 8, "slab"),
        (1024, 8, "pmesh"),
        (2048, 8, "slab"),
        (2048, 64, "pmesh"),
    ]:
        keys = [f"run.engine={engine}", f"calibration.size={128 * CELL}", "estimator.mocks=3"]
        config, ranks = bench_config(side, keys), nodes * machine.CORES_PER_NODE
        costs = {
            task.name: cost.task_cost(
                config, task, 8 if registry.STAGES[task.stage].in_calibration_box else ranks
            )
            for task in build_graph(config, {})
        }
        yield [
            f"{side}³",
            nodes,
            engine,
            f"{machine.seconds(config, work.iteration_work(config), ranks, optimising=True):.1f}",
            f"{costs['reconstruct'].core_seconds / ranks / 60:.1f}",
            f"{(costs['mock-0'].bytes_per_rank + cost.RESIDENT_BYTES) * machine.CORES_PER_NODE / 1e9:.0f}",
            f"{sum(each.core_seconds for each in costs.values()) / machine.CORES_PER_NODE / 3600:.1f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["maps", "rows", "memory", "projection"])
    parser.add_argument("--sides", type=int, nargs="+", default=[64, 128, 288])
    options = parser.parse_args()
    tables = {
        "maps": (
            ["mesh", "task", "evaluations", "seconds (planned)", "MB a rank (planned)"],
            maps(options.sides),
        ),
        "rows": (["128³", "cold MAP", "rows, by rising k", "median row"], rows(128)),
        "memory": (["ranks; MB each at 128³", *STAGES], memory(128)),
        "projection": (
            ["mesh", "nodes", "engine", "evaluation, s", "MAP, min", "GB per node", "node-hours per run"],
            projection(),
        ),
    }
    for part in options.parts:
        print_table(*tables[part])


if __name__ == "__main__":
    main()
