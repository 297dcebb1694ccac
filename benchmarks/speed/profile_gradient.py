"""Where the time of one loss and gradient goes, on rank 0.

mpiexec -n 2 python benchmarks/speed/profile_gradient.py [--mesh N] [--functions]
"""

import argparse
import cProfile
import pstats
from collections import Counter
from pathlib import Path

from mpi4py import MPI

from common import print_table
from unevolve.commands.bench import bench_config, problem
from unevolve.mesh import memory
from unevolve.workflow.analysis import Analysis

MODELS, REPEATS = ("2lpt", "pm"), 10
#: FFTW and MPI have no frames of their own, so their time falls to the module that calls them.
PARTS = {
    "slab": "FFTW passes, and copies to and from them",
    "passes": "FFTW passes, and copies to and from them",
    "transpose": "transposes, with waiting",
    "sweeps": "paint and readout",
    "force_sweeps": "PM forces and their adjoint",
    "ghosts": "ghost planes, with waiting",
}
REST = "arithmetic on whole fields"


def milliseconds(side: int, dynamics: str, by_function: bool) -> Counter:
    memory.release()
    objective, point = problem(Analysis(bench_config(side, [f"model.dynamics={dynamics}"]), MPI.COMM_WORLD))
    objective(point)
    with cProfile.Profile() as profile:
        for _ in range(REPEATS):
            objective(point)
    spent: Counter = Counter()
    for (path, _, name), (_, _, own, _, _) in pstats.Stats(profile).stats.items():  # type: ignore[attr-defined]
        module = Path(path).stem
        spent[f"{module}: {name}" if by_function else PARTS.get(module, REST)] += 1e3 * own / REPEATS
    return spent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mesh", type=int, default=128)
    parser.add_argument("--functions", action="store_true", help="list functions rather than parts")
    options = parser.parse_args()
    columns = [milliseconds(options.mesh, dynamics, options.functions) for dynamics in MODELS]
    if MPI.COMM_WORLD.rank == 0:
        parts = [part for part, _ in sum(columns, Counter()).most_common(30)]
        rows = [[part, *(f"{spent[part]:.1f}" for spent in columns)] for part in parts]
        print_table(["ms", *MODELS], [*rows, ["all", *(f"{spent.total():.1f}" for spent in columns)]])


if __name__ == "__main__":
    main()
