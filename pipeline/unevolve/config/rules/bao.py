"""Checks that the other keys suit a run for the BAO."""

from unevolve.config.bao import BaoSection
from unevolve.config.sections import Config
from unevolve.config.spectra import FiducialSection
from unevolve.errors import InputError


def check_bao(config: Config) -> None:
    if not config.bao.pairs:
        if config.bao != BaoSection():
            raise InputError(
                "[bao] needs bao.pairs of 1 or more: `unevolve init --for bao` writes such a config"
            )
        return
    if not all(tracer.sparse for tracer in config.tracers):
        raise InputError("[bao] is for galaxies or halos: give a catalog, counts or a number_density")
    if config.fiducial != FiducialSection():
        raise InputError("[bao] needs a prior without wiggles, which is the default: remove [fiducial]")
    conflicts = {
        "calibration.size": config.calibration.size,
        "cosmology.free": config.moves_expansion_point,
        "parameters.estimate": config.parameters.estimate,
        "estimator.iterations": config.estimator.iterations,
        "truth.converge": config.truth.converge,
        "halos.particles": config.halos.particles,
        "validation.trials": config.validation.trials,
        "sampling.count": config.sampling.count,
        f"{config.tracers[0].section}.mocks": config.mock_files,
    }
    for name in filter(conflicts.get, conflicts):
        raise InputError(f"{name} has no part in a run for the BAO: remove it, or remove [bao]")
