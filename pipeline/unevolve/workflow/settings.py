"""Each stage's settings: its only view of the config, whose hash is its fingerprint."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

from unevolve.config import Config
from unevolve.config.bao import BaoSection
from unevolve.config.calibration import small_box
from unevolve.config.data import DataSection
from unevolve.config.spectra import FiducialSection, TableKeys
from unevolve.config.statistics import cosmology_statistics
from unevolve.config.views import (
    FitSettings,
    Frame,
    FromFunction,
    FromHalos,
    FromModel,
    ModelDynamics,
    SceneSettings,
    Simulated,
    SourceSettings,
    Values,
    source_of,
)
from unevolve.estimator.settings import EstimatorSettings
from unevolve.store.mended import mended_stages
from unevolve.workflow.registry import STAGES
from unevolve.workflow.task import Task

#: Revisions of stages that touch only some runs: those with `cosmology.free`, and those with magnitudes.
_OF_COSMOLOGY = {"simulate": 2, "reconstruct": 2, "mock": 2, "small": 2, "refine": 2}
_OF_MAGNITUDES = {"select": 2, "ingest": 2}


def revisions_of(config: Config) -> dict[str, int]:
    """Those of the stages whose results have changed for this config since the first release."""
    revisions = {name: stage.revision for name, stage in STAGES.items() if stage.revision > 1}
    revisions |= _OF_MAGNITUDES if any(tracer.magnitude for tracer in config.tracers) else {}
    revisions |= _OF_COSMOLOGY if cosmology_statistics(config) else {}
    return revisions | {stage: revisions.get(stage, 1) + 1 for stage in mended_stages(config)}


def nature_of(config: Config) -> Simulated | FromHalos | FromFunction:
    """What makes simulated data and trials: the best mocks that there are."""
    return source_of(config, list(config.fidelities)[-1])


@dataclass(frozen=True)
class SimulateSettings:
    scene: SceneSettings
    source: Simulated | FromHalos
    seed: int
    values: Values

    @classmethod
    def of(cls, config: Config) -> SimulateSettings:
        source = nature_of(config)
        assert not isinstance(source, FromFunction)
        return cls(
            SceneSettings.of(config), source, config.truth.seed, tuple(config.truth.parameters.items())
        )


@dataclass(frozen=True)
class IngestSettings:
    scene: SceneSettings
    files: tuple[DataSection, ...]
    seed: int

    @classmethod
    def of(cls, config: Config) -> IngestSettings:
        files = tuple(replace(tracer, mocks=None) for tracer in config.tracers)
        return cls(SceneSettings.of(config), files, config.truth.seed)


@dataclass(frozen=True)
class TracersSettings:
    #: That of the mocks, which may be a calibration box's, and that of the data.
    scene: SceneSettings
    data: SceneSettings
    source: Simulated
    fiducial: FiducialSection
    #: Each fitted parameter's name, and its prior's mean and standard deviation.
    priors: tuple[tuple[str, float, float], ...]
    k_max: float

    @classmethod
    def of(cls, config: Config) -> TracersSettings:
        priors = tuple((name, *config.prior(name)) for name in config.parameters.fit)
        small = small_box(config)
        return cls(
            SceneSettings.of(small),
            SceneSettings.of(config),
            Simulated.of(small),
            config.fiducial,
            priors,
            config.bins.k_max,
        )


@dataclass(frozen=True)
class CalibrateSettings:
    frame: Frame
    dynamics: ModelDynamics
    source: Simulated
    fiducial: FiducialSection
    fit: tuple[str, ...]

    @classmethod
    def of(cls, config: Config) -> CalibrateSettings:
        return cls(
            Frame.of(config),
            ModelDynamics.of(config),
            Simulated.of(config),
            config.fiducial,
            config.parameters.fit,
        )


@dataclass(frozen=True)
class MockSettings:
    fit: FitSettings
    source: SourceSettings
    seed: int
    fixed: bool

    @classmethod
    def of(cls, config: Config, source: SourceSettings, seed: int) -> MockSettings:
        estimator = config.estimator
        source = FromModel() if estimator.mock_solver == "model" else source
        return cls(FitSettings.of(config), source, seed, estimator.mock_kind == "fixed")


@dataclass(frozen=True)
class MockFileSettings:
    fit: FitSettings
    files: tuple[DataSection, ...]
    seed: int
    #: The mock's linear field and that field's redshift, if they are given.
    linear: str | None
    linear_redshift: float | None

    @classmethod
    def of(cls, config: Config, number: int) -> MockFileSettings:
        estimator, files = config.estimator, tuple(tracer.of_mock(number) for tracer in config.tracers)
        linear = estimator.mock_linear[number] if estimator.mock_linear else None
        return cls(FitSettings.of(config), files, estimator.seed, linear, estimator.mock_linear_redshift)


@dataclass(frozen=True)
class RowSettings:
    mock: MockSettings
    #: The fraction by which a bin's power is raised.
    injection: float
    tolerance: float


@dataclass(frozen=True)
class TrialSettings:
    fit: FitSettings
    source: SourceSettings
    seed: int
    values: Values
    #: The table of the true power, if it is not that of [cosmology].
    power: str | None
    table: TableKeys
    #: Whether each trial has a cosmology and tracers of its own.
    vary: bool
    #: Where a trial makes its own estimate: the estimator's settings; and the mocks', if it moves them.
    estimator: EstimatorSettings | None
    mocks: MockSettings | None

    @classmethod
    def of(cls, config: Config) -> TrialSettings:
        section, source = config.validation, nature_of(config)
        if section.hod and isinstance(source, FromHalos):
            source = replace(source, hod=section.hod, occupations=0)
        table = TableKeys(**{key.name: getattr(section, key.name) for key in fields(TableKeys)})
        values = tuple(config.truth.parameters.items())
        unlike = section.vary or section.hod or config.halos.occupations or (values and config.measured)
        moves = unlike and FitSettings.of(config).moved and not config.mock_files
        return cls(
            FitSettings.of(config),
            source,
            config.truth.seed,
            values,
            section.truth_power,
            table,
            section.vary,
            EstimatorSettings.of(config) if moves or cosmology_statistics(config) else None,
            MockSettings.of(config, source_of(config), config.estimator.seed) if moves else None,
        )


@dataclass(frozen=True)
class DrawSettings:
    fit: FitSettings
    seed: int
    #: For the method "mocks", their source; and for "mclmc", the chain's length.
    source: SourceSettings | None
    steps: int | None

    @classmethod
    def of(cls, config: Config) -> DrawSettings:
        fit, sampling = FitSettings.of(config), config.sampling
        if sampling.method == "mocks":
            return cls(fit, sampling.seed, source_of(config), None)
        steps = sampling.steps if sampling.method == "mclmc" else None
        return cls(replace(fit, prior_k_min=0.0), sampling.seed, None, steps)


@dataclass(frozen=True)
class BaoSettings:
    frame: Frame
    bao: BaoSection
    covariance: str | None = field(metadata={"hashed_if_unset": False})


@dataclass(frozen=True)
class BaoBlockSettings:
    """The tasks of a run for the BAO, in order. The last one's fingerprint stands for them all."""

    fingerprint: str
    steps: tuple[Task, ...] = field(compare=False, repr=False)


@dataclass(frozen=True)
class MomentsSettings:
    frame: Frame
    method: str


@dataclass(frozen=True)
class ReportSettings:
    scene: SceneSettings
    bin_width: float
