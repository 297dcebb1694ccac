"""The cost of one loss and gradient, by ranks, threads and engine; and its traffic.

python benchmarks/speed/gradients.py [--mesh N]
"""

import argparse
import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from mpi4py import MPI

from common import command, print_table
from unevolve.commands.bench import bench_config, fft_timer
from unevolve.mesh.engines.choice import installed
from unevolve.workflow.machine import traffic
from unevolve.workflow.work import gradient_work

PENCILS = "run.engine=pmesh"
CASES: dict[str, tuple] = {
    "2LPT": (2, []),
    "2LPT, 1 rank": (1, []),
    "2LPT, 1 rank with 2 threads": (1, [], 2),
    "2LPT, pmesh engine": (2, [PENCILS]),
    "2LPT, pmesh engine with pmesh's kernels": (2, [PENCILS, "run.kernels=pmesh"]),
}
FIGURES = "gradient_seconds", "fft_seconds", "units", "bytes_per_cell"
ROUNDS = 3


def bench(side: int, ranks: int, settings: list[str], threads: int = 1) -> dict:
    options = "--mesh", side, "--json", "-n", ranks, "--threads", threads
    return json.loads(command("bench", *options, settings=settings).output)


def machine(side: int) -> str:
    """Cores that share their arithmetic units, as many virtual ones do, limit any gain from ranks."""
    timers = [fft_timer(MPI.COMM_SELF.Dup(), side) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        pairs = [(timers[0](), max(pool.map(lambda timer: timer(), timers))) for _ in range(50)]
    alone, together = np.median(pairs, axis=0)
    return f"The unit is {1e3 * alone:.1f} ms. Two cores do {2 * alone / together:.2f} times the FFTs of one."


def timings(side: int) -> Iterator[list[str]]:
    cases = {name: case for name, case in CASES.items() if PENCILS not in case[1] or installed("pmesh")}
    # In turns, so that a slow spell of the machine falls on all cases alike.
    rounds = [{name: bench(side, *case) for name, case in cases.items()} for _ in range(ROUNDS)]
    found = {
        name: {key: np.median([each[name][key] for each in rounds]) for key in FIGURES} for name in cases
    }
    first = found["2LPT"]
    for name, own in found.items():
        seconds, units = own["gradient_seconds"], sorted(each[name]["units"] for each in rounds)
        spread = f"{own['units']:.1f} ({units[0]:.1f} to {units[-1]:.1f})"
        ratio = seconds / first["gradient_seconds"]
        yield [name, f"{seconds:.3f}", spread, f"{ratio:.2f}", f"{own['bytes_per_cell']:.0f}"]


def messages(side: int) -> Iterator[list[object]]:
    for ranks, engine in [(2, "slab"), (4, "slab")] + [(2, "pmesh"), (4, "pmesh")] * installed("pmesh"):
        settings = [f"run.engine={engine}"]
        own, config = bench(side, ranks, settings), bench_config(side, settings)
        size, count = traffic(config, gradient_work(config), ranks)
        sizes = f"{own['sent_bytes_per_cell']:.1f}", f"{size * ranks / side**3:.1f}"
        yield [engine, ranks, *sizes, f"{own['messages_per_rank']:g}", f"{count:g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mesh", type=int, default=128)
    options = parser.parse_args()
    print(machine(options.mesh))
    print_table(["case", "seconds", "units", "over the first", "bytes per cell"], timings(options.mesh))
    head = "engine", "ranks", "bytes sent per cell", "model", "messages per rank", "model"
    print_table(head, messages(options.mesh))


if __name__ == "__main__":
    main()
