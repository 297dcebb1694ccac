"""What a cold MAP costs under a mask, with and without what speeds it up.

    mpiexec -n 2 python benchmarks/speed/masked_fits.py [--large N] [--seeds N]

The cost is the fit's time over that of one of its own gradients, so it includes the preconditioner. The shift
is that of the worst score against the first row of the same mask.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

from common import CELL, print_table, write_survey
from optimisers import Timed
from unevolve.commands.bench import bench_config
from unevolve.commands.reconstruct import calibration_of
from unevolve.parallel import on_root
from unevolve.solve.search import Search
from unevolve.solve.stiffness import Stiffness
from unevolve.workflow.analysis import Analysis

WORLD = MPI.COMM_WORLD


def write_cone(folder: Path, side: int) -> list[str]:
    x, y, z = (np.indices((side,) * 3) + 0.5) / side - np.reshape([0.5, 0.5, 0.1], (3, 1, 1, 1))
    distance = np.sqrt(x**2 + y**2 + z**2)
    np.save(folder / "cone.npy", (distance > 0.2) & (distance < 0.66) & (z > 0.86 * distance))
    return [f"data.mask={folder / 'cone.npy'}"]


def fits(side: int, keys: list[str], seeds: int, flows: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean evaluations, cost and correlation with the truth at k = 0.15; and each fit's scores in σ."""
    analysis, at = Analysis(bench_config(side, keys), WORLD), Stiffness.at
    inference = analysis.inference(calibration_of(analysis))
    posterior, figures, scores = inference.posterior, [], []
    for seed in range(seeds):
        universe = inference.universe((seed,))
        objective = Timed(posterior, analysis.source()(universe))
        with mock.patch.object(Stiffness, "at", partial(at, flows=flows)):
            start, search = (
                time.perf_counter(),
                Search(objective, analysis.config.optimizer, posterior.origin()),
            )
            while not search.finished:
                search.step()
        cost = (time.perf_counter() - start) / objective.seconds * objective.evaluations
        true, found = universe.linear(analysis.mesh), posterior.linear(search.current.point)
        cross, *autos = (
            posterior.measure(*pair)[7] for pair in ((true, found), (true, true), (found, found))
        )
        figures.append([objective.evaluations, cost, cross / np.sqrt(np.prod(autos))])
        scores.append(
            np.log(search.scores()) * np.sqrt(posterior.modes * posterior.noises[0].observed_fraction / 2)
        )
    return np.mean(figures, 0), np.array(scores)


def rows(name: str, side: int, keys: list[str], seeds: int, k_min: float) -> Iterator[list[object]]:
    plain = None
    cases: list[tuple[str, list[str], bool]] = [("without the flow", [], False), ("default", [], True)]
    for case, more, flows in [*cases, (f"`prior_k_min = {k_min}`", [f"model.prior_k_min={k_min}"], True)]:
        (evaluations, cost, correlation), scores = fits(side, keys + more, seeds, flows)
        plain = scores if plain is None else plain
        shift = "" if more or not flows else f"{np.abs(scores - plain).max():.2f}"
        yield [f"{name}, {side}³", case, f"{evaluations:.0f}", f"{cost:.0f}", shift, f"{correlation:.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", type=int, default=128, help="the side of the patchy box")
    parser.add_argument("--seeds", type=int, default=4, help="of the cone; the patchy box has one")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        cone, patches = on_root(
            WORLD, lambda: (write_cone(Path(name), 64), write_survey(Path(name), options.large))
        )
        # As `init` would choose for a survey of the cone's volume.
        k_min = round(1.4 * 2 * np.pi / (0.08 ** (1 / 3) * 64 * CELL), 2)
        table = [*rows("a cone over 8%", 64, cone, options.seeds, k_min)]
        table += rows("30% masked, uneven noise", options.large, patches, 1, k_min)
    if WORLD.rank == 0:
        print_table(["survey", "fit", "evaluations", "cost", "shift, σ", "correlation"], table)


if __name__ == "__main__":
    main()
