"""One mock on many ranks, with each engine: its answer against one rank's, and its cost against `plan`'s.

    python benchmarks/speed/many_ranks.py OUT [--ranks 32] [--mesh 64]

The ranks may far outnumber the cores, so nothing is timed. Needs Linux. Measurements are kept in OUT.
"""

import argparse
import json
import os
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from common import CELL, CONFIGS, command, measured, print_table
from unevolve.config import load_config
from unevolve.mesh.engines.choice import installed
from unevolve.store.rundir import RunDirectory
from unevolve.workflow import cost
from unevolve.workflow.graph import build_graph

DEMO, ENGINES = CONFIGS / "demo.toml", ["slab", "pmesh"] if installed("pmesh") else ["slab"]
#: A rank that waits must sleep rather than spin.
CROWDED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OPENBLAS_NUM_THREADS": "1",
}
#: The largest shift of a score, in σ, that round-off explains.
AGREEMENT = 0.01


def settings(side: int, ranks: int, engine: str) -> list[str]:
    short = ["truth.steps=3", "optimizer.max_evaluations=10", f"run.ranks_per_task={ranks}"]
    return [f"box.mesh={side}", f"box.size={side * CELL}", f"run.engine={engine}", *short]


def as_a_rank(out: Path, side: int) -> None:
    """Both engines in one start, which for many ranks on few cores is the dearest part."""
    from mpi4py import MPI

    from unevolve.launch.local import run_here
    from unevolve.launch.run import Run
    from unevolve.mesh.traffic import sent

    comm = MPI.COMM_WORLD
    for engine in ENGINES:
        folder, before = out / f"{engine}{comm.size}", np.array([sent.bytes, sent.messages])
        run = Run.of(load_config(DEMO, settings(side, comm.size, engine)), str(folder))
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        run_here(run, comm, "mock", 0)
        peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        found = comm.gather([peak, *(np.array([sent.bytes, sent.messages]) - before).tolist()])
        if comm.rank == 0:
            folder.with_suffix(".json").write_text(json.dumps(found))


def measure(out: Path, side: int, ranks: int) -> None:
    if not all((out / f"{engine}{ranks}.json").exists() for engine in ENGINES):
        command("calibrate", DEMO, "--out", out / "start", settings=settings(side, 1, "slab"))
        for engine in ENGINES:
            shutil.rmtree(out / f"{engine}{ranks}", ignore_errors=True)
            shutil.copytree(out / "start", out / f"{engine}{ranks}")
        measured(
            "mpiexec", "-n", ranks, sys.executable, "-m", "mpi4py", __file__, out, "--mesh", side, "--rank"
        )


def mock_of(folder: Path) -> dict:
    run = RunDirectory(folder)
    return run.open(next(task["checkpoint"] for task in run.tasks() if task["stage"] == "mock")).meta


def rows(out: Path, side: int, ranks: int) -> Iterator[list[object]]:
    alone = mock_of(out / "slab1")
    error = np.multiply(alone["scores"], np.sqrt(2 / np.array(modes_of(side))))
    for engine in ENGINES:
        fit, config = mock_of(out / f"{engine}{ranks}"), load_config(DEMO, settings(side, ranks, engine))
        peaks, sizes, messages = np.transpose(json.loads((out / f"{engine}{ranks}.json").read_text()))
        task = next(task for task in build_graph(config, {}) if task.stage == "mock")
        planned = cost.task_cost(config, task, ranks)
        shift = np.abs(np.subtract(fit["scores"], alone["scores"]) / error).max()
        yield [
            engine,
            f"{shift:.1g}",
            f"{peaks.max() / 1e6:.0f} ({(planned.bytes_per_rank + cost.RESIDENT_BYTES) / 1e6:.0f})",
            f"{sizes.mean() / 1e6:.1f} ({planned.sent_bytes / 1e6:.1f})",
            f"{messages.mean():.0f} ({planned.messages:.0f})",
        ]
        if not shift < AGREEMENT:
            sys.exit(f"On {ranks} ranks, the {engine} engine does not give the answer of one.")


def modes_of(side: int) -> np.ndarray:
    from mpi4py import MPI

    from unevolve.commands.bench import problem
    from unevolve.workflow.analysis import Analysis

    return problem(Analysis(load_config(DEMO, settings(side, 1, "slab")), MPI.COMM_SELF))[0].posterior.modes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--ranks", type=int, default=32)
    parser.add_argument("--mesh", type=int, default=64)
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank:
        return as_a_rank(options.out, options.mesh)
    os.environ.update(CROWDED)
    for ranks in 1, options.ranks:  # the first also compiles
        measure(options.out, options.mesh, ranks)
    head = "engine", "largest shift, σ", "peak MB of a rank (planned)", "MB that it sends", "its messages"
    print_table(head, rows(options.out, options.mesh, options.ranks))


if __name__ == "__main__":
    main()
