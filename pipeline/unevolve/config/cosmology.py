"""Checks that the keys for estimating the cosmology go together."""

from unevolve.config.parameters import kind_of
from unevolve.config.sections import Config
from unevolve.errors import InputError

#: Parameters that act through the spectrum alone, and so only where that follows them.
_OF_SPECTRUM = {"sigma8", "h", "n_s", "omega_b", "w0", "wa", "m_nu"}
#: The statistics number about 50, and their covariance and slopes are each measured in halves.
FEWEST_MOCKS, FEWEST_ROW_MOCKS = 32, 4


def check_cosmology(config: Config) -> None:
    free, parameters = config.cosmology.free, config.parameters
    for name in (_OF_SPECTRUM | set(free)) & {*parameters.values, *parameters.estimate} - {"growth_rate"}:
        raise InputError(f"{name} is set under [cosmology] and estimated by cosmology.free: move it there")
    for name in _OF_SPECTRUM & config.truth.parameters.keys() - set(free):
        raise InputError(f"truth.parameters.{name} acts only if it is estimated: add it to cosmology.free")
    if not free:
        return
    fitted = set(map(kind_of, parameters.fit))
    needs = {
        "calibration.size, and so an evenly observed periodic box": config.calibration.size,
        f"calibration.mocks of {FEWEST_MOCKS} or more": config.calibration.mocks >= FEWEST_MOCKS,
        f"estimator.row_mocks of {FEWEST_ROW_MOCKS} or more": config.estimator.row_mocks >= FEWEST_ROW_MOCKS,
        "estimator.row_stride = 1": config.estimator.row_stride == 1,
        'cosmology.power = "camb", so that the spectrum can follow': config.cosmology.power == "camb",
        "an empty parameters.estimate": not parameters.estimate,
        "the built-in mocks, without [halos]": not (config.user_mocks or config.halos.particles),
        "model.redshift_space = true for growth_rate": config.model.redshift_space
        or "growth_rate" not in free,
        "the linear bias in parameters.fit": not fitted or "bias" in fitted,
    }
    for need in [need for need, met in needs.items() if not met]:
        raise InputError(f"cosmology.free needs {need}: `unevolve init --for cosmology` writes such a config")
