"""Checks that the built-in truth solver and the fastpm package give the same field, then times both.

    mpiexec -n 2 python benchmarks/speed/truth_solvers.py --mesh 128

The cell is that of the paper (750 Mpc/h in 128 cells), and the force mesh is twice as fine.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import Dynamics, Epoch, lattice
from unevolve.forward.gravity.fastpm import FastPMDynamics
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.mesh.bins import occupied_edges
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes
from unevolve.mesh.spectra import Binning
from unevolve.parallel import on_root

CELL, SMOOTHING, START, K_MAX = 750 / 128, 6.0, 0.1, 0.3
POWER_TOLERANCE, LEAST_CORRELATION = 0.005, 0.999


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        MPI.COMM_WORLD.Barrier()
        start = time.perf_counter()
        work()
        times.append(MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    return min(times)


def compare(side: int, steps: int, repeats: int) -> dict[str, float]:
    """The worst disagreement in a bin and, if the fields agree, each solver's time."""
    comm, cosmology = MPI.COMM_WORLD, CosmologySection()
    mesh = create_mesh(Box((side * CELL,) * 3, (side,) * 3), comm)
    power = on_root(comm, lambda: Cosmology.of(cosmology).power(cosmology.redshift))
    linear = white_modes(mesh, [1]) * radial(mesh, lambda k: np.sqrt(power(k) / mesh.box.volume))
    smoothing = radial(mesh, lambda k: np.exp(-((k * SMOOTHING) ** 2) / 2))

    def observed(dynamics: Dynamics) -> np.ndarray:
        motion = dynamics(mesh, linear, Epoch(Cosmology.of(cosmology), 1.0))[0]
        return mesh.r2c(mesh.route(lattice(mesh, motion.displacement), "cic").paint()) * smoothing

    built_in, package = (solver(steps, START, (2 * side,) * 3) for solver in (ParticleMesh, FastPMDynamics))
    ours, theirs = observed(built_in), observed(package)
    bins = Binning(mesh, occupied_edges(mesh.box, 0.02, K_MAX))
    auto, other, cross = (bins.power(*pair)[:-1] for pair in [(ours,), (theirs,), (ours, theirs)])
    figures = {
        "power_difference": float(np.abs(auto / other - 1).max()),
        "correlation": float((cross / np.sqrt(auto * other)).min()),
    }
    if figures["power_difference"] < POWER_TOLERANCE and figures["correlation"] > LEAST_CORRELATION:
        figures["built_in_seconds"] = best_time(lambda: observed(built_in), repeats)
        figures["fastpm_seconds"] = best_time(lambda: observed(package), repeats)
        figures["speedup"] = figures["fastpm_seconds"] / figures["built_in_seconds"]
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mesh", type=int, default=128, help="particles a side")
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=1, help="timed runs after the first; the best counts")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    figures = compare(options.mesh, options.steps, options.repeats)
    agree = "speedup" in figures
    if MPI.COMM_WORLD.rank == 0:
        lines = (f"{name:18}{value:.9g}" for name, value in figures.items())
        print(json.dumps(figures) if options.json else "\n".join(lines))
        if not agree:
            print(f"The fields differ below k = {K_MAX}, so nothing was timed.", file=sys.stderr)
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
