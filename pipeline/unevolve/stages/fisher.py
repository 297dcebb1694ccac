"""Fisher: how all scores respond when one bandpower or parameter of a mock is raised a little."""

import dataclasses

import numpy as np

from unevolve.config.parameters import describe
from unevolve.mesh.bins import bin_of
from unevolve.mocks.universe import Universe
from unevolve.stages.mock import mock_source, mock_universe
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.context import Host, Product
from unevolve.workflow.fitting import find_map, summary
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    config, column = analysis.config, task.member["column"]
    calibration, mock = host.open(task.needs["calibration"]).meta, host.open(task.needs["mock"])
    posterior = analysis.posterior(calibration)
    universe = mock_universe(analysis, calibration, task.member["number"])

    if isinstance(column, str):
        injected = describe(column).step
        universe = dataclasses.replace(universe, values=universe.values.shifted(column, injected))
        column = len(posterior.modes) + config.injected_parameters.index(column)
    else:
        # A survey's longest waves are linear and move the scores little, so they take a large injection.
        share = 1.0 if config.box.origin and column == 0 else config.estimator.injection
        injected = share * mock.meta["realised"][column]
        low, high = [*posterior.binning.edges, np.inf][column : column + 2]
        universe = _with_more_power(universe, low, high, share)

    source = mock_source(analysis, calibration, task.needs["mock"])
    if task.member["column"] in config.parameters.fit:
        source = analysis.repainting(task.needs["mock"].fingerprint)
    data = source(universe)
    meta = summary(find_map(posterior, data, host, mock), analysis)
    del meta["statistics"]
    if "summaries" in meta:
        meta["summaries"] = np.subtract(meta["summaries"], mock.meta["summaries"]).tolist()
    change = np.subtract(meta.pop("scores"), mock.meta["scores"])
    return Product(meta | {"column": column, "change": change.tolist(), "injected": injected})


def _with_more_power(universe: Universe, low: float, high: float, share: float) -> Universe:
    """The same phases and the same noise, with the modes of one bin scaled up."""
    return dataclasses.replace(
        universe, power=lambda k: universe.power(k) * (1 + share * (bin_of(np.array([low, high]), k) == 0))
    )
