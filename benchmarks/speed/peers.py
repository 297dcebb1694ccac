"""One loss and gradient beside JaxPM and DISCO-DJ, each on one core.

    python benchmarks/speed/peers.py [--mesh N] [--jaxpm PYTHON] [--discodj PYTHON]

Each PYTHON has that package. A peer is timed only if its field and gradient are near those that our operators
give with its choices. Times are a process's own, user and system.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from common import measured, print_table
from unevolve.commands.bench import bench_config, fft_timer, in_turn
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import Dynamics, Epoch, Motion
from unevolve.forward.gravity.lpt import Flow, flows
from unevolve.forward.gravity.pm import ParticleMesh, leapfrog
from unevolve.forward.model import Model
from unevolve.forward.transport import ParticleTransport
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.mocks.universe import Universe
from unevolve.workflow.analysis import Analysis
from units import gradient

START = 0.1
#: By how much of their rms the field and the gradient may differ. CIC has kinks, so gradients differ more.
#: JaxPM takes our very steps. DISCO-DJ has its own, and removes the aliases of its second order.
AGREEMENT = {"jaxpm": (0.01, 0.1), "discodj": (0.1, 0.3)}


def two_lpt(four_point: bool, mesh: Mesh, linear: np.ndarray, epoch: Epoch) -> tuple[Motion, Callable]:
    (displacement,), back = flows(mesh, linear, [Flow(1.0, epoch.cosmology.growth2(1.0))], four_point)
    return Motion(displacement), lambda bar: back([bar.displacement])


def ask(peer: str, python: str, side: int, steps: int) -> tuple[dict, list[float]]:
    """A peer's answer, and by how much its field and gradient differ from ours, over their rms."""
    analysis = Analysis(config := bench_config(side), MPI.COMM_SELF)
    mesh, cosmology, smoothing = analysis.mesh, Cosmology.of(config.cosmology), config.model.smoothing
    linear = Universe((1,), cosmology.power(0.0), analysis.values).linear(mesh)
    dynamics: Dynamics = partial(two_lpt, peer == "jaxpm")
    dynamics = ParticleMesh(steps, START, mesh.box.shape) if steps else dynamics
    model = Model(analysis.scene.frame, ParticleTransport(mesh, mesh, dynamics, "cic"), smoothing=smoothing)
    (field,), pullback = model(linear, analysis.values)
    ours = {"field": mesh.c2r(field), "gradient": mesh.c2r(pullback([field]))}
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "problem.npz"), Path(folder, "answer.npz")
        np.savez(
            question,
            linear=mesh.c2r(linear),
            filter=radial(mesh, lambda k: np.exp(-((k * smoothing) ** 2) / 2)),
            omega_m=cosmology.omega_m,
            start=START if steps else 1.0,
            steps=leapfrog(Epoch(cosmology, 1.0), START, steps).steps if steps else [],
        )
        measured(python, Path(__file__).with_name("peer_gradient.py"), peer, question, answer)
        theirs = dict(np.load(answer))
    return theirs, [np.std(theirs[name] - ours[name]) / np.std(ours[name]) for name in ours]


def rows(side: int, pythons: dict[str, str]) -> Iterator[list[str]]:
    unit_timer = fft_timer(MPI.COMM_SELF, side, time.process_time)
    for name, steps in {"2LPT": 0, "5-step PM": 5}.items():
        analysis = Analysis(bench_config(side, ["model.dynamics=pm"] if steps else []), MPI.COMM_SELF)
        ours, unit = in_turn(MPI.COMM_SELF, gradient(analysis), unit_timer, 9, time.process_time)
        yield [name, "unevolve", f"{ours:.3g}", f"{ours / unit:.0f}", "1", ""]
        for peer, python in pythons.items():
            theirs, misses = ask(peer, python, side, steps)
            seconds, apart = theirs["seconds"], ", ".join(f"{miss:.2%}" for miss in misses)
            if not np.all(np.less(misses, AGREEMENT[peer])):
                sys.exit(f"The {name} field and gradient of {peer} are off by {apart}")
            code = f"{peer} {theirs['version']}"
            yield [name, code, f"{seconds:.3g}", f"{seconds / unit:.0f}", f"{seconds / ours:.0f}", apart]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mesh", type=int, default=64)
    for peer in AGREEMENT:
        parser.add_argument(f"--{peer}", metavar="PYTHON")
    options = vars(parser.parse_args())
    if hasattr(os, "sched_setaffinity"):  # or JAX would count the time that its threads wait
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    head = "model", "code", "CPU seconds", "units", "over ours", "field and gradient differ by"
    print_table(head, rows(options["mesh"], {peer: options[peer] for peer in AGREEMENT if options[peer]}))


if __name__ == "__main__":
    main()
