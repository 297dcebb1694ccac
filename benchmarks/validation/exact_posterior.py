"""unevolve's bandpowers against their exact posterior, for small boxes of data from the model itself.

    mpiexec -n 2 python benchmarks/validation/exact_posterior.py OUT [--boxes N] [--sweeps N]

A Gibbs sampler alternates moves of the field with exact draws of the bandpowers, under flat priors. The moves
are Hamiltonian, with Metropolis's test: the draws would compound MCLMC's small bias where the data are weak.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import unevolve
from finished import inference_of
from unevolve.mesh.algebra import add_to, multiplicity, product
from unevolve.mesh.random import white_modes
from unevolve.solve.mclmc import effective_samples
from unevolve.solve.posterior import Objective
from unevolve.solve.stiffness import Stiffness
from unevolve.store.rundir import RunDirectory

CONFIG = {
    "box": {"size": 240.0, "mesh": 20},
    "fiducial": {"power": "same"},
    "model": {"smoothing": 8.0},
    "truth": {"solver": "model"},
    "data": {"noise_power": 100.0},
    "bins": {"width": 0.05, "k_max": 0.25},
    "estimator": {"mocks": 32, "row_mocks": 2},
    "run": {"precision": "double"},
}
STEPS, ACCEPTANCE = 10, 0.7


class Rescaled(Objective):
    """With the prior of each bin multiplied by `factors`."""

    factors: np.ndarray

    def terms(self, linear: np.ndarray) -> tuple[np.ndarray, list[float], np.ndarray]:
        prior, misfits, gradient = super().terms(linear)
        posterior, extra = (
            self.posterior,
            np.append(1 / self.factors - 1, 0).astype(self.posterior.mesh.dtype),
        )
        add_to(
            gradient,
            1.0,
            posterior.with_prior(product(linear, extra[posterior.binning.index]), posterior.origin()),
        )
        self.sums = prior
        return prior / self.factors, misfits, gradient


def exact(folder: Path, sweeps: int) -> tuple[np.ndarray, int]:
    run, rng = RunDirectory(folder), np.random.default_rng(0)
    posterior = inference_of(run).posterior
    mesh = posterior.mesh
    objective = Rescaled(posterior, [mesh.r2c(run.latest("simulate").read("data", mesh))])
    objective.factors = np.ones(len(posterior.modes))
    start = posterior.linear.point(mesh.r2c(run.latest("simulate").read("linear_truth", mesh)))
    root, size, draws = Stiffness.root_at(posterior, start), 0.05, []
    unit = (np.sqrt(multiplicity(mesh)) * (posterior.linear.forward > 0)).astype(mesh.dtype)
    for sweep in range(sweeps):
        first = last = objective(start)
        sums, step = objective.sums, size * rng.uniform(0.5, 1.5)
        momentum = white_modes(mesh, (1, sweep)) * unit
        energy = first.chi2 + objective.dot(momentum, momentum)
        for leap in range(STEPS):
            momentum -= step / (2 if leap else 4) * root(last.gradient)
            last = objective(last.point + step * root(momentum))
        momentum -= step / 4 * root(last.gradient)
        chance = np.exp(min((energy - last.chi2 - objective.dot(momentum, momentum)) / 2, 0))
        if rng.random() < chance:
            start, sums = last.point, objective.sums
        if sweep < sweeps // 10:
            size *= float(np.exp(0.1 * (chance - ACCEPTANCE)))
        objective.factors = sums / rng.chisquare(posterior.modes - 2)
        draws.append(objective.factors * posterior.bandpowers)
    return np.array(draws)[sweeps // 10 :, :-1], objective.evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--boxes", type=int, default=6)
    parser.add_argument("--sweeps", type=int, default=1500)
    options, world, rows, costs = parser.parse_args(), MPI.COMM_WORLD, [], []
    for seed in range(world.rank, options.boxes, world.size):
        folder = options.out / str(world.rank)
        result = unevolve.run(CONFIG, folder, overrides=[f"truth.seed={seed}"], comm=MPI.COMM_SELF)
        draws, evaluations = exact(folder, options.sweeps)
        low, middle, high = np.percentile(draws, [15.87, 50, 84.13], axis=0)
        rows.append(
            [
                (result.power - middle) / (high - low) * 2,
                result.error / (high - low) * 2,
                effective_samples(draws),
            ]
        )
        ours = result.reconstruction["evaluations"] + result.mocks["count"] * result.mocks["evaluations"]
        costs.append([ours + 2 * len(result.rows["columns"]) * result.rows["evaluations"], evaluations])
    table, cost = np.array(world.allreduce(rows)), np.mean(world.allreduce(costs), 0)
    if world.rank == 0:
        print(
            "| k | modes | mean and rms of estimate − posterior median, in σ | error over the posterior's "
            "| effective samples |"
        )
        for i, k in enumerate(result.k):
            shift, ratio, effective = table[:, :, i].T
            print(
                f"| {k:.2f} | {result.modes[i]} | {shift.mean():+.2f}, {np.sqrt(np.mean(shift**2)):.2f} | "
                f"{ratio.mean():.2f} | {effective.mean():.0f} |"
            )
        print(f"Evaluations: {cost[0]:.0f} for unevolve, {cost[1]:.0f} for the chain.")


if __name__ == "__main__":
    main()
