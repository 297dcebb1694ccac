"""A model of what tasks cost in time, traffic, memory and disk. Needs neither MPI nor compiled code.

Counts of transforms and messages follow the code. Rates are those of a core whose neighbour is busy too, and
the node is one of Perlmutter's CPU nodes. benchmarks/speed/against_plan.py compares the model with any run.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.fidelity import Fidelity
from unevolve.config.parameters import kind_of
from unevolve.mesh.box import Shape, rank_grid
from unevolve.workflow.registry import STAGES, config_of_stage
from unevolve.workflow.task import Task

CORES_PER_NODE = 128
#: Bytes a second that a node's cores share, to memory and to other nodes; and the seconds of one message.
_MEMORY_RATE, _NETWORK_RATE, _LATENCY = 400e9, 25e9, 2e-6
#: A core's seconds and bytes of memory traffic: for a cell of a transform, a particle of a paint or readout,
#: a cell of the patch that those reach, and a cell of the optimiser's own arithmetic.
_TRANSFORM, _SWEEP, _GHOST, _ALGEBRA = (3.2e-9, 18), (9e-9, 30), (1e-9, 12), (20e-9, 200)
#: Above so many cells a rank outgrows its caches, and its time per cell rises as this power of them.
_CACHED, _UNCACHED = 1e6, 0.03
#: How much dearer a transform is along sides with a factor of 7, as at 98³ against 96³.
_SEVEN = 1.5
#: Python's own seconds in an iteration, and in a task.
_INTERPRETER, _TASK = 2e-3, 0.05
#: Those of CAMB, and of drawing the figures.
_SERIAL_SECONDS = {"calibrate": 1.0, "maps": 8.0, "report": 5.0}
#: Seconds for the estimate from one more catalogue, and to check and read what is stored of it.
_ESTIMATE, _RECORD = 0.3, 0.01
#: The share of the work of a rank that its threads do not share.
_SERIAL = 0.05
#: How far the fastest particles move, in Mpc/h.
_REACH = 30.0
#: The evaluations of annealing; those after it at 128³ and a tolerance of 0.01; and their powers of the cells
#: and of the tolerance. Fitted to the demo's settings from 32³ to 288³, at tolerances of 0.01 and 0.1.
_ANNEALING, _SETTLING, _GROWTH, _TIGHTENING = 14, 67, 0.31, -0.43
#: The evaluations that a fit from standard reconstruction takes without a preconditioner.
_UNCONDITIONED = 12
#: The power of the cells for a fit that starts from the data, from 32³ to 384³.
_WARM_GROWTH = 0.22
#: A row's evaluations at 128³ and a tolerance of 0.005, and their two powers.
_ROW, _ROW_GROWTH, _ROW_TIGHTENING = 19, 0.08, -0.3
#: What a mask multiplies those of a MAP and of a row by; and how mocks with a head start ease the tolerance.
_MASK_FACTOR, _ROW_MASK_FACTOR, _EASED = 1.5, 2.3, 4
#: Poisson's likelihood multiplies a MAP's by 2.1 + n / 0.004, and a row's by 1 + (n / 0.008)², with n in
#: (h/Mpc)³. Fitted at 32³ from n = 0.0004 to 0.017; the densest holds for all beyond.
_POISSON_FACTOR, _DENSE, _ROW_DENSE, _DENSEST = 2.1, 4e-3, 8e-3, 0.02
#: The slowness of each truth solver.
_SOLVER_FACTORS = {"model": 1.0, "pm": 1.15, "fastpm": 11.0}
#: The usual number of steps in the tracer model's fit.
_FIT_STEPS = 6
#: Seconds for a particle: of its random numbers, of the halo finder, and of `ics`.
_DRAWING, _LINKING, _STARTING = 3e-8, 4e-7, 7e-7
#: A survey's selection: seconds, seconds for a cell, and the numbers that it holds for a cell at its peak.
_SELECTING, _SELECTING_CELL, _SELECTING_NUMBERS = 0.7, 3e-6, 140
#: Seconds to read, place and paint a galaxy, and a random.
_GALAXY, _RANDOM = 3e-6, 0.7e-6
#: The peak of `ics` for a particle, by precision, at 128³ and 256³; and its position, velocity and id.
ICS_BYTES, ICS_STORED_BYTES = {"single": 110, "double": 175}, 24 + 12 + 8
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


class Rows(NamedTuple):
    """The rows of a run's catalogues, for all tracers together."""

    galaxies: float = 0.0
    randoms: float = 0.0


NO_ROWS = Rows()


@dataclass(frozen=True)
class Cost:
    core_seconds: float
    #: Without `RESIDENT_BYTES`.
    bytes_per_rank: float
    disk_bytes: float
    evaluations: float = 0.0
    #: What one rank sends.
    sent_bytes: float = 0.0
    messages: float = 0.0


def gradient_work(config: Config) -> list[Work]:
    mesh, model = config.box.mesh, config.model
    counts = {"linear": (0, 0), "zeldovich": (6, 4), "2lpt": (20, 12), "pm": (26, 16)}
    work, cells = [Work(mesh, *counts[model.dynamics])], math.prod(mesh)
    if model.dynamics == "pm":
        work += [
            Work(model.force_mesh or mesh, 6, 6, 7, cells, grown) for grown in _times(config, model.steps)
        ]
    if model.dynamics != "linear":
        # A tracer's weights and its paint; then the velocity, or on a cone the second order by itself.
        transforms = 2 * bool(config.tracer_model or _biased(config)) + 2 * (not _stays_in_cells(config))
        work += [Work(mesh, transforms, transforms, 2, cells)] * len(config.tracers)
    if model.dynamics in ("2lpt", "pm"):
        work += (
            [Work(mesh, 6, 4)] if config.box.origin else [Work(mesh, 2, 2)] if model.redshift_space else []
        )
    in_cells = len(config.tracers) if model.likelihood == "poisson" else _uneven(config)
    return work + [Work(mesh, 2, 2)] * (0 if _stays_in_cells(config) else in_cells)


def _stays_in_cells(config: Config) -> bool:
    """Whether the painted density is compared with the counts as it is, without a transform."""
    model = config.model
    return model.assignment != "tsc" and model.likelihood == "poisson" and not model.smoothing


def _is_brief(config: Config) -> bool:
    """Whether a fit starts from standard reconstruction, and ends before it would need a preconditioner."""
    return config.optimizer.start == "standard" and config.optimizer.max_evaluations <= _UNCONDITIONED


def iteration_work(config: Config) -> list[Work]:
    """A gradient and the preconditioner, which under a mask has the flow."""
    transforms = 0 if _is_brief(config) else 12 if _uneven(config) else 2
    return [*gradient_work(config), Work(config.box.mesh, transforms, transforms)]


def truth_work(config: Config, fidelity: Fidelity) -> list[Work]:
    """An N-body run, up to where its particles are painted."""
    if config.truth.solver == "model":
        return gradient_work(config)
    lattice, forces = fidelity.particles, fidelity.force_mesh
    times = _times(config, fidelity.steps) + ([1.0] if config.model.redshift_space else [])  # for velocities
    return [Work(lattice, 13, 8), *(Work(forces, 2, 2, 2, math.prod(lattice), grown) for grown in times)]


def painting_work(config: Config, fidelity: Fidelity) -> list[Work]:
    """Each tracer's density and shot noise. A survey also reads its window, and paints fingers of God."""
    sweeps = 7 if config.box.origin else 3 if config.tracer_model else 1
    return [Work(config.box.mesh, 3 * sweeps, 3 * sweeps, sweeps, math.prod(fidelity.particles))] * len(
        config.tracers
    )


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
            (cells * w.transforms, _TRANSFORM, slow * math.log2(cells) / 21 * _awkwardness(w.mesh)),
            (w.particles * w.sweeps, _SWEEP, slow),
            (w.sweeps * ranks * _patch_cells(config, w.mesh, ranks, w.grown), _GHOST, slow),
        ]
    amounts += [(math.prod(config.box.mesh) if optimising else 0, _ALGEBRA, spill(config.box.mesh))]
    sharing, width = min(ranks * threads, CORES_PER_NODE), _number_bytes(config) / 4
    local = sum(
        n * max(time * growth, moved * sharing / _MEMORY_RATE) for n, (time, moved), growth in amounts
    )
    size, messages = traffic(config, work, ranks)
    rate = _NETWORK_RATE if ranks * threads > CORES_PER_NODE else _MEMORY_RATE / 4
    local *= width * (_SERIAL + (1 - _SERIAL) / threads) / ranks
    local += _INTERPRETER if optimising else 0
    return local + size * sharing / threads / rate + messages * _LATENCY


def evaluations(config: Config, stage: str) -> float:
    """How many a fit needs to converge. A larger box has smaller errors, and so a tighter tolerance."""
    row, settings, size = stage == "fisher", config.optimizer, math.prod(config.box.mesh) / 128**3
    tolerance, factor = settings.row_tolerance if row else settings.tolerance, 1.0
    if _uneven(config):
        factor = _ROW_MASK_FACTOR if row else _MASK_FACTOR
    if config.model.likelihood == "poisson":
        density = min(max(tracer.number_density or 0 for tracer in config.tracers), _DENSEST)
        factor = max(factor, 1 + (density / _ROW_DENSE) ** 2 if row else _POISSON_FACTOR + density / _DENSE)
    simple = factor == 1 and not (config.model.redshift_space or config.tracer_model)
    if simple and settings.start == "zero" and stage in ("mock", "small", "refine", "fisher"):
        tolerance *= _EASED
    if row:
        return _ROW * factor * size**_ROW_GROWTH * (tolerance / 0.005) ** _ROW_TIGHTENING
    growth = _GROWTH if settings.start == "zero" else _WARM_GROWTH
    return _ANNEALING + _SETTLING * factor * size**growth * (tolerance / 0.01) ** _TIGHTENING


def fidelity_of(config: Config, task: Task) -> Fidelity | None:
    """That of a task's N-body run, if it has one."""
    cheap = (small_box(config) if task.stage == "tracers" else config).fidelities["cheap"]
    if task.stage == "calibrate" and config.bao.pairs:  # the BAO need no transfer function
        return None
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


def task_cost(config: Config, task: Task, ranks: int, threads: int = 1, rows: Rows = NO_ROWS) -> Cost:
    if STAGES[task.stage].job == "serial":
        return Cost(0.3 * ranks * threads, 0.0, 2e5)
    config = config_of_stage(config, task.stage)
    if task.stage == "bao":  # a whole run for the BAO, which keeps only its result
        steps = [task_cost(config, step, ranks, threads, rows) for step in task.settings.steps]
        return _in_turn(steps, disk_bytes=5e5)
    mesh, tracers, fidelity = config.box.mesh, len(config.tracers), fidelity_of(config, task)
    cells, count, survey = math.prod(mesh), _evaluations_of(config, task), bool(config.box.origin)

    # Each part has how often it is done, by how much it is slower than its work, and whether it optimises.
    parts = [
        (count, 1.0, iteration_work(config), True),
        (1.0, 1.0, [_setting_up(config, task, count)], False),
    ]
    time = _TASK + _SERIAL_SECONDS.get(task.stage, 0)
    numbers = (6 + (18 if survey else 6) * tracers) * cells / ranks
    transient = _fit_numbers(config, ranks) if count else 0.0
    if fidelity:
        particles, halos = math.prod(fidelity.particles), fidelity == config.fidelities.get("halo")
        fitted = config.parameters.fit
        # The rows of the tracer parameters share one universe, as the trials of their fit do.
        runs = 1 / len(fitted) if task.member.get("column") in fitted else 1
        paintings = _FIT_STEPS * (1 + len(fitted)) if task.stage == "tracers" else 0 if halos else 1
        bias = [Work(fidelity.particles, 8, 5)] if fitted and not halos else []
        parts += [
            (runs, _SOLVER_FACTORS[config.truth.solver], truth_work(config, fidelity) + bias, False),
            (paintings, 1.0, painting_work(config, fidelity), False),
        ]
        time += runs * particles * (_DRAWING + (_LINKING if halos else 0)) / (ranks * threads)
        transient = max(transient, _truth_numbers(config, fidelity, ranks))
        if task.stage == "tracers":
            parts.append((paintings, 1.0, [_summaries(config)], False))
        elif task.member.get("fit") is False:
            parts.append((_samples_of(config, task), 1.0, [_summaries(config)], False))
    if config.bao.pairs and (count or task.stage == "window"):
        # The galaxies' multipoles and the MAP's, and those after two standard reconstructions.
        parts.append((4 if count else 1, 1.0, [_multipoles(config)], False))
        parts.append((2 if count else 0, 1.0, [Work(mesh, 12, 9, 1, cells)], False))
    if task.stage in ("select", "ingest"):
        time += _reading(rows) / ranks
    if survey and task.stage == "select":
        time += selecting_seconds(config, ranks)
    if survey and task.stage in ("select", "ingest"):
        transient = _SELECTING_NUMBERS * cells / ranks

    sent = messages = 0.0
    for times, slowness, work, optimising in parts:
        time += times * slowness * seconds(config, work, ranks, optimising, threads)
        size, number = traffic(config, work, ranks)
        sent, messages = sent + times * size, messages + times * number
    fields = {
        "simulate": 1 + 2 * tracers,
        "ingest": tracers,
        "reconstruct": 1 + tracers,
        "draw": 7 if survey else 5,
        "moments": 10,
        "maps": 13 if survey else 4,
    }
    fields["select"] = 11 * tracers if survey else 0  # its window is twice as fine as the mesh
    stored = fields.get(task.stage, 2 if task.member.get("keep") else 0) * cells * _number_bytes(config)
    disk = 5e3 + (2e6 if task.stage == "report" else 0) + stored
    return Cost(
        time * ranks * threads, (numbers + transient) * _number_bytes(config), disk, count, sent, messages
    )


def selecting_seconds(config: Config, ranks: int) -> float:
    """The time to find a survey's selection. A job that only reads the data must find it again."""
    each = _SELECTING + _SELECTING_CELL * math.prod(config.box.mesh) / ranks
    return len(config.tracers) * each if config.box.origin else 0.0


def catalogue_cost(config: Config, ranks: int, threads: int = 1, rows: Rows = NO_ROWS) -> Cost:
    """That of one more catalogue, for `apply`. It has `rows` to read, and the selection is the run's."""
    costs = []
    for own in [config, *([config_of_stage(config, "bao")] if config.bao_fit else [])]:
        count = min(evaluations(own, "reconstruct"), own.optimizer.max_evaluations)
        fit = Task("reconstruct", "reconstruct", 0, 0, "", "", None, {}, {})
        once = [_setting_up(own, fit, count), *([_multipoles(own)] if own.bao.pairs else [])]
        time = count * seconds(own, iteration_work(own), ranks, True, threads)
        time += seconds(own, once, ranks, False, threads) + _reading(rows) / ranks + _ESTIMATE
        memory = task_cost(own, fit, ranks, threads).bytes_per_rank
        costs.append(Cost(time * ranks * threads, memory, 0.0, count))
    return _in_turn(costs, disk_bytes=2e4)


def gather_cost(records: int, cores: int) -> Cost:
    """That of the table of `apply`, which one rank writes."""
    return Cost((_SERIAL_SECONDS["report"] + _RECORD * records) * cores, 0.0, 1e3 * records)


def ics_cost(config: Config, side: int, ranks: int) -> Cost:
    """That of initial conditions with `side` particles along each axis. Ranks hold whole planes."""
    held = math.ceil(side / ranks) * side**2
    return Cost(_STARTING * held * ranks, held * ICS_BYTES[config.run.precision], side**3 * ICS_STORED_BYTES)


def _evaluations_of(config: Config, task: Task) -> float:
    if task.stage == "draw" and config.sampling.method == "mclmc":
        return config.sampling.steps
    fits = task.stage in ("reconstruct", "mock", "small", "refine", "fisher", "trial", "resolution", "draw")
    if not fits or task.member.get("fit") is False:
        return 0
    return _samples_of(config, task) * min(evaluations(config, task.stage), config.optimizer.max_evaluations)


def _samples_of(config: Config, task: Task) -> int:
    """The galaxy samples that a task draws from its halos."""
    return max(config.halos.occupations, 1) if task.stage == "refine" else 1


def _in_turn(costs: Sequence[Cost], disk_bytes: float) -> Cost:
    """That of steps that follow each other in one task."""
    total = Cost(*map(sum, zip(*map(astuple, costs), strict=True)))
    return replace(total, bytes_per_rank=max(cost.bytes_per_rank for cost in costs), disk_bytes=disk_bytes)


def _reading(rows: Rows) -> float:
    return _GALAXY * rows.galaxies + _RANDOM * rows.randoms


def _multipoles(config: Config) -> Work:
    """On a cone they take 22 transforms. Binning each takes about as long as two more."""
    transforms = 22 if config.box.origin else 1
    return Work(config.box.mesh, 3 * transforms + 4, transforms)


def _setting_up(config: Config, task: Task, evaluations: float) -> Work:
    """Reading and observing; and for a fit, the stiffness of each of its phases, and its statistics."""
    phases = 0 if not evaluations else 1 if task.stage == "fisher" or _is_brief(config) else 3
    summaries = _summaries(config).transforms if evaluations and config.parameters.fit else 0
    transforms = 10 + 12 * phases + summaries
    return Work(config.box.mesh, transforms, transforms * 3 // 4, 2 * phases, math.prod(config.box.mesh))


def _summaries(config: Config) -> Work:
    """Their arithmetic takes about as long as their 16 transforms."""
    return Work(config.box.mesh, 32 * len(config.tracers), 12 * len(config.tracers))


def _awkwardness(mesh: Shape) -> float:
    return sum(_SEVEN if side % 7 == 0 else 1 for side in mesh) / 3


def _biased(config: Config) -> bool:
    return any(kind_of(name) == "bias" for name in (*config.parameters.values, *config.parameters.estimate))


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
