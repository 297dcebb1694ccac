"""The whole config, and the sections that describe the analysis."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any

from unevolve.config.bao import BaoSection
from unevolve.config.blinding import BlindingSection
from unevolve.config.data import DataSection
from unevolve.config.fidelity import Fidelity, Shape, cheap_particles, finer_fidelities, halo_fidelity
from unevolve.config.keys import (
    TomlTable,
    as_table,
    choice,
    flag,
    integer,
    key,
    list_of,
    number,
    path,
    paths,
    per_axis,
    positive,
    text,
)
from unevolve.config.parameters import OF_NOISE, describe, kind_of
from unevolve.config.plugins import name_or_reference, reference
from unevolve.config.spectra import CosmologySection, FiducialSection, TableKeys

_SIDES = per_axis(integer(2, 16384))


@dataclass(frozen=True, kw_only=True)
class BoxSection:
    size: tuple[float, float, float] = key(MISSING, per_axis(number(1e-3, 1e6)))
    mesh: Shape = key(MISSING, _SIDES)
    #: Node (0, 0, 0) as seen from an observer. With it, the box holds a survey.
    origin: tuple[float, float, float] | None = key(None, per_axis(number(-1e6, 1e6)))
    #: In degrees: the RA and Dec of a survey's x axis, and a roll about it. `origin` is along those axes.
    rotation: tuple[float, float, float] | None = key(None, per_axis(number(-360, 360)))


@dataclass(frozen=True, kw_only=True)
class ModelSection:
    dynamics: str = key("2lpt", choice("linear", "zeldovich", "2lpt", "pm"))
    assignment: str = key("tsc", choice("tsc", "cic", "raw_tsc"))
    smoothing: float = key(6.0, number(0))
    likelihood: str = key("gaussian", choice("gaussian", "poisson"))
    error_power: float = key(0.0, number(0))
    prior_k_min: float = key(0.0, number(0))
    steps: int = key(5, integer(1, 1000))
    force_mesh: Shape | None = key(None, _SIDES)
    redshift_space: bool = key(False, flag)
    line_of_sight: str = key("z", choice("x", "y", "z"))

    @property
    def approximate(self) -> bool:
        """Whether χ² is a choice of weights, and not the distribution of the noise and the field."""
        return bool(self.error_power or self.prior_k_min) or self.likelihood == "poisson"

    @property
    def axis(self) -> int:
        return "xyz".index(self.line_of_sight)


@dataclass(frozen=True, kw_only=True)
class TruthSection:
    solver: str = key("pm", choice("pm", "fastpm", "model"))
    steps: int = key(10, integer(1, 1000))
    start: float = key(0.1, number(1e-3, 1))
    particles: Shape | None = key(None, _SIDES)
    force_mesh: Shape | None = key(None, _SIDES)
    converge: bool = key(False, flag)
    finest_particles: Shape | None = key(None, _SIDES)
    seed: int = key(1, integer(0))
    #: Where the simulated truth's parameters differ from the fiducial ones.
    parameters: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class BinsSection:
    width: float = key(0.02, positive())
    k_max: float = key(0.4, positive())


@dataclass(frozen=True, kw_only=True)
class EstimatorSection:
    mocks: int = key(16, integer(1, 100_000))
    mock_kind: str = key("gaussian", choice("gaussian", "fixed"))
    mock_solver: str = key("truth", choice("truth", "model"))
    seed: int = key(0, integer(0))
    response: str = key("injection", choice("injection", "diagonal", "cross_correlation"))
    injection: float = key(0.1, number(1e-3, 1))
    row_stride: int = key(1, integer(1))
    row_mocks: int = key(1, integer(1, 1000))
    window: str = key("deconvolved", choice("deconvolved", "minimum_variance", "decorrelated"))
    iterations: int = key(0, integer(0, 10))
    statistics: tuple[str, ...] | None = key(None, list_of(name_or_reference))
    #: For a cosmology: only so many mocks are fitted, for the bandpowers. By default all are.
    fitted_mocks: int | None = key(None, integer(8, 100_000))
    errors: str = key("conservative", choice("conservative", "calibrated"))
    #: The statistics of a suite, as `apply` writes them. Their scatter replaces the run's own covariance.
    covariance: str | None = key(None, path())
    mock_function: str | None = key(None, reference)
    row_solver: str = key("same", choice("same", "truth"))
    mock_linear: tuple[str, ...] | None = key(None, paths)
    mock_linear_redshift: float | None = key(None, number(0, 1000))


@dataclass(frozen=True, kw_only=True)
class CalibrationSection:
    size: float | None = key(None, number(1e-3, 1e6))
    mocks: int = key(16, integer(2, 100_000))
    #: In the small box's own config: the box that it stands for.
    within: BoxSection | None = None


@dataclass(frozen=True, kw_only=True)
class OptimizerSection:
    method: str = key("lbfgs", choice("lbfgs", "conjugate_gradient", "gauss_newton"))
    start: str = key("zero", choice("zero", "data", "standard"))
    tolerance: float = key(0.01, positive(1))
    row_tolerance: float = key(0.005, positive(1))
    max_evaluations: int = key(1000, integer(2))
    history: int = key(5, integer(1, 100))


@dataclass(frozen=True, kw_only=True)
class ParametersSection:
    estimate: tuple[str, ...] = key((), list_of(text))
    fit: tuple[str, ...] = key((), list_of(text))
    fix_bandpowers: bool = key(False, flag)
    #: Fiducial values, where they differ from the defaults.
    values: Mapping[str, float]
    #: The [priors] section: a mean and a standard deviation for each name.
    priors: Mapping[str, tuple[float, float]]


def _hod(value: Any, folder: Path) -> tuple[float, ...]:
    checks = number(9, 17), positive(2), number(0, 17), number(9, 18), number(0, 3)
    with suppress(ValueError, TypeError):
        return tuple(check(item, folder) for check, item in zip(checks, value, strict=True))
    raise ValueError("[log10 M_min, σ, log10 M_0, log10 M_1, α], such as [13.0, 0.4, 13.1, 14.0, 1.0]")


@dataclass(frozen=True, kw_only=True)
class HalosSection:
    particles: Shape | None = key(None, _SIDES)
    mocks: int = key(4, integer(0, 1000))
    occupations: int = key(0, integer(0, 1000))
    scatter: float = key(0.0, number(0, 1))
    hod: tuple[float, ...] | None = key(None, _hod)


@dataclass(frozen=True, kw_only=True)
class SamplingSection:
    count: int = key(0, integer(0, 100_000))
    only: bool = key(False, flag)
    method: str = key("mocks", choice("mocks", "optimisation", "mclmc"))
    steps: int = key(1500, integer(30))
    seed: int = key(0, integer(0))


@dataclass(frozen=True, kw_only=True)
class ValidationSection(TableKeys):
    trials: int = key(0, integer(0, 100_000))
    truth_power: str | None = key(None, path())
    resolution_pairs: int = key(2, integer(0, 1000))
    refinement: float = key(2.0, number(1, 8, above=True))
    hod: tuple[float, ...] | None = key(None, _hod)
    vary: bool = key(False, flag)


@dataclass(frozen=True, kw_only=True)
class RunSection:
    engine: str = key("auto", choice("auto", "slab", "pmesh"))
    #: On the pmesh engine: unevolve's own transforms and painting, or PFFT's and pmesh's.
    kernels: str = key("tuned", choice("tuned", "pmesh"))
    precision: str = key("single", choice("single", "double"))
    ranks_per_task: int | None = key(None, integer(1))
    checkpoint_minutes: float = key(15.0, positive())


@dataclass(frozen=True, kw_only=True)
class Config:
    box: BoxSection
    cosmology: CosmologySection
    fiducial: FiducialSection
    model: ModelSection
    truth: TruthSection
    #: [data] alone, or every [tracers.NAME].
    tracers: tuple[DataSection, ...]
    halos: HalosSection
    bins: BinsSection
    estimator: EstimatorSection
    calibration: CalibrationSection
    optimizer: OptimizerSection
    parameters: ParametersSection
    validation: ValidationSection
    sampling: SamplingSection
    bao: BaoSection
    #: For a cosmology: the sections of a second fit, for the BAO, as far as they are not those above.
    bao_fit: Mapping[str, TomlTable]
    blinding: BlindingSection
    run: RunSection

    @property
    def measured(self) -> bool:
        """Whether the data come from files rather than from a simulated truth."""
        return self.tracers[0].measured

    @property
    def particles(self) -> Shape:
        """The truth solver's particles along each axis."""
        if self.truth.converge and not self.truth.particles:
            return cheap_particles(self.box.size, self.box.mesh, self.bins.k_max)
        return self.truth.particles or self.box.mesh

    @property
    def force_mesh(self) -> Shape:
        x, y, z = self.particles
        return self.truth.force_mesh or (2 * x, 2 * y, 2 * z)

    @property
    def fidelities(self) -> dict[str, Fidelity]:
        """The truth solver's resolutions by name: "cheap"; then "fine" and "finest", or "halo"."""
        cheap = Fidelity(self.particles, self.force_mesh, self.truth.steps)
        if self.halos.particles:
            return {"cheap": cheap, "halo": halo_fidelity(self.halos.particles, self.truth.steps)}
        if not self.truth.converge:
            return {"cheap": cheap}
        fine, finest = finer_fidelities(cheap, self.box.size, self.bins.k_max, self.truth.finest_particles)
        return {"cheap": cheap, "fine": fine, "finest": finest}

    @property
    def best_fidelity(self) -> Fidelity:
        """That of simulated data and of trials, which stand for nature."""
        return list(self.fidelities.values())[-1]

    @property
    def tracer_model(self) -> bool:
        """Whether the mocks have band-limited bias fields, and shot noise that follows the tracer."""
        return self.model.likelihood == "poisson" or bool(self.parameters.fit) or self.names(*OF_NOISE)

    def names(self, *kinds: str) -> bool:
        """Whether a parameter of one of these kinds is given a value, estimated or fitted."""
        named = [*self.parameters.values, *self.truth.parameters, *self.injected_parameters]
        return any(kind_of(name) in kinds for name in named)

    @property
    def amplitude_is_free(self) -> bool:
        """Whether every tracer's linear bias is fitted without a prior, so that none fixes the amplitude."""
        free = set(self.parameters.fit) - self.parameters.priors.keys()
        given = self.parameters.values
        return all(
            f"{t.name}.bias" in free or ("bias" in free and f"{t.name}.bias" not in given)
            for t in self.tracers
        )

    @property
    def injected_parameters(self) -> tuple[str, ...]:
        return *self.parameters.estimate, *self.parameters.fit

    @property
    def inferred(self) -> tuple[str, ...]:
        """Every parameter that is estimated or fitted, by whichever key."""
        return *self.injected_parameters, *self.cosmology.free

    def uses(self, name: str) -> bool:
        """Whether a parameter is ever other than its default: in the fiducial, the truth or an estimate."""
        own = getattr(self.cosmology, name, None) != getattr(CosmologySection, name, None)
        return own or self.names(name) or name in self.inferred

    @property
    def cosmological_priors(self) -> dict[str, tuple[float, float]]:
        return {name: prior for name, prior in self.parameters.priors.items() if name in self.cosmology.free}

    @property
    def moves_expansion_point(self) -> bool:
        """Whether the mocks are made at a first estimate from the data, and not at the fiducial."""
        return bool(self.cosmology.free or self.calibration.size)

    def prior(self, name: str) -> tuple[float, float]:
        """The mean and standard deviation of a parameter that is fitted."""
        return self.parameters.priors.get(name) or describe(name).prior or (0.0, math.inf)

    @property
    def mock_files(self) -> int:
        """How many mocks the user gives as files."""
        return len(self.tracers[0].mocks or ())

    @property
    def ensemble(self) -> tuple[str, int]:
        """The key that counts the mocks from which the covariance comes, and its value."""
        if self.calibration.size:
            return "calibration.mocks", self.calibration.mocks
        return "estimator.mocks", self.mock_files or self.estimator.mocks

    @property
    def user_mocks(self) -> bool:
        return bool(self.mock_files or self.estimator.mock_function)

    def to_dict(self) -> TomlTable:
        """Plain values, with absolute paths, from which `config_from_dict` rebuilds this config."""
        nested = "tracers", "bao_fit"
        tables = {name: as_table(section) for name, section in vars(self).items() if name not in nested}
        if self.bao_fit:
            tables["bao_fit"] = {name: dict(table) for name, table in self.bao_fit.items()}
        tables["truth"]["parameters"] = dict(self.truth.parameters)
        tables["parameters"].update(self.parameters.values)
        if self.parameters.priors:
            tables["priors"] = {name: list(prior) for name, prior in self.parameters.priors.items()}
        if self.tracers[0].name:
            tables["tracers"] = {tracer.name: as_table(tracer) for tracer in self.tracers}
        else:
            tables["data"] = as_table(self.tracers[0])
        return tables
