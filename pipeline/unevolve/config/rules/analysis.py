"""Checks of the bins, the estimated parameters, the blinding and the maps."""

from unevolve.config.blinding import BlindingSection
from unevolve.config.sections import Config
from unevolve.errors import InputError, suggest

MAX_BINS = 2000


def check_analysis(config: Config, known: list[str]) -> None:
    _check_numbers(config)
    _check_parameters(config, known)
    _check_blinding(config)
    _check_maps(config)


def _check_numbers(config: Config) -> None:
    bins, estimator = config.bins, config.estimator
    if not 1 - 1e-9 <= bins.k_max / bins.width <= MAX_BINS:
        raise InputError(
            f"bins.k_max / bins.width = {bins.k_max / bins.width:.3g}: "
            f"choose them to give 1 to {MAX_BINS} bins"
        )
    for tracer in config.tracers:
        if tracer.noise_power == 0 and not config.model.error_power and config.model.likelihood != "poisson":
            raise InputError(
                f"{tracer.section}.noise_power = 0 leaves the likelihood without a weight: set "
                "model.error_power to the power that the model may miss, as `unevolve init --from` does"
            )
    if config.cosmology.omega_b >= config.cosmology.omega_m:
        raise InputError("cosmology.omega_b must be below cosmology.omega_m, which includes the baryons")
    key, mocks = ("estimator.mocks", estimator.mocks) if config.mock_files else config.ensemble
    if estimator.covariance and (config.sampling.only or not config.measured):
        raise InputError(
            "estimator.covariance is for the errors of an estimate from measured data, and this config has "
            "none: remove it"
        )
    if estimator.row_mocks > mocks:
        raise InputError(
            f"estimator.row_mocks exceeds {key}: the derivatives are measured on those mocks, so raise {key}"
        )
    integrates = config.truth.solver != "model" or config.model.dynamics == "pm"
    if integrates and config.truth.start * (1 + config.cosmology.redshift) >= 1:
        raise InputError(
            f"truth.start = {config.truth.start} is not before cosmology.redshift = "
            f"{config.cosmology.redshift}: set it below {1 / (1 + config.cosmology.redshift):.3g}"
        )


def _check_parameters(config: Config, known: list[str]) -> None:
    estimate = config.parameters.estimate
    for name in estimate:
        if name not in known:
            raise InputError(f"parameters.estimate holds the unknown name '{name}': {suggest(name, known)}")
    if config.parameters.fix_bandpowers and not estimate:
        raise InputError("parameters.fix_bandpowers leaves nothing to estimate: fill in parameters.estimate")
    if "growth_rate" in estimate and not config.model.redshift_space:
        raise InputError("growth_rate acts only in redshift space: set model.redshift_space = true")
    if estimate and config.estimator.mock_kind == "fixed":
        raise InputError(
            'the errors of parameters need mocks with cosmic variance: set estimator.mock_kind = "gaussian"'
        )
    if estimate and config.ensemble[1] < len(estimate) + 3 and not config.mock_files:
        raise InputError(
            f"the errors of parameters come from mocks: set {config.ensemble[0]} >= {len(estimate) + 3}"
        )
    if estimate and config.estimator.response != "injection":
        raise InputError('parameters need their measured response: set estimator.response = "injection"')
    if estimate and config.estimator.row_stride > 1:
        raise InputError("parameters need the response to every bin: set estimator.row_stride = 1")


def _check_blinding(config: Config) -> None:
    if not config.blinding.secret and config.blinding != BlindingSection():
        raise InputError("blinding.secret is missing: give the path of a file with a phrase of your own")
    if config.blinding.secret and config.sampling.only:
        raise InputError("sampling.only makes maps, which blinding.secret cannot hide: keep one")
    follows_data = config.moves_expansion_point or config.estimator.iterations
    if config.blinding.secret and config.validation.trials and follows_data:
        raise InputError(
            "validation mocks are drawn at this run's own estimate, which blinding.secret is to hide: "
            "validate after `unevolve unblind`, or on a mock in the place of the data"
        )


def _check_maps(config: Config) -> None:
    if not config.sampling.only:
        return
    if not config.sampling.count:
        raise InputError("sampling.only leaves nothing to do: set sampling.count, or remove it")
    of_estimates = {
        "validation.trials": config.validation.trials,
        "estimator.iterations": config.estimator.iterations,
        "parameters.estimate": config.parameters.estimate,
    }
    for name in filter(of_estimates.get, of_estimates):
        raise InputError(f"{name} needs the estimator, which sampling.only leaves out: remove one of them")
