"""Refine: the scores of a mock made again at a higher fidelity, with the same long waves and noise."""

from unevolve.stages.mock import mock_universe
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.context import Host, Product
from unevolve.workflow.fitting import find_map, summary
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    calibration = host.open(task.needs["calibration"]).meta
    universe = mock_universe(analysis, calibration, task.member["number"])
    data = analysis.source(analysis.config.fidelities[task.member["kind"]])(universe)
    posterior = analysis.posterior(calibration)
    meta, true = (
        summary(find_map(posterior, data, host, truth=universe), analysis),
        universe.linear(analysis.mesh),
    )
    return Product(meta | {"realised": posterior.measure(true, true).tolist()})
