"""The cost of one loss and gradient: by model, ranks and engine, and beside JaxPM.

    python benchmarks/speed/gradients.py [--mesh N] [--peer PYTHON]

PYTHON has JaxPM. It is timed only if its field and gradient are those that our operators give with its
choices: four-point derivatives and CIC.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from mpi4py import MPI

from common import command, measured, print_table
from unevolve.commands.bench import bench_config, fft_timer
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import Epoch, Motion
from unevolve.forward.lpt import Flow, flows
from unevolve.forward.model import Model
from unevolve.forward.pm import ParticleMesh, leapfrog
from unevolve.forward.transport import ParticleTransport
from unevolve.mesh.engines.choice import installed
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.mocks.universe import Universe
from unevolve.workflow import cost
from unevolve.workflow.analysis import Analysis

PM, PENCILS = "model.dynamics=pm", "run.engine=pmesh"
CASES: dict[str, tuple] = {
    "2LPT": (2, []),
    "2LPT, 1 rank": (1, []),
    "2LPT, 1 rank with 2 threads": (1, [], 2),
    "5-step PM": (2, [PM]),
    "5-step PM, 1 rank with 2 threads": (1, [PM], 2),
    "2LPT, pmesh engine": (2, [PENCILS]),
    "2LPT, pmesh engine with pmesh's kernels": (2, [PENCILS, "run.kernels=pmesh"]),
}
FIGURES = "gradient_seconds", "fft_seconds", "units", "bytes_per_cell"
AGREEMENT, ROUNDS = 0.01, 3


def bench(side: int, ranks: int, settings: list[str], threads: int = 1) -> dict:
    options = "--mesh", side, "--json", "-n", ranks, "--threads", threads
    return json.loads(command("bench", *options, settings=settings).output)


def four_point_2lpt(mesh: Mesh, linear: np.ndarray, epoch: Epoch) -> tuple[Motion, Callable]:
    (displacement,), back = flows(mesh, linear, [Flow(1.0, epoch.cosmology.growth2(1.0))], True)
    return Motion(displacement), lambda bar: back([bar.displacement])


def peer(python: str, side: int, steps: int) -> tuple[dict, list[float]]:
    """JaxPM's answer, and by how much its field and gradient differ from ours, over their rms."""
    analysis = Analysis(config := bench_config(side), MPI.COMM_SELF)
    mesh, omega_m, smoothing = analysis.mesh, config.cosmology.omega_m, config.model.smoothing
    linear = Universe(
        (1,), Cosmology.of(config.cosmology).power(config.cosmology.redshift), analysis.values
    ).linear(mesh)
    dynamics = ParticleMesh(steps, 0.1, mesh.box.shape) if steps else four_point_2lpt
    model = Model(analysis.scene.frame, ParticleTransport(mesh, mesh, dynamics, "cic"), smoothing=smoothing)
    (field,), pullback = model(linear, analysis.values)
    ours = {"field": mesh.c2r(field), "gradient": mesh.c2r(pullback([field]))}
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "problem.npz"), Path(folder, "answer.npz")
        np.savez(
            problem,
            linear=mesh.c2r(linear),
            filter=radial(mesh, lambda k: np.exp(-((k * smoothing) ** 2) / 2)),
            omega_m=omega_m,
            start=0.1 if steps else 1.0,
            steps=leapfrog(Epoch(Cosmology(omega_m), 1.0), 0.1, steps).steps if steps else [],
        )
        measured(python, Path(__file__).with_name("jaxpm_gradient.py"), problem, answer)
        theirs = dict(np.load(answer))
    return theirs, [np.std(theirs[name] - ours[name]) / np.std(ours[name]) for name in ours]


def machine(side: int) -> str:
    """Cores that share their arithmetic units, as many virtual ones do, limit any gain from ranks."""
    timers = [fft_timer(MPI.COMM_SELF.Dup(), side) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        pairs = [(timers[0](), max(pool.map(lambda timer: timer(), timers))) for _ in range(50)]
    alone, together = np.median(pairs, axis=0)
    return f"The unit is {1e3 * alone:.1f} ms. Two cores do {2 * alone / together:.2f} times the FFTs of one."


def timings(side: int, python: str | None) -> Iterator[list[str]]:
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
    for name, steps in {"2LPT": 0, "5-step PM": 5}.items() if python else ():
        theirs, (field, gradient) = peer(str(python), side, steps)
        # CIC has kinks, so a particle within round-off of one changes the gradient.
        if field > AGREEMENT or gradient > 10 * AGREEMENT:
            sys.exit(f"JaxPM's {name} field is off by {field:.1g} and its gradient by {gradient:.1g}")
        seconds = theirs["seconds"]
        yield [
            f"JaxPM, {name} (field agrees to {field:.1g}, gradient to {gradient:.1g})",
            f"{seconds:.3f}",
            f"{seconds / first['fft_seconds']:.0f}",
            f"{seconds / first['gradient_seconds']:.1f}",
            f"{theirs['peak_bytes'] / side**3:.0f}",
        ]


def messages(side: int) -> Iterator[list[object]]:
    for ranks, engine in [(2, "slab"), (4, "slab")] + [(2, "pmesh"), (4, "pmesh")] * installed("pmesh"):
        settings = [f"run.engine={engine}"]
        own, config = bench(side, ranks, settings), bench_config(side, settings)
        size, count = cost.traffic(config, cost.gradient_work(config), ranks)
        sizes = f"{own['sent_bytes_per_cell']:.1f}", f"{size * ranks / side**3:.1f}"
        yield [engine, ranks, *sizes, f"{own['messages_per_rank']:g}", f"{count:g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mesh", type=int, default=128)
    parser.add_argument("--peer", metavar="PYTHON")
    options = parser.parse_args()
    print(machine(options.mesh))
    print_table(
        ["case", "seconds", "units", "over the first", "bytes per cell"], timings(options.mesh, options.peer)
    )
    head = "engine", "ranks", "bytes sent per cell", "model", "messages per rank", "model"
    print_table(head, messages(options.mesh))


if __name__ == "__main__":
    main()
