"""Resolution: the scores of a mock made again by a finer truth solver, with the same long waves and noise."""

from unevolve.stages.mock import mock_universe
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.context import Host, Product
from unevolve.workflow.fitting import find_map, summary
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    config, calibration = analysis.config, host.open(task.needs["calibration"]).meta
    finer = config.fidelities["cheap"].refined(config.validation.refinement)
    universe = mock_universe(analysis, calibration, task.member["number"])
    data = analysis.source(finer)(universe)
    return Product(summary(find_map(analysis.posterior(calibration), data, host, truth=universe), analysis))
