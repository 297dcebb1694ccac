"""A model of what tasks cost in time, traffic, memory and disk. Needs neither MPI nor compiled code.

benchmarks/speed/against_plan.py compares the model with any run.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.fidelity import Fidelity
from unevolve.workflow.machine import number_bytes, patch_cells, seconds, traffic
from unevolve.workflow.registry import STAGES, config_of_stage
from unevolve.workflow.task import Task
from unevolve.workflow.work import (
    Work,
    evaluations,
    iteration_work,
    multipoles_work,
    painting_work,
    setup_work,
    summaries_work,
    truth_work,
)

#: Python's own seconds in a task.
_TASK = 0.05
#: Those of CAMB, and of drawing the figures.
_SERIAL_SECONDS = {"calibrate": 1.0, "maps": 8.0, "report": 5.0}
#: Seconds for the estimate from one more catalogue, and to check and read what is stored of it.
_ESTIMATE, _RECORD = 0.3, 0.01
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
        (1.0, 1.0, [setup_work(config, task, count)], False),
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
            parts.append((paintings, 1.0, [summaries_work(config)], False))
        elif task.member.get("fit") is False:
            parts.append((_samples_of(config, task), 1.0, [summaries_work(config)], False))
    if config.bao.pairs and (count or task.stage == "window"):
        # The galaxies' multipoles and the MAP's, and those after two standard reconstructions.
        parts.append((4 if count else 1, 1.0, [multipoles_work(config)], False))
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
    stored = fields.get(task.stage, 2 if task.member.get("keep") else 0) * cells * number_bytes(config)
    disk = 5e3 + (2e6 if task.stage == "report" else 0) + stored
    return Cost(
        time * ranks * threads, (numbers + transient) * number_bytes(config), disk, count, sent, messages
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
        once = [setup_work(own, fit, count), *([multipoles_work(own)] if own.bao.pairs else [])]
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


def _fit_numbers(config: Config, ranks: int) -> float:
    per_cell = {"linear": 10, "zeldovich": 16, "2lpt": 24, "pm": 54}[config.model.dynamics]
    per_cell += 2 * config.optimizer.history if config.optimizer.method == "lbfgs" else 4
    return per_cell * math.prod(config.box.mesh) / ranks + 2 * patch_cells(config, config.box.mesh, ranks)


def truth_bytes(config: Config, fidelity: Fidelity) -> float:
    """The memory of one N-body run, on all its ranks together."""
    return _truth_numbers(config, fidelity, 1) * number_bytes(config)


def _truth_numbers(config: Config, fidelity: Fidelity, ranks: int) -> float:
    if config.truth.solver == "model":
        return 0.0
    lattice, forces = fidelity.particles, fidelity.force_mesh
    per_particle = 50 if config.truth.solver == "fastpm" else 16
    return (per_particle * math.prod(lattice) + 3 * math.prod(forces)) / ranks + patch_cells(
        config, forces, ranks
    )
