"""Which named statistics a config measures. `unevolve.statistics` has their code."""

from collections.abc import Sequence

from unevolve.config.bao import METHODS
from unevolve.config.parameters import kind_of
from unevolve.config.plugins import plugin_reference
from unevolve.config.sections import Config
from unevolve.errors import InputError, suggest

KEY = "estimator.statistics"
FITTED_KEY = "estimator.fitted_mocks"
STATISTIC_GROUP = "unevolve.statistics"
#: Those that the key can name, in their usual order, each with what it needs of the config.
BUILT_IN = {
    "scores": "",
    "monopole": "",
    "skew_spectra": "",
    "quadrupole": "model.redshift_space = true",
    "hexadecapole": "model.redshift_space = true",
    "anisotropic_skew_spectrum": "model.redshift_space = true",
    "cross_spectra": "several tracers, and a noise_correlation in parameters.fit",
    "potential": "f_nl in cosmology.free",
    "map_skew_spectra": "",
    "map_anisotropic_skew_spectrum": "model.redshift_space = true",
    "map_quadrupole": "model.redshift_space = true",
}
#: These are measured of the MAP, and so need a fit of every mock.
_OF_MAP = "scores", "map_skew_spectra", "map_anisotropic_skew_spectrum", "map_quadrupole"
#: Satellites change this by more than the HOD samples' templates describe, so it makes σ8 scatter more than
#: its error says. Configs that fit every mock keep it, as they did when they were released.
_OF_SATELLITES = "anisotropic_skew_spectrum"
_RESERVED = *BUILT_IN, "tracer_summaries", *METHODS.values()


def shares_noise(fitted: Sequence[str], tracers: int) -> bool:
    return tracers > 1 and "noise_correlation" in map(kind_of, fitted)


def bandpower_statistics(config: Config) -> tuple[str, ...]:
    return ("scores", "tracer_summaries") if config.parameters.fit else ("scores",)


def cosmology_statistics(config: Config) -> tuple[str, ...]:
    """By default all that apply; but for matter, whose bias is known, the scores hold them all."""
    if not config.cosmology.free:
        return ()
    usable = _usable(config)
    if config.estimator.statistics:
        return config.estimator.statistics
    if config.estimator.fitted_mocks:
        return tuple(name for name in usable if name not in (*_OF_MAP, _OF_SATELLITES))
    return usable if config.parameters.fit or "potential" in usable else usable[:1]


def measured_statistics(config: Config) -> tuple[str, ...]:
    """All that each fit measures."""
    if config.bao.pairs:
        return tuple(METHODS.values())
    return *bandpower_statistics(config), *cosmology_statistics(config)


def block_name(name: str) -> str:
    """A plug-in's block is named after its class."""
    return name.rpartition(":")[2]


def plugin_of(name: str) -> str | None:
    """The user's code behind a value of the key, if it is not built in."""
    return None if name in _RESERVED else plugin_reference(name, STATISTIC_GROUP)


def check_statistics(config: Config) -> None:
    if (names := config.estimator.statistics) is None:
        return
    if not config.cosmology.free:
        raise InputError(f"{KEY} chooses what cosmology.free is estimated from: set that, or remove it")
    if not names:
        raise InputError(f"{KEY} is empty: name some, or remove the key to use all that apply")
    blocks = [block_name(name) for name in names]
    for name, block in zip(names, blocks, strict=True):
        if name not in BUILT_IN and not plugin_of(name):
            raise InputError(f"{KEY} holds the unknown name '{name}': {suggest(name, BUILT_IN)}")
        if name in BUILT_IN and name not in _usable(config):
            raise InputError(f"{KEY} holds {name}, which needs {BUILT_IN[name]}: change one of them")
        if name in _OF_MAP and config.estimator.fitted_mocks:
            raise InputError(f"{KEY} holds {name}, which needs a fit of every mock: remove {FITTED_KEY}")
        if name not in BUILT_IN and (block in _RESERVED or blocks.count(block) > 1):
            raise InputError(f"{KEY}: another statistic is also named {block}: rename the class")


def _usable(config: Config) -> tuple[str, ...]:
    met = {
        "": True,
        BUILT_IN["quadrupole"]: config.model.redshift_space,
        BUILT_IN["cross_spectra"]: shares_noise(config.parameters.fit, len(config.tracers)),
        BUILT_IN["potential"]: "f_nl" in config.cosmology.free,
    }
    return tuple(name for name, need in BUILT_IN.items() if met[need])
