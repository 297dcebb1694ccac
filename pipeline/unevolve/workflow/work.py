"""The transforms, paints and evaluations that each kind of work takes. The counts follow the code."""

import math
from typing import NamedTuple

from unevolve.config import Config
from unevolve.config.fidelity import Fidelity
from unevolve.config.parameters import kind_of
from unevolve.mesh.box import Shape
from unevolve.workflow.task import Task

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


def multipoles_work(config: Config) -> Work:
    """On a cone they take 22 transforms. Binning each takes about as long as two more."""
    transforms = 22 if config.box.origin else 1
    return Work(config.box.mesh, 3 * transforms + 4, transforms)


def setup_work(config: Config, task: Task, evaluations: float) -> Work:
    """Reading and observing; and for a fit, the stiffness of each of its phases, and its statistics."""
    phases = 0 if not evaluations else 1 if task.stage == "fisher" or _is_brief(config) else 3
    summaries = summaries_work(config).transforms if evaluations and config.parameters.fit else 0
    transforms = 10 + 12 * phases + summaries
    return Work(config.box.mesh, transforms, transforms * 3 // 4, 2 * phases, math.prod(config.box.mesh))


def summaries_work(config: Config) -> Work:
    """Their arithmetic takes about as long as their 16 transforms."""
    return Work(config.box.mesh, 32 * len(config.tracers), 12 * len(config.tracers))


def _biased(config: Config) -> bool:
    return any(kind_of(name) == "bias" for name in (*config.parameters.values, *config.parameters.estimate))


def _times(config: Config, steps: int) -> list[float]:
    return [config.truth.start + (1 - config.truth.start) * step / steps for step in range(steps)]


def _uneven(config: Config) -> int:
    """The number of tracers whose noise is weighted cell by cell."""
    return sum(
        bool(t.mask or t.randoms or t.selection or isinstance(t.noise_variance, str)) for t in config.tracers
    )
