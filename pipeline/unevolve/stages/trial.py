"""Trial: the scores of an independent universe whose ensemble truth is known."""

import functools

from unevolve.cosmology.power import PowerSpectrum
from unevolve.mocks.universe import Stream, Universe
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

    meta = summary(find_map(posterior, analysis.source(analysis.config.best_fidelity)(universe), host))

    parameters = [universe.values[name] for name in analysis.config.parameters.estimate]
    return Product(meta | {"truth": [*posterior.bandpowers_of(universe.power).tolist(), *parameters]})


def trial_universe(analysis: Analysis, calibration: Calibration, number: int) -> Universe:
    config, table = analysis.config, analysis.config.validation.truth_power
    power = PowerSpectrum(**calibration["cosmology"])
    if table is not None:
        power = on_root(
            analysis.comm, functools.partial(read_table, config, table, config.validation, "validation")
        )
    return Universe(
        (Stream.TRIAL, config.truth.seed, number), power, analysis.values.updated(config.truth.parameters)
    )
