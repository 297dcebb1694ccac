"""Checks that the keys for estimating the cosmology go together."""

from unevolve.config.parameters import kind_of
from unevolve.config.sections import BoxSection, Config
from unevolve.errors import InputError

#: Parameters that act through the spectrum alone, and so only where that follows them.
_OF_SPECTRUM = {"sigma8", "h", "n_s", "omega_b", "w0", "wa", "m_nu"}
#: These may be free, and start from their values under [parameters].
_OF_PARAMETERS = {"growth_rate", "f_nl"}
#: The statistics number about 50, and their covariance and slopes are each measured in halves.
FEWEST_MOCKS, FEWEST_ROW_MOCKS = 32, 4
#: In a survey: D_H and D_M at its redshift, over those of the universe's own cosmology.
DILATIONS = ("alpha_parallel", "alpha_perpendicular")


def varied(free: tuple[str, ...], box: BoxSection) -> tuple[str, ...]:
    """The parameters whose slopes are measured for `cosmology.free`."""
    return (*free, *DILATIONS) if free and box.origin else free


def check_cosmology(config: Config) -> None:
    free, parameters = config.cosmology.free, config.parameters
    for name in (_OF_SPECTRUM | set(free)) & {*parameters.values, *parameters.estimate} - _OF_PARAMETERS:
        raise InputError(f"{name} is set under [cosmology] and estimated by cosmology.free: move it there")
    # A survey's distances and growth are measured whatever the dark energy is.
    allowed = {*free, "w0", "wa"} if free and config.box.origin else set(free)
    for name in _OF_SPECTRUM & config.truth.parameters.keys() - allowed:
        raise InputError(f"truth.parameters.{name} acts only if it is estimated: add it to cosmology.free")
    for name in set(DILATIONS) & {*parameters.values, *parameters.estimate, *parameters.priors}:
        raise InputError(f"{name} cannot be set or estimated: cosmology.free gives it for any survey")
    for name in set(DILATIONS) & config.truth.parameters.keys() - set(varied(free, config.box)):
        raise InputError(f"truth.parameters.{name} acts only in a survey with cosmology.free: remove it")
    if not free:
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
        "the built-in mocks": not config.user_mocks,
        "halos.occupations, or halos.mocks = 0": config.halos.occupations
        or not (config.halos.particles and config.halos.mocks),
        "model.redshift_space = true for growth_rate": config.model.redshift_space
        or "growth_rate" not in free,
        "the linear bias in parameters.fit": not fitted or "bias" in fitted,
    }
    for need in [need for need, met in needs.items() if not met]:
        raise InputError(f"cosmology.free needs {need}: `unevolve init --for cosmology` writes such a config")
