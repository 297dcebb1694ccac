"""What `plan` says of finished runs, against what they took.

    python benchmarks/speed/against_plan.py RUN_DIRECTORY...

Each task is costed on the ranks that it ran on. Its seconds are by the clock, so they hold only for a machine
that did nothing else, and the first task of each process also loads or compiles the kernels.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from common import print_table
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.graph import build_graph, input_files
from unevolve.workflow.prices import Prices


def rows(path: str) -> Iterator[list[object]]:
    folder = RunDirectory(path)
    config, present, stages = folder.config(), folder.present(), defaultdict(list)
    prices = Prices(config)
    checkpoints = {
        task["name"]: task["checkpoint"] for task in folder.tasks() if task["checkpoint"] in present
    }
    for task in build_graph(config, dict.fromkeys(input_files(config), "")):
        if task.name not in checkpoints:
            continue
        done = folder.open(checkpoints[task.name])
        ranks = done.origin["ranks"]
        planned = prices.of(task, ranks)
        counts = done.meta.get("evaluations", 0), planned.evaluations
        stages[task.stage].append([*counts, done.origin["seconds"] * ranks, planned.core_seconds])
    for stage, tasks in [*stages.items(), ("all", [task for each in stages.values() for task in each])]:
        evaluations, expected, seconds, foreseen = np.sum(tasks, axis=0)
        fits = f"{evaluations:.0f} ({expected:.0f})" if evaluations else ""
        yield [stage, len(tasks), fits, f"{seconds:.1f} ({foreseen:.1f})", f"{seconds / foreseen:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="+")
    for path in parser.parse_args().runs:
        print_table([path, "tasks", "evaluations (planned)", "core-seconds (planned)", "ratio"], rows(path))


if __name__ == "__main__":
    main()
