"""The parts of a config that the physics reads, frozen and with every default resolved.

Stages are given these in place of the config, and their hash is the stage's fingerprint. So each holds only
what its readers use: a key that is left out cannot be read, and one that is put in renews checkpoints.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from unevolve.config.data import DataSection
from unevolve.config.fidelity import Fidelity, Shape
from unevolve.config.parameters import DILATIONS
from unevolve.config.plugins import code_version, observable_reference
from unevolve.config.sections import BinsSection, BoxSection, Config, OptimizerSection
from unevolve.config.spectra import CosmologySection
from unevolve.config.statistics import KEY, block_name, measured_statistics, plugin_of

#: Parameters by name, in a form that can be hashed.
Values = tuple[tuple[str, float], ...]


@dataclass(frozen=True, kw_only=True)
class Frame:
    """Where and when the data are, and the point in the space of parameters that the config gives."""

    box: BoxSection
    #: For a calibration box, the data's.
    within: BoxSection | None
    precision: str
    cosmology: CosmologySection
    redshift_space: bool
    #: The line of sight of a periodic box.
    axis: int
    tracers: tuple[str, ...]
    redshift_ranges: tuple[tuple[float, float] | None, ...]
    values: Values
    tracer_model: bool

    @classmethod
    def of(cls, config: Config) -> Frame:
        return cls(
            box=config.box,
            within=config.calibration.within,
            precision=config.run.precision,
            cosmology=config.cosmology,
            redshift_space=config.model.redshift_space,
            axis=config.model.axis,
            tracers=tuple(tracer.name for tracer in config.tracers),
            redshift_ranges=tuple(tracer.redshift_range for tracer in config.tracers),
            values=tuple(config.parameters.values.items()),
            tracer_model=config.tracer_model,
        )

    @property
    def varied(self) -> tuple[str, ...]:
        """The cosmological parameters whose derivatives are measured: the free ones, and the dilations."""
        return (*self.cosmology.free, *(DILATIONS if self.measures_distances else ()))

    @property
    def measures_distances(self) -> bool:
        """Whether mocks are listed at the fiducial's distances, which may be wrong (Alcock–Paczyński)."""
        return bool(self.cosmology.free and self.box.origin)

    @property
    def follows_potential(self) -> bool:
        """Whether every tracer is biased toward the primordial potential, as where f_NL is measured."""
        return "f_nl" in self.cosmology.free

    def spectrum_at(self, values: Mapping[str, float]) -> CosmologySection:
        """The cosmology of the linear spectrum, which follows only those `values` that are free."""
        moved = set(self.cosmology.free) & values.keys() & vars(self.cosmology).keys()
        return replace(self.cosmology, **{name: values[name] for name in moved})  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class SceneSettings:
    """How the tracers are observed."""

    frame: Frame
    smoothing: float
    tracers: tuple[DataSection, ...]
    #: The API promises an observable the whole config. For one from outside, `plugins` has its code's
    #: version, and the sections that describe the physics.
    for_observables: Config = field(compare=False, repr=False)
    plugins: tuple[str, ...]

    @classmethod
    def of(cls, config: Config) -> SceneSettings:
        tables = config.to_dict()
        plugins = [v for k, v in code_versions(config).items() if k.endswith(".observable")]
        plugins += [json.dumps(tables[name]) for name in ("model", "bins", "parameters") if plugins]
        as_read = bool(config.estimator.mock_function) or config.names("noise_amplitude")
        return cls(
            frame=Frame.of(config),
            smoothing=config.model.smoothing,
            tracers=tuple(tracer.for_mocks(as_read) for tracer in config.tracers),
            for_observables=config,
            plugins=tuple(plugins),
        )


def code_versions(config: Config) -> dict[str, str]:
    """What stands for each piece of the user's code in a fingerprint, by the key that names it."""
    named = {f"{t.section}.observable": observable_reference(t.observable) for t in config.tracers}
    named["estimator.mock_function"] = config.estimator.mock_function
    named |= {f"{KEY} ({block_name(name)})": plugin_of(name) for name in config.estimator.statistics or ()}
    return {key: code_version(name, key) for key, name in named.items() if name}


@dataclass(frozen=True)
class NBody:
    #: "pm" or "fastpm".
    solver: str
    start: float
    fidelity: Fidelity


@dataclass(frozen=True)
class ModelDynamics:
    kind: str
    assignment: str
    nbody: NBody | None

    @classmethod
    def of(cls, config: Config) -> ModelDynamics:
        model, mesh = config.model, config.box.mesh
        nbody = NBody("pm", config.truth.start, Fidelity(mesh, model.force_mesh or mesh, model.steps))
        return cls(model.dynamics, model.assignment, nbody if model.dynamics == "pm" else None)


@dataclass(frozen=True)
class Simulated:
    """Mocks from the bias expansion on the particles of a solver."""

    solver: NBody | ModelDynamics
    #: The lattice on which shot noise is drawn, so that a mock keeps it at any fidelity.
    sites: Shape | None = None

    @classmethod
    def of(cls, config: Config, fidelity: Fidelity | None = None) -> Simulated:
        """By default the cheap mocks."""
        if config.truth.solver == "model":
            return cls(ModelDynamics.of(config))
        solver = NBody(config.truth.solver, config.truth.start, fidelity or config.fidelities["cheap"])
        return cls(solver, config.particles)


@dataclass(frozen=True)
class FromHalos:
    solver: NBody
    scatter: float
    hod: tuple[float, ...] | None
    #: How many occupations each box is filled with in turn, in place of `hod`.
    occupations: int = 0


@dataclass(frozen=True)
class FromFunction:
    reference: str
    version: str
    particles: Shape


@dataclass(frozen=True)
class FromModel:
    """Mocks from the fit's own model, with its transfer function."""


SourceSettings = Simulated | FromHalos | FromFunction | FromModel


def source_of(config: Config, kind: str = "cheap") -> Simulated | FromHalos | FromFunction:
    """What makes universes like the data: the user's function, or the truth solver at a named fidelity."""
    if function := config.estimator.mock_function:
        return FromFunction(function, code_versions(config)["estimator.mock_function"], config.particles)
    if kind == "halo":
        solver = NBody(config.truth.solver, config.truth.start, config.fidelities[kind])
        return FromHalos(solver, config.halos.scatter, config.halos.hod, config.halos.occupations)
    return Simulated.of(config, config.fidelities[kind])


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """How a MAP is found, and what is measured of it."""

    scene: SceneSettings
    dynamics: ModelDynamics
    likelihood: str
    error_power: float
    #: Each tracer's.
    templates: tuple[tuple[str, ...], ...]
    prior_k_min: float
    bins: BinsSection
    optimizer: OptimizerSection
    estimate: tuple[str, ...]
    fit: tuple[str, ...]
    #: The parameters that an expansion point moves: those that are fitted, and then the cosmological ones.
    moved: tuple[str, ...]
    #: The statistics that are measured beside the scores, and the versions of those that are plug-ins.
    statistics: tuple[str, ...]
    plugins: tuple[str, ...]
    #: Whether they are measured once the templates have been taken out of the data.
    cleaned: bool

    @classmethod
    def of(cls, config: Config) -> FitSettings:
        model, free = config.model, config.cosmology.free
        statistics = measured_statistics(config)
        return cls(
            scene=SceneSettings.of(config),
            dynamics=ModelDynamics.of(config),
            likelihood=model.likelihood,
            error_power=model.error_power,
            templates=tuple(tracer.templates for tracer in config.tracers),
            prior_k_min=model.prior_k_min,
            bins=config.bins,
            # Only a row reads its tolerance, and has it among its own settings.
            optimizer=replace(config.optimizer, row_tolerance=OptimizerSection.row_tolerance),
            estimate=config.parameters.estimate,
            fit=config.parameters.fit,
            moved=(*config.parameters.fit, *free),
            statistics=tuple(name for name in statistics if name != "scores"),
            plugins=tuple(version for key, version in code_versions(config).items() if key.startswith(KEY)),
            cleaned=bool(free or config.box.origin),
        )

    @property
    def approximate(self) -> bool:
        """Whether χ² is a choice of weights, and not the distribution of the noise and the field."""
        return bool(self.error_power or self.prior_k_min) or self.likelihood == "poisson"
