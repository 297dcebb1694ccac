"""What a process pays before its first fit, step by step, and what the shortest commands cost.

    python benchmarks/speed/process_start.py

Times are CPU seconds: medians of three fresh processes, after one that fills the cache of compiled kernels.
"""

import json
import resource
import sys

import numpy as np

from common import measured, print_table

#: Each runs after those above it, in one process.
STEPS = {
    "Python, numpy and the command line": "from unevolve.cli import main; main._collect_less()",
    "starting MPI": "from mpi4py import MPI",
    "importing numba, FFTW and scipy": "import numba, pyfftw, scipy.integrate, scipy.interpolate",
    "importing the runner and the fit": "import unevolve.launch.joint_run, unevolve.stages.reconstruct",
    "importing the estimators": "import unevolve.stages.assemble, unevolve.stages.bao",
    "loading a gradient's kernels, at 8³": (
        "from unevolve.commands.bench import Analysis, bench_config, problem\n"
        "problem(Analysis(bench_config(8), MPI.COMM_SELF))"
    ),
    "FFTW's plans for 128³": "Analysis(bench_config(128), MPI.COMM_SELF)",
    "CAMB's sound horizon": "from unevolve.cosmology.model import Cosmology; Cosmology().sound_horizon",
    "CAMB's spectrum, once in a run": "Cosmology().power(0.5)",
    "importing matplotlib, for a report": "import unevolve.report.page",
}
COMMANDS = [["--help"], ["bench", "--mesh", "8"]]
_SCRIPT = """
import json, sys, time
clock = [0.0]
for step in json.loads(sys.argv[1]):
    exec(step)
    clock.append(time.process_time())
print(clock)
"""


def steps() -> np.ndarray:
    return np.diff(
        json.loads(measured(sys.executable, "-c", _SCRIPT, json.dumps(list(STEPS.values()))).output)
    )


def whole(arguments: list[str]) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    measured(sys.executable, "-m", "unevolve", *arguments)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    whole(COMMANDS[-1])
    seconds = np.median([[*steps(), *map(whole, COMMANDS)] for _ in range(3)], axis=0)
    names = [*STEPS, *(f"all of `unevolve {' '.join(arguments)}`" for arguments in COMMANDS)]
    print_table(["start of a process", "CPU seconds"], zip(names, (f"{s:.2f}" for s in seconds), strict=True))


if __name__ == "__main__":
    main()
