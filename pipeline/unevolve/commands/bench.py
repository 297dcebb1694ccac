"""Times one evaluation of χ² and its gradient, in units of a plain FFT that is timed in the same run."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyfftw

from unevolve.config import Config, config_from_dict
from unevolve.cosmology.model import Cosmology
from unevolve.launch.checks import check_headers
from unevolve.mesh import traffic
from unevolve.mesh.algebra import combine
from unevolve.mocks.universe import Simulation, Stream, Universe
from unevolve.parallel import Intracomm, thread_count
from unevolve.solve.posterior import Objective
from unevolve.store.schemas import Calibration
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.powers import as_meta

CELL_SIZE = 750 / 128
#: Above this many cells one rank does not transform the whole mesh: the unit is scaled up by N log N.
_LARGEST_UNIT = 512
_REPEATS = 9
Clock = Callable[[], float]


def benchmark(comm: Intracomm, mesh_side: int, overrides: Iterable[str] = ()) -> dict[str, float | str]:
    overrides = list(overrides)
    config = bench_config(mesh_side, overrides)
    check_headers(config)
    objective, point = problem(Analysis(bench_config(8, overrides), comm))
    objective(point)  # loads the compiled code, which is not the mesh's memory
    baseline = peak_memory(comm)

    objective, point = problem(Analysis(config, comm))
    objective(point)
    before = traffic.sent.bytes, traffic.sent.messages
    objective(point)
    sent, messages = traffic.sent.bytes - before[0], traffic.sent.messages - before[1]
    memory = peak_memory(comm) - baseline

    gradient, unit = in_turn(comm, lambda: objective(point), fft_timer(comm, mesh_side))
    return {
        "mesh": mesh_side,
        "ranks": comm.size,
        "threads": thread_count(),
        "dynamics": config.model.dynamics,
        "gradient_seconds": gradient,
        "fft_seconds": unit,
        "units": gradient / unit,
        "bytes_per_cell": memory / mesh_side**3,
        "sent_bytes_per_cell": comm.allreduce(sent) / mesh_side**3,
        "messages_per_rank": comm.allreduce(messages) / comm.size,
    }


def bench_config(side: int, overrides: Iterable[str] = ()) -> Config:
    """The default analysis at the paper's resolution, with one wide bin where the box is tiny."""
    bins = {"width": 0.02 if side >= 32 else 0.4}
    return config_from_dict(
        {"box": {"size": side * CELL_SIZE, "mesh": side}, "bins": bins}, overrides=overrides
    )


def problem(analysis: Analysis) -> tuple[Objective, np.ndarray]:
    """Noisy data from the model itself, and a point at which particles move as far as they do at the MAP."""
    power = Cosmology.of(analysis.config.cosmology).rough_power()
    table, values = as_meta(power), dict(analysis.config.parameters.values)
    posterior = analysis.inference(
        Calibration(cosmology=table, fiducial=table, values=values, transfer=[])
    ).posterior
    universe = Universe((Stream.TRUTH, 0), power, posterior.values)
    objective = Objective(posterior, Simulation(posterior.model, analysis.scene.probes)(universe))
    return objective, combine([(-0.5, objective(posterior.origin()).gradient)])


def fft_timer(comm: Intracomm, side: int, clock: Clock = time.perf_counter) -> Callable[[], float]:
    """Times the unit: a single-core, single-precision, measured-plan FFTW transform of the whole mesh."""
    timed = min(side, _LARGEST_UNIT)
    growth = (side / timed) ** 3 * np.log(side) / np.log(timed)
    if comm.rank == 0:
        field = pyfftw.empty_aligned((timed,) * 3, np.float32)
        modes = pyfftw.empty_aligned((timed, timed, timed // 2 + 1), np.complex64)
        plan = pyfftw.FFTW(field, modes, axes=(0, 1, 2), flags=["FFTW_MEASURE"], threads=1)
        field[...] = np.random.default_rng(0).standard_normal(timed)

    def timer() -> float:
        seconds = None
        if comm.rank == 0:
            plan.execute()
            start = clock()
            plan.execute()
            seconds = (clock() - start) * growth
        waiting = comm.Ibarrier()
        while not waiting.Test():  # sleep rather than spin, which would slow a neighbouring core
            time.sleep(1e-3)
        return comm.bcast(seconds)

    return timer


def in_turn(
    comm: Intracomm,
    work: Callable[[], Any],
    unit_timer: Callable[[], float],
    repeats: int = _REPEATS,
    clock: Clock = time.perf_counter,
) -> tuple[float, float]:
    """The median seconds of `work` and of the unit, taken alternately so that both see the same machine."""
    samples = []
    for _ in range(repeats):
        unit = unit_timer()
        start = clock()
        work()
        samples.append((max(comm.allgather(clock() - start)), unit))
    seconds, units = zip(*samples, strict=True)
    return statistics.median(seconds), statistics.median(units)


def peak_memory(comm: Intracomm) -> int:
    """The sum over ranks of the most memory that each has held, in bytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return comm.allreduce(peak * (1 if sys.platform == "darwin" else 1024))
