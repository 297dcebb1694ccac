"""A model of what tasks cost in time, traffic, memory and disk. Needs neither MPI nor compiled code.

Counts of transforms and messages follow the code. Rates are fitted to `make bench` from 64³ to 288³, and the
node is one of Perlmutter's CPU nodes. docs/performance.md compares the model with measurements.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from unevolve.config import Config
from unevolve.config.calibration import config_of_stage, small_box
from unevolve.config.fidelity import Fidelity
from unevolve.mesh.box import Shape, rank_grid
from unevolve.workflow.task import Task

CORES_PER_NODE = 128
#: Bytes a second that a node's cores share, to memory and to other nodes; and the seconds of one message.
_MEMORY_RATE, _NETWORK_RATE, _LATENCY = 400e9, 25e9, 2e-6
#: A core's seconds and bytes of memory traffic: for a cell of a transform, a particle of a paint or readout,
#: a cell of the patch that those reach, and a cell of the optimiser's own arithmetic.
_TRANSFORM, _SWEEP, _GHOST, _ALGEBRA = (4e-9, 18), (12e-9, 30), (1e-9, 12), (30e-9, 200)
#: Above so many cells a rank outgrows its caches, and its time per cell rises as this power of them.
_CACHED, _UNCACHED = 1e6, 0.12
#: Python's own seconds in an iteration.
_INTERPRETER = 5e-3
#: The share of the work of a rank that its threads do not share.
_SERIAL = 0.05
#: How far the fastest particles move, in Mpc/h.
_REACH = 30.0
#: Evaluations at 128³. A MAP's rise as this power of the cells from 64³ to 288³; a row's are assumed to.
_MAP_EVALUATIONS, _ROW_EVALUATIONS, _GROWTH = 80, 16, 0.26
_MASK_FACTOR, _ROW_MASK_FACTOR, _HEAD_START_FACTOR = 1.5, 2.3, 0.65
#: The slowness of each truth solver, whose transforms share no passes, and of the light cone's arithmetic.
_SOLVER_FACTORS, _CONE_FACTOR = {"model": 1.0, "pm": 1.35, "fastpm": 11.0}, 1.6
#: The usual number of steps in the tracer model's fit, and the halo finder's seconds for a particle.
_FIT_STEPS, _LINKING = 5, 5e-7
#: Python, the libraries and the compiled kernels.
RESIDENT_BYTES = 300e6


class Work(NamedTuple):
    """Operations on one mesh. Derivatives share transposes, so there are fewer of those than transforms."""

    mesh: Shape
    transforms: int
    transposes: int
    #: Paints and readouts, of so many particles each.
    sweeps: int = 0
    particles: int = 0
    #: How far they have come, as a share of the whole way.
    grown: float = 1.0


@dataclass(frozen=True)
class Cost:
    core_seconds: float
    #: Without `RESIDENT_BYTES`.
    bytes_per_rank: float
    disk_bytes: float


def gradient_work(config: Config) -> list[Work]:
    mesh, model = config.box.mesh, config.model
    counts = {"linear": (0, 0), "zeldovich": (6, 4), "2lpt": (20, 12), "pm": (26, 16)}
    work, cells = [Work(mesh, *counts[model.dynamics])], math.prod(mesh)
    if model.dynamics == "pm":
        work += [
            Work(model.force_mesh or mesh, 6, 6, 7, cells, grown) for grown in _times(config, model.steps)
        ]
    if model.dynamics != "linear":
        work += [Work(mesh, 2, 2, 2, cells)] * len(config.tracers)
    work += [Work(mesh, 8, 6)] * bool(config.box.origin)
    return work + [Work(mesh, 2, 2)] * _uneven(config)


def truth_work(config: Config, fidelity: Fidelity) -> list[Work]:
    if config.truth.solver == "model":
        return gradient_work(config)
    lattice, forces = fidelity.particles, fidelity.force_mesh
    times = _times(config, fidelity.steps)
    steps = [Work(forces, 2, 2, 2, math.prod(lattice), grown) for grown in times]
    return [Work(lattice, 13, 8), *steps, Work(config.box.mesh, 3, 3, 1, math.prod(lattice))]


def process_grid(config: Config, ranks: int) -> tuple[int, int]:
    """The ranks along x and y."""
    engine = config.run.engine
    if engine == "slab" or (engine == "auto" and ranks <= min(config.box.mesh[:2])):
        return ranks, 1
    return rank_grid(ranks)


def traffic(config: Config, work: Sequence[Work], ranks: int) -> tuple[float, float]:
    """The bytes and the messages that one rank sends."""
    (along_x, along_y), size, messages = process_grid(config, ranks), 0.0, 0.0
    for each in work:
        (nx, ny, nz), (block, patch) = each.mesh, _block_and_patch(config, each.mesh, ranks, each.grown)
        leaving = each.transposes * (1 - 1 / along_x) + each.transforms * (1 - 1 / along_y)
        size += (
            leaving * nx * ny * (nz + 2) / ranks + each.sweeps * (math.prod(patch) - math.prod(block)) * nz
        )
        spanned = [1 + 2 * math.ceil((wide / own - 1) / 2) for own, wide in zip(block, patch, strict=True)]
        messages += each.transposes * (along_x - 1) + each.transforms * (along_y - 1)
        messages += each.sweeps * (math.prod(spanned) - 1)
    return size * _number_bytes(config), messages


def seconds(
    config: Config, work: Sequence[Work], ranks: int, optimising: bool = False, threads: int = 1
) -> float:
    """The time on `ranks`: computing, or waiting for memory if that is slower, and then messages."""

    def spill(mesh: Shape) -> float:
        return max(math.prod(mesh) / ranks / _CACHED, 1) ** _UNCACHED

    amounts: list[tuple[float, tuple[float, float], float]] = []
    for w in work:
        cells, slow = math.prod(w.mesh), spill(w.mesh)
        amounts += [
            (cells * w.transforms, _TRANSFORM, slow * math.log2(cells) / 21),
            (w.particles * w.sweeps, _SWEEP, slow),
            (w.sweeps * ranks * _patch_cells(config, w.mesh, ranks, w.grown), _GHOST, slow),
        ]
    amounts += [(math.prod(config.box.mesh) * optimising, _ALGEBRA, spill(config.box.mesh))]
    sharing, width = min(ranks * threads, CORES_PER_NODE), _number_bytes(config) / 4
    local = sum(
        n * max(time * growth, moved * sharing / _MEMORY_RATE) for n, (time, moved), growth in amounts
    )
    size, messages = traffic(config, work, ranks)
    rate = _NETWORK_RATE if ranks * threads > CORES_PER_NODE else _MEMORY_RATE / 4
    local *= width * (_SERIAL + (1 - _SERIAL) / threads) / ranks
    local = (local + optimising * _INTERPRETER) * (_CONE_FACTOR if config.box.origin else 1)
    return local + size * sharing / threads / rate + messages * _LATENCY


def evaluations(config: Config, stage: str) -> float:
    """How many a fit needs to converge. A larger box has smaller errors, and so a tighter tolerance."""
    row = stage == "fisher"
    count: float = _ROW_EVALUATIONS if row else _MAP_EVALUATIONS
    if _uneven(config):
        count *= _ROW_MASK_FACTOR if row else _MASK_FACTOR
    elif stage in ("mock", "refine", "fisher") and not (config.model.redshift_space or config.tracer_model):
        count *= _HEAD_START_FACTOR
    return count * (math.prod(config.box.mesh) / 128**3) ** _GROWTH


def fidelity_of(config: Config, task: Task) -> Fidelity | None:
    """That of a task's N-body run, if it has one."""
    cheap = (small_box(config) if task.stage == "tracers" else config).fidelities["cheap"]
    if task.stage == "refine":
        return config.fidelities[task.member["kind"]]
    if task.stage == "resolution":
        return cheap.refined(config.validation.refinement)
    if task.stage == "draw" and config.sampling.method == "mocks":
        return cheap
    if task.stage in ("simulate", "trial"):
        return config.best_fidelity
    return (
        cheap
        if task.stage in ("tracers", "calibrate", "mock", "small", "fisher")
        and task.member.get("kind") != "file"
        else None
    )


def task_cost(config: Config, task: Task, ranks: int, threads: int = 1) -> Cost:
    if task.stage in ("pivot", "assemble", "coverage"):
        return Cost(1.0 * ranks * threads, 0.0, 2e5)
    config = config_of_stage(config, task.stage)
    cells, tracers = math.prod(config.box.mesh), len(config.tracers)
    fidelity = fidelity_of(config, task)
    fits = task.stage in ("reconstruct", "mock", "small", "refine", "fisher", "trial", "resolution", "draw")
    count = fits * min(evaluations(config, task.stage), config.optimizer.max_evaluations)
    count += config.sampling.steps * (task.stage == "draw" and config.sampling.method == "mclmc")

    timed = partial(seconds, config, ranks=ranks, threads=threads)
    time = 0.3 + timed([Work(config.box.mesh, 20, 20)]) + 4 * (task.stage == "report")
    flow = [Work(config.box.mesh, 10, 10)] * bool(_uneven(config))
    time += count * timed(gradient_work(config) + flow, optimising=True)
    numbers = (6 + 6 * tracers) * cells / ranks
    transient = _fit_numbers(config, ranks) if fits else 0.0
    if fidelity:
        time += _SOLVER_FACTORS[config.truth.solver] * timed(truth_work(config, fidelity))
        transient = max(transient, _truth_numbers(config, fidelity, ranks))
    if fidelity and task.stage == "tracers":
        painting = Work(fidelity.particles, 11, 7, 2 * tracers, math.prod(fidelity.particles))
        time += _FIT_STEPS * (1 + len(config.parameters.fit)) * timed([painting])
    if fidelity and fidelity == config.fidelities.get("halo"):
        time += _LINKING * math.prod(fidelity.particles) / ranks
    fields = {"simulate": 1 + 2 * tracers, "ingest": tracers, "reconstruct": 1 + tracers}.get(task.stage, 0)
    fields += {"draw": 5, "moments": 10}.get(task.stage, 0) + 2 * task.member.get("keep", False)
    size = _number_bytes(config)
    disk = 5e3 + 2e6 * (task.stage == "report") + fields * cells * size
    return Cost(time * ranks * threads, (numbers + transient) * size, disk)


def _fit_numbers(config: Config, ranks: int) -> float:
    per_cell = {"linear": 10, "zeldovich": 16, "2lpt": 24, "pm": 54}[config.model.dynamics]
    per_cell += 2 * config.optimizer.history if config.optimizer.method == "lbfgs" else 4
    return per_cell * math.prod(config.box.mesh) / ranks + 2 * _patch_cells(config, config.box.mesh, ranks)


def truth_bytes(config: Config, fidelity: Fidelity) -> float:
    """The memory of one N-body run, on all its ranks together."""
    return _truth_numbers(config, fidelity, 1) * _number_bytes(config)


def _truth_numbers(config: Config, fidelity: Fidelity, ranks: int) -> float:
    if config.truth.solver == "model":
        return 0.0
    lattice, forces = fidelity.particles, fidelity.force_mesh
    per_particle = 50 if config.truth.solver == "fastpm" else 16
    return (per_particle * math.prod(lattice) + 3 * math.prod(forces)) / ranks + _patch_cells(
        config, forces, ranks
    )


def _times(config: Config, steps: int) -> list[float]:
    return [config.truth.start + (1 - config.truth.start) * step / steps for step in range(steps)]


def _block_and_patch(
    config: Config, mesh: Shape, ranks: int, grown: float = 1.0
) -> tuple[list[float], list[float]]:
    """The sides along x and y of a rank's cells, and of those that its particles reach."""
    block = [n / parts for n, parts in zip(mesh, process_grid(config, ranks), strict=False)]
    sides = zip(block, mesh, config.box.size, strict=False)
    return block, [min(own + 2 * _REACH * grown * n / size + 2, n) for own, n, size in sides]


def _patch_cells(config: Config, mesh: Shape, ranks: int, grown: float = 1.0) -> float:
    return math.prod(_block_and_patch(config, mesh, ranks, grown)[1]) * mesh[2]


def _uneven(config: Config) -> int:
    """The number of tracers whose noise is weighted cell by cell."""
    return sum(
        bool(t.mask or t.randoms or t.selection or isinstance(t.noise_variance, str)) for t in config.tracers
    )


def _number_bytes(config: Config) -> int:
    return 4 if config.run.precision == "single" else 8
