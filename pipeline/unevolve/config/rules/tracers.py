"""Checks that the keys for halos and galaxies go together."""

from unevolve.config.keys import require
from unevolve.config.parameters import OF_NOISE, OF_SATELLITES, describe, kind_of
from unevolve.config.sections import Config
from unevolve.errors import InputError, suggest

#: The covariance of the summaries that fix the tracer model comes from the mocks.
_FEWEST_MOCKS = 8
#: Their scatter is measured about a line.
_FEWEST_OCCUPATIONS = 8


def check_tracers(config: Config, known: list[str]) -> None:
    _check_fit(config, known)
    _check_halos(config)
    for name in config.parameters.priors.keys() - set(config.inferred):
        raise InputError(f"priors.{name} has no effect: add {name} to parameters.estimate or parameters.fit")
    for tracer in config.tracers if config.model.likelihood == "poisson" else ():
        where = tracer.section
        if not (tracer.sparse and tracer.noise_power == 0 and (tracer.raw or not tracer.measured)):
            raise InputError(
                f'model.likelihood = "poisson" is for counts without other noise: give {where} a catalog, '
                "raw counts or a number_density, and noise_power = 0"
            )
        if tracer.templates:
            raise InputError(f'{where}.templates needs model.likelihood = "gaussian": change one of them')


def _check_fit(config: Config, known: list[str]) -> None:
    fit, estimate, estimator = config.parameters.fit, config.parameters.estimate, config.estimator
    allowed = [name for name in known if describe(name).prior]
    for name in fit:
        if name not in allowed:
            raise InputError(f"parameters.fit cannot hold '{name}': {suggest(name, allowed)}")
        if name in estimate:
            raise InputError(f"{name} is in both parameters.fit and parameters.estimate: keep one")
    for name in estimate:
        if kind_of(name) in OF_NOISE:
            raise InputError(f"{name} has no score: move it from parameters.estimate to parameters.fit")
    for name in {"fingers_of_god", *OF_SATELLITES} & set(map(kind_of, (*fit, *estimate))):
        if not config.model.redshift_space:
            raise InputError(f"{name} acts only in redshift space: set model.redshift_space = true")
    if not fit:
        return
    needs = {
        'estimator.response = "injection"': estimator.response == "injection",
        "estimator.row_stride = 1": estimator.row_stride == 1,
        'estimator.mock_kind = "gaussian"': estimator.mock_kind == "gaussian",
        'estimator.mock_solver = "truth"': estimator.mock_solver == "truth",
        'estimator.row_solver = "truth"': not estimator.mock_function or estimator.row_solver == "truth",
        "parameters.fix_bandpowers = false": not config.parameters.fix_bandpowers,
        "truth.converge = false ([halos] takes its place)": not config.truth.converge,
        f"{_FEWEST_MOCKS} or more mocks": config.ensemble[1] >= _FEWEST_MOCKS,
        "sparse tracers: a catalog, counts or a number_density": all(t.sparse for t in config.tracers),
    }
    require("parameters.fit", needs, "change that, or remove parameters.fit")


def _check_halos(config: Config) -> None:
    halos = config.halos
    if not halos.particles:
        if halos != type(halos)() or config.validation.hod:
            raise InputError("halos.particles is missing: give the side of the run that halos are found in")
        return
    needs = {
        "parameters.fit, which holds bias": "bias" in map(kind_of, config.parameters.fit),
        'an N-body truth.solver, "pm" or "fastpm"': config.truth.solver != "model",
        "the built-in mocks, not your own": not config.user_mocks,
        "a survey, or an even density without randoms or a selection": all(
            tracer.on_sky or not (tracer.randoms or tracer.selection) for tracer in config.tracers
        ),
    }
    if halos.occupations:
        needs |= {
            f"halos.occupations of 0, or of {_FEWEST_OCCUPATIONS} or more": halos.occupations
            >= _FEWEST_OCCUPATIONS,
            "2 or more halos.mocks for halos.occupations": halos.mocks > 1,
            "one tracer, without masses, for halos.occupations": "bias" in config.parameters.fit
            and len(config.tracers) == 1
            and not config.tracers[0].mass,
            "only one of halos.hod and halos.occupations": not halos.hod,
        }
    require("[halos]", needs, "change that, or remove the section")
