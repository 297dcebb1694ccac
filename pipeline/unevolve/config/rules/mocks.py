"""Checks that the keys which say where mocks come from go together."""

import math

from unevolve.config.keys import require
from unevolve.config.sections import CalibrationSection, Config
from unevolve.errors import InputError, counted


def check_mocks(config: Config) -> None:
    _check_convergence(config)
    _check_files(config)
    estimator, files = config.estimator, f"{config.tracers[0].section}.mocks"
    if estimator.row_solver == "truth" and not estimator.mock_function:
        raise InputError("estimator.row_solver applies to an estimator.mock_function: remove it")
    if not config.user_mocks:
        return
    own = files if config.mock_files else "estimator.mock_function"
    conflicts = {
        "estimator.mock_function": config.mock_files and estimator.mock_function,
        "truth.converge": config.truth.converge,
        "estimator.mock_solver": estimator.mock_solver != "truth",
    }
    for other in filter(conflicts.get, conflicts):
        raise InputError(f"{own} and {other} both say how mocks are made: keep one")
    if not config.measured:
        raise InputError(
            f"{own} gives mocks of measured data: set {config.tracers[0].section}.field or catalog"
        )


def _check_convergence(config: Config) -> None:
    truth = config.truth
    if truth.finest_particles and not truth.converge:
        raise InputError("truth.finest_particles is used by truth.converge: set that to true, or remove it")
    if not truth.converge:
        return
    if truth.solver == "model" or config.estimator.mock_solver == "model":
        raise InputError(
            'truth.converge refines N-body mocks: remove truth.solver = "model" and estimator.mock_solver'
        )
    if config.halos.particles:
        raise InputError("truth.converge and halos.particles both ask for finer mocks: keep one")
    cheap, fine, finest = (math.prod(each.particles) for each in config.fidelities.values())
    if not cheap < fine < finest:
        raise InputError(
            f"truth.finest_particles leaves no room for two steps up from the {list(config.particles)} "
            "particles of the cheap mocks: raise it, or lower truth.particles"
        )


def _check_files(config: Config) -> None:
    estimator, count, files = config.estimator, config.mock_files, f"{config.tracers[0].section}.mocks"
    if len({len(tracer.mocks or ()) for tracer in config.tracers}) > 1:
        raise InputError("the tracers have different numbers of mocks: give each one file for every mock")
    if estimator.mock_linear_redshift is not None and not estimator.mock_linear:
        raise InputError(
            "estimator.mock_linear_redshift describes estimator.mock_linear: set that, or remove it"
        )
    if estimator.mock_linear and len(estimator.mock_linear) != count:
        raise InputError(
            f"estimator.mock_linear has {len(estimator.mock_linear)} files and {files} has {count}: give one "
            "linear field for each mock, in the same order"
        )
    if not count:
        return
    if count < (least := len(config.parameters.estimate) + 3):
        raise InputError(
            f"{files} has {counted(count, 'file')}, and a covariance needs {least} or more: add some"
        )
    if estimator.response != "injection" or estimator.mock_kind != "gaussian":
        raise InputError(f"{files} needs the default estimator.response and estimator.mock_kind: remove them")
    if config.validation.trials:
        raise InputError(
            f"validation needs new truths like the mocks, which {files} cannot give: use "
            "estimator.mock_function, or analyse a mock that is left out as the data"
        )


def check_calibration(config: Config) -> None:
    size, estimator = config.calibration.size, config.estimator
    if not size:
        if config.calibration != CalibrationSection():
            raise InputError("calibration.size is missing: give the side of the small box, in Mpc/h")
        return
    # A small periodic box has the data's response only where every place is observed alike.
    uneven = []
    for tracer in config.tracers:
        words = [
            word for word in ("mask", "randoms", "selection", "kernel", "mocks") if getattr(tracer, word)
        ]
        words += ["noise_variance"] if isinstance(tracer.noise_variance, str) else []
        words += ["templates"] if set(tracer.templates) - {"mean"} else []
        uneven += [f"{tracer.section}.{word}" for word in words]
    for key in uneven:
        raise InputError(
            f"{key} belongs to the data's own box, and a small one cannot stand for it: remove [calibration]"
        )
    needs = {
        'estimator.response = "injection"': estimator.response == "injection",
        'estimator.mock_kind = "gaussian"': estimator.mock_kind == "gaussian",
        "f_nl to be known, as the largest scales measure it": "f_nl" not in config.inferred,
    }
    require("calibration.size", needs, "change that, or remove [calibration]")
