"""The error on the BAO scale that a fit allows after each evaluation, for two starts of the optimiser.

    python benchmarks/validation/bao_starts.py RUN LINEAR.npy [--power TABLE] [--set KEY=VALUE ...]

RUN is a finished `--for bao` run of a periodic cube in redshift space along z, such as bao_forecast.py makes.
Its data are fitted again from standard reconstruction, and from their large scales with annealing.
"""

import argparse
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np
from mpi4py import MPI

from bao_forecast import Forecast
from common import print_table
from unevolve.config import config_from_dict
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.solve.posterior import Objective
from unevolve.solve.search import Search
from unevolve.solve.start import StandardStart
from unevolve.store.rundir import RunDirectory
from unevolve.store.schemas import Calibration
from unevolve.workflow.analysis import Analysis

#: `optimizer.start`, `model.assignment`, and the evaluations after which the field is judged.
CASES = [
    ("standard", "raw_tsc", (1, 2, 4, 6, 8)),
    ("standard", "tsc", (6,)),
    ("standard", "cic", (6,)),
    ("data", "tsc", (6, 12, 20)),
]


def rows(run: RunDirectory, forecast: Forecast, settings: Sequence[str]) -> Iterator[list[object]]:
    for start, assignment, counts in CASES:
        keys = [*settings, f"optimizer.start={start}", f"model.assignment={assignment}"]
        config = config_from_dict(run.config().to_dict(), ".", keys)
        inference = Analysis(config, MPI.COMM_SELF).inference(cast(Calibration, run.latest("calibrate").meta))
        posterior, data = inference.posterior, inference.scene.data(run.latest("ingest"))
        first = StandardStart(posterior) if start == "standard" else posterior.long_waves
        Objective(posterior, data)(first(data))  # loads the compiled code

        started = time.process_time()
        search = Search(Objective(posterior, data), config.optimizer, first(data))
        seconds = time.process_time() - started
        for count in counts:
            started = time.process_time()
            while search.objective.evaluations < count:
                search.step()
            seconds += time.process_time() - started
            error = forecast(inference.mesh.c2r(posterior.linear(search.current.point)))[1]
            yield [start, assignment, search.objective.evaluations, f"{seconds:.1f}", f"{error:.3%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path)
    parser.add_argument("linear", type=Path)
    parser.add_argument("--power", type=Path, help="the true linear spectrum; by default Planck's")
    parser.add_argument("--set", nargs="+", default=[], help="other keys of the fit")
    options = parser.parse_args()
    run = RunDirectory(options.run)
    power = PowerSpectrum(*np.loadtxt(options.power).T) if options.power else Cosmology().power(0.0)
    forecast = Forecast(np.load(options.linear), run.config().box.size[0], power)
    print_table(
        ["start", "assignment", "evaluations", "CPU seconds", "σ_α"], rows(run, forecast, options.set)
    )


if __name__ == "__main__":
    main()
