"""Trial: the scores of an independent universe whose ensemble truth is known."""

import functools

from unevolve.cosmology.power import PowerSpectrum
from unevolve.mocks.halos import HaloMocks
from unevolve.mocks.universe import Source, Stream, Universe
from unevolve.parallel import on_root
from unevolve.workflow.analysis import Analysis, Calibration
from unevolve.workflow.context import Host, Product
from unevolve.workflow.fitting import find_map, summary
from unevolve.workflow.powers import read_table
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    calibration = host.open(task.needs["calibration"]).meta
    posterior = analysis.posterior(calibration)
    universe = trial_universe(analysis, calibration, task.member["number"])

    meta = summary(find_map(posterior, trial_source(analysis)(universe), host), analysis)

    parameters = [universe.values[name] for name in analysis.config.parameters.estimate]
    return Product(meta | {"truth": [*posterior.bandpowers_of(universe.power).tolist(), *parameters]})


def trial_source(analysis: Analysis) -> Source:
    config = analysis.config
    if config.validation.hod:
        return HaloMocks(config, analysis.surveys, config.validation.hod)
    return analysis.source(config.best_fidelity)


def trial_universe(analysis: Analysis, calibration: Calibration, number: int) -> Universe:
    config, table = analysis.config, analysis.config.validation.truth_power
    power = PowerSpectrum(**calibration["cosmology"])
    if table is not None:
        power = on_root(
            analysis.comm, functools.partial(read_table, config, table, config.validation, "validation")
        )
    fitted = {name: calibration["values"][name] for name in config.parameters.fit}
    values = analysis.values.updated({**fitted, **config.truth.parameters})
    return Universe((Stream.TRIAL, config.truth.seed, number), power, values)
