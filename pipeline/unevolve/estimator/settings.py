"""All that the stages `assemble` and `coverage` may know of the config."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.data import DataSection
from unevolve.config.fidelity import Fidelity
from unevolve.config.parameters import kind_of
from unevolve.config.sections import BinsSection, BoxSection
from unevolve.config.statistics import block_name, cosmology_statistics
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.linear import Constraint

#: What sets the level of the bandpowers, given that a higher bias looks like more power.
FixedBy = Literal["fiducial", "prior", "estimate", "bias", "sigma8"]


@dataclass(frozen=True)
class Prior:
    """A Gaussian prior on the parameter `name`."""

    name: str
    mean: float
    deviation: float


def constraints(priors: Sequence[Prior], centres: Mapping[str, float] | None = None) -> dict[str, Constraint]:
    """Each prior by name, about its own mean or the one in `centres`."""
    return {p.name: Constraint({p.name: 1}, (centres or {}).get(p.name, p.mean), p.deviation) for p in priors}


@dataclass(frozen=True)
class TracerSettings:
    """What a result, and the remedies in its warnings, say of one tracer."""

    #: Empty for [data].
    name: str
    section: str
    templates: tuple[str, ...]
    #: The key that gives its footprint, if one does.
    footprint: str | None
    sparse: bool
    noiseless: bool

    @classmethod
    def of(cls, tracer: DataSection) -> TracerSettings:
        footprint = next((word for word in ("mask", "randoms", "selection") if getattr(tracer, word)), None)
        noiseless = tracer.noise_power == 0
        return cls(tracer.name, tracer.section, tracer.templates, footprint, tracer.sparse, noiseless)


@dataclass(frozen=True)
class EstimatorSettings:
    response: str
    window: str
    fix_bandpowers: bool
    #: Those of `parameters.estimate` that have one; and every name of `parameters.fit`, in its order.
    priors: tuple[Prior, ...]
    fitted: tuple[Prior, ...]
    #: The parameters that the config gives.
    values: tuple[tuple[str, float], ...]
    amplitude_fixed_by: FixedBy
    #: The names of `cosmology.free`, and the priors that some may have.
    free: tuple[str, ...]
    free_priors: tuple[Prior, ...]
    #: The blocks that they are estimated from.
    statistics: tuple[str, ...]

    #: Who makes the mocks, and whether their amplitudes are random.
    mock_source: Literal["truth", "model", "function", "files"]
    gaussian_mocks: bool
    #: With a calibration box: that box, and the data's volume over its own.
    small_box: tuple[BoxSection, float] | None
    fidelities: tuple[tuple[str, Fidelity], ...]
    #: Whether the mocks are left at one particle a cell, or made by the model, and the data are not.
    coarse_mocks: bool
    mocks_lack_dynamics: bool

    #: The fit's χ². It is approximate if it is a choice of weights.
    likelihood: str
    error_power: bool
    approximate: bool
    #: Whether the fit is a Wiener filter of data that are linear too.
    wiener: bool
    redshift_space: bool

    tracers: tuple[TracerSettings, ...]
    bins: BinsSection
    #: The box, if it holds a survey.
    survey: BoxSection | None
    cosmology: Cosmology
    #: Whether its power is a table's, and not CAMB's.
    tabulated: bool
    redshift: float
    #: Whether `estimator.errors` is "calibrated", and whether some mocks have no fit. None stands for no.
    calibrated: bool | None = field(default=None, metadata={"hashed_if_unset": False})
    partly_fitted: bool | None = field(default=None, metadata={"hashed_if_unset": False})
    #: The file of a suite's statistics. Only the last step reads it, so no mock is made again for it.
    covariance: str | None = field(default=None, metadata={"hashed_if_unset": False})

    @classmethod
    def of(cls, config: Config, final: bool = True) -> EstimatorSettings:
        """A round that is not `final` only gives the next fiducial, which no window changes."""
        estimator, parameters, model, truth = config.estimator, config.parameters, config.model, config.truth
        source: Literal["truth", "model"] = "model" if estimator.mock_solver == "model" else "truth"
        nbody = truth.solver != "model" and source == "truth" and not config.user_mocks
        small = small_box(config)
        return cls(
            response=estimator.response,
            window=estimator.window if final else "deconvolved",
            fix_bandpowers=parameters.fix_bandpowers,
            priors=tuple(Prior(n, *own) for n, own in parameters.priors.items() if n in parameters.estimate),
            fitted=tuple(Prior(name, *config.prior(name)) for name in parameters.fit),
            values=tuple(parameters.values.items()),
            free=config.cosmology.free,
            free_priors=tuple(Prior(n, *own) for n, own in config.cosmological_priors.items()),
            statistics=tuple(map(block_name, cosmology_statistics(config))),
            amplitude_fixed_by=_amplitude_fixed_by(config),
            mock_source="files" if config.mock_files else "function" if estimator.mock_function else source,
            gaussian_mocks=estimator.mock_kind == "gaussian",
            small_box=None
            if small is config
            else (small.box, math.prod(config.box.size) / math.prod(small.box.size)),
            fidelities=tuple(small.fidelities.items()) if truth.converge else (),
            coarse_mocks=config.measured and nbody and not (truth.particles or truth.converge),
            mocks_lack_dynamics=source == "model" and (config.measured or truth.solver != "model"),
            likelihood=model.likelihood,
            error_power=bool(model.error_power),
            approximate=model.approximate,
            wiener=model.dynamics == "linear" and truth.solver == "model" and not model.approximate,
            redshift_space=model.redshift_space,
            tracers=tuple(map(TracerSettings.of, config.tracers)),
            bins=config.bins,
            survey=config.box if config.box.origin else None,
            cosmology=Cosmology.of(config.cosmology),
            tabulated=config.cosmology.power != "camb",
            redshift=config.cosmology.redshift,
            calibrated=estimator.errors == "calibrated" or None,
            partly_fitted=bool(estimator.fitted_mocks) or None,
            covariance=estimator.covariance if final else None,
        )

    @property
    def volume_ratio(self) -> float:
        """The data's volume over that of the mocks which the covariance comes from."""
        return self.small_box[1] if self.small_box else 1.0

    @property
    def user_mocks(self) -> bool:
        return self.mock_source in ("function", "files")


@dataclass(frozen=True)
class CoverageSettings:
    #: How many times finer than the mocks their resolution pairs are.
    refinement: float
    cosmology: Cosmology

    @classmethod
    def of(cls, config: Config) -> CoverageSettings:
        return cls(config.validation.refinement, Cosmology.of(config.cosmology))


def _amplitude_fixed_by(config: Config) -> FixedBy:
    if config.amplitude_is_free:
        return "fiducial"
    biases = {name for name in config.injected_parameters if kind_of(name) == "bias"}
    if biases & config.parameters.priors.keys():
        return "prior"
    return "estimate" if biases & set(config.parameters.estimate) else "bias"
