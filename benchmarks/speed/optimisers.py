"""L-BFGS, conjugate gradients and Gauss-Newton on the same N-body data.

    mpiexec -n 2 python benchmarks/speed/optimisers.py [--mesh N] [--seeds N]

The error is that of the worst score, against a much tighter solution. The overhead is the time of an
iteration beyond its evaluations, over theirs.
"""

import argparse
import dataclasses
import time

import numpy as np
from mpi4py import MPI

from common import print_table
from unevolve.commands.bench import bench_config
from unevolve.commands.reconstruct import calibration_of
from unevolve.config.sections import OptimizerSection
from unevolve.cosmology.power import PowerSpectrum
from unevolve.mocks.universe import Universe
from unevolve.solve.posterior import Evaluation, Objective
from unevolve.solve.search import OPTIMIZERS, Search
from unevolve.workflow.analysis import Analysis


class Timed(Objective):
    seconds = 0.0

    def __call__(self, point: np.ndarray) -> Evaluation:
        start = time.perf_counter()
        found = super().__call__(point)
        self.seconds += time.perf_counter() - start
        return found


def solve(objective: Timed, settings: OptimizerSection) -> tuple[np.ndarray, float, float]:
    """The scores, the seconds, and the median overhead of an iteration."""
    start, overheads = time.perf_counter(), []
    search = Search(objective, settings, objective.posterior.origin())
    while not search.finished:
        began, inside = time.perf_counter(), objective.seconds
        search.step()
        overheads.append((time.perf_counter() - began) / (objective.seconds - inside) - 1)
    return search.scores(), time.perf_counter() - start, float(np.median(overheads))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mesh", type=int, default=128)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    analysis = Analysis(bench_config(options.mesh), MPI.COMM_WORLD)
    calibration, default = calibration_of(analysis), analysis.config.optimizer
    posterior, rows = analysis.inference(calibration).posterior, []
    for seed in range(options.seeds):
        universe = Universe((seed,), PowerSpectrum.of(calibration["cosmology"]), analysis.values)
        data = analysis.source()(universe)
        exact = solve(Timed(posterior, data), dataclasses.replace(default, tolerance=3e-4))[0]
        for method in OPTIMIZERS:
            objective = Timed(posterior, data)
            scores, seconds, overhead = solve(objective, dataclasses.replace(default, method=method))
            error = np.abs((scores / exact - 1) * np.sqrt(posterior.modes / 2)).max()
            # Gauss-Newton's products with the Hessian are counted as evaluations, but not timed as such.
            beyond = "" if method == "gauss_newton" else f"{overhead:.0%}"
            rows.append([method, seed, objective.evaluations, f"{seconds:.1f}", f"{error:.3f}", beyond])
    if analysis.comm.rank == 0:
        print_table(["method", "seed", "evaluations", "seconds", "error, σ", "overhead"], rows)


if __name__ == "__main__":
    main()
