"""Checks that the keys of the cosmology, and for estimating it, go together."""

from unevolve.config.calibration import small_box
from unevolve.config.keys import TomlTable, require
from unevolve.config.parameters import DILATIONS, EARLIEST_W, kind_of
from unevolve.config.sections import Config
from unevolve.config.spectra import NEUTRINO_MASS, CosmologySection
from unevolve.config.views import Frame
from unevolve.errors import InputError, suggest

#: Parameters that act through the spectrum alone, and so only where that follows them.
_OF_SPECTRUM = {"sigma8", "h", "n_s", "omega_b", "w0", "wa", "m_nu"}
#: These may be free, and start from their values under [parameters].
_OF_PARAMETERS = {"growth_rate", "f_nl"}
#: The statistics number about 50, and their covariance and slopes are each measured in halves.
FEWEST_MOCKS, FEWEST_ROW_MOCKS = 32, 4
_BEYOND_LAMBDA = ("w0", "wa", "m_nu")
BAO_FIT_SECTIONS = "box", "model", "truth", "data", "parameters", "priors", "optimizer", "bins", "bao"
_REMEDY = "`unevolve init --for cosmology` writes such a config"


def check_cosmology(config: Config) -> None:
    _check_estimate(config)
    _check_background(config)


def check_bao_fit(config: Config, tables: TomlTable) -> None:
    """`tables` are those of [bao_fit]."""
    for name in tables.keys() - set(BAO_FIT_SECTIONS):
        raise InputError(f"[bao_fit] has no section {name}: {suggest(name, BAO_FIT_SECTIONS)}")
    needs = {
        "cosmology.free": config.cosmology.free,
        "one sample of measured galaxies, under [data]": config.measured and not config.tracers[0].name,
        "bao_fit.bao.pairs of 1 or more": tables.get("bao", {}).get("pairs"),
    }
    require("[bao_fit]", needs, f"{_REMEDY}; or remove [bao_fit]")


def _check_estimate(config: Config) -> None:
    free, parameters, frame = config.cosmology.free, config.parameters, Frame.of(config)
    for name in (_OF_SPECTRUM | set(free)) & {*parameters.values, *parameters.estimate} - _OF_PARAMETERS:
        raise InputError(f"{name} is set under [cosmology] and estimated by cosmology.free: move it there")
    # A survey's distances and growth are measured whatever the dark energy is.
    allowed = {*free, "w0", "wa"} if frame.measures_distances else set(free)
    for name in _OF_SPECTRUM & config.truth.parameters.keys() - allowed:
        raise InputError(f"truth.parameters.{name} acts only if it is estimated: add it to cosmology.free")
    for name in set(DILATIONS) & {*parameters.values, *parameters.estimate, *parameters.priors}:
        raise InputError(f"{name} cannot be set or estimated: cosmology.free gives it for any survey")
    for name in set(DILATIONS) & config.truth.parameters.keys() - set(frame.varied):
        raise InputError(f"truth.parameters.{name} acts only in a survey with cosmology.free: remove it")
    if not free:
        if config.estimator.fitted_mocks:
            raise InputError("estimator.fitted_mocks acts only with cosmology.free: remove it")
        if (size := config.calibration.size) and small_box(config).box.mesh == config.box.mesh:
            raise InputError(
                f"calibration.size = {size:g} is no smaller than box.size: lower it, or remove it"
            )
        return
    fitted = set(map(kind_of, parameters.fit))
    needs = {
        f"{config.ensemble[0]} of {FEWEST_MOCKS} or more": config.ensemble[1] >= FEWEST_MOCKS,
        f"estimator.row_mocks of {FEWEST_ROW_MOCKS} or more": config.estimator.row_mocks >= FEWEST_ROW_MOCKS,
        "estimator.row_stride = 1": config.estimator.row_stride == 1,
        'estimator.response = "injection"': config.estimator.response == "injection",
        'estimator.mock_kind = "gaussian"': config.estimator.mock_kind == "gaussian",
        "estimator.iterations = 0, as it iterates by itself": not config.estimator.iterations,
        'cosmology.power = "camb", so that the spectrum can follow': config.cosmology.power == "camb",
        "an empty parameters.estimate": not parameters.estimate,
        "the estimator, which sampling.only leaves out": not config.sampling.only,
        "the built-in mocks": not config.user_mocks,
        "halos.occupations, or halos.mocks = 0": config.halos.occupations
        or not (config.halos.particles and config.halos.mocks),
        "model.redshift_space = true for growth_rate": config.model.redshift_space
        or "growth_rate" not in free,
        "the linear bias in parameters.fit": not fitted or "bias" in fitted,
    }
    require("cosmology.free", needs, _REMEDY)


def _check_background(config: Config) -> None:
    section = config.cosmology
    start = {name: getattr(section, name) for name in _BEYOND_LAMBDA}
    truth = {name: config.truth.parameters.get(name, value) for name, value in start.items()}
    for where, values in (("cosmology", start), ("truth.parameters", truth)):
        if values["w0"] + values["wa"] >= 0:
            raise InputError(
                f"{where}.w0 + wa = {values['w0'] + values['wa']:g} leaves no era in which matter rules: "
                "make it negative"
            )
    if {"w0", "wa"} & set(section.free) and section.w0 + section.wa > EARLIEST_W:
        raise InputError(
            f"an estimate of w0 or wa cannot start above w0 + wa = {EARLIEST_W}: lower one of them"
        )
    if section.m_nu and section.omega_b + section.m_nu / (NEUTRINO_MASS * section.h**2) >= section.omega_m:
        raise InputError(
            "cosmology.omega_m includes the baryons and the neutrinos, and they leave no dark matter: lower "
            "m_nu, which is in eV"
        )
    for name in _BEYOND_LAMBDA:
        used = name in section.free or {start[name], truth[name]} != {getattr(CosmologySection, name)}
        if used and config.truth.solver == "fastpm":
            raise InputError(
                f'the fastpm package knows only matter and Λ, and not {name}: set truth.solver = "pm"'
            )
