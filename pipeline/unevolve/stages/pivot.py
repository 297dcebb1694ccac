"""Pivot: a first estimate, from the data's scores and a first pass through the calibration box."""

from unevolve.estimator.result import first_estimate
from unevolve.estimator.settings import EstimatorSettings
from unevolve.parallel import on_root
from unevolve.stages.assemble import fits_of
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def run(task: Task[EstimatorSettings], work: Workspace, host: Host) -> Product:
    fits = fits_of(task, host)
    return Product(
        {**fits.calibration, "pivot": on_root(work.comm, lambda: first_estimate(task.settings, fits))}
    )
