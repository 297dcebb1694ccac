"""What users run, in units, on one core: gradients, and the making of mocks.

    python benchmarks/speed/units.py [--mesh N] [--only WORD]

Times are the process's own, user and system, so other work on the machine changes them little.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from common import CELL, print_table
from unevolve.bao import choices
from unevolve.commands.bench import bench_config, fft_timer, in_turn, problem
from unevolve.config.views import source_of
from unevolve.cosmology.model import Cosmology
from unevolve.mesh import memory
from unevolve.mocks.universe import Universe
from unevolve.workflow.analysis import Analysis

#: As `init` would set them for galaxies.
GALAXIES = [
    "model.likelihood=poisson",
    "model.smoothing=0",
    "model.redshift_space=true",
    "data.number_density=4e-4",
    "data.noise_power=0",
    "parameters.bias=2",
]
FOR_BAO = [*GALAXIES, f"model.dynamics={choices.DYNAMICS}", f"model.assignment={choices.ASSIGNMENT}"]
EXPANSION = {"bias2": 0.5, "bias_tidal": 0.2, "bias_laplacian": 0.5, "fingers_of_god": 4.0}


def write_cone(folder: Path, side: int) -> list[str]:
    """Half of the sky, seen from the middle of the box, which it fills to an eighth."""
    far = float(Cosmology().redshift_at(0.4 * side * CELL))
    np.savetxt(folder / "sky.txt", list(itertools.product(range(0, 360, 5), np.arange(2.5, 90, 5))))
    np.savetxt(folder / "nz.txt", [[0, 8e-4], [far, 2e-4]])
    files = [f"data.mask={folder / 'sky.txt'}", f"data.nz={folder / 'nz.txt'}"]
    return [*files, f"box.origin={[-side * CELL / 2] * 3}", f"data.redshift_range={[far / 10, far]}"]


def gradient(analysis: Analysis) -> Callable[[], object]:
    objective, point = problem(analysis)
    return partial(objective, point)


def mock(analysis: Analysis, shared: str | None = None) -> Callable[[], object]:
    power = Cosmology.of(analysis.config.cosmology).rough_power()
    values = analysis.values.updated(EXPANSION if analysis.config.tracer_model else {})
    return partial(analysis.scene.source(source_of(analysis.config), shared), Universe((0,), power, values))


def rows(side: int, folder: Path, word: str) -> Iterator[list[str]]:
    finer = [*GALAXIES, f"truth.particles={2 * side}", "truth.steps=5"]
    cone = write_cone(folder, side)
    cases: dict[str, tuple[Callable, list[str], int]] = {
        "gradient: `--for bao`, in a box": (gradient, FOR_BAO, 15),
        "gradient: `--for bao`, on a light cone": (gradient, FOR_BAO + cone, 15),
        "gradient: 2LPT": (gradient, [], 9),
        "gradient: 2LPT and Poisson, in redshift space, with bias": (gradient, GALAXIES, 9),
        "gradient: the same on a light cone": (gradient, GALAXIES + cone, 9),
        "gradient: 5-step PM": (gradient, ["model.dynamics=pm"], 3),
        "mock: matter, 10 steps": (mock, [], 3),
        "mock: galaxies, 5 steps of 8 particles a cell": (mock, finer, 1),
        "the same, painted again with other parameters": (partial(mock, shared="again"), finer, 3),
    }
    unit_timer = fft_timer(MPI.COMM_SELF, side, time.process_time)
    for name, (prepare, settings, repeats) in cases.items():
        if word not in name:
            continue
        work = prepare(Analysis(bench_config(side, settings), MPI.COMM_SELF))
        work()
        seconds, unit = in_turn(MPI.COMM_SELF, work, unit_timer, repeats, time.process_time)
        yield [name, f"{seconds:.3g}", f"{seconds / unit:.1f}"]
        del work
        memory.release()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mesh", type=int, default=128)
    parser.add_argument("--only", default="", help="the rows whose names hold this word")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, memory.keeping_pages():
        print_table(["work", "CPU seconds", "units"], rows(options.mesh, Path(folder), options.only))


if __name__ == "__main__":
    main()
