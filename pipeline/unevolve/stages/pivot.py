"""Pivot: an estimate from one pass through the mocks, which becomes the next pass's expansion point."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from unevolve.bao.sample_covariance import KEY
from unevolve.config.views import FitSettings
from unevolve.estimator.fits import Fits
from unevolve.estimator.refitting import first_estimate
from unevolve.estimator.settings import EstimatorSettings
from unevolve.estimator.suite_covariance import SuiteStatistics
from unevolve.io.statistics import read_statistics
from unevolve.parallel import on_root
from unevolve.store.released_fits import with_blocks
from unevolve.store.schemas import Calibration
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.workflow.workspace import Workspace


def run(task: Task[EstimatorSettings], work: Workspace, host: Host) -> Product:
    fits = fits_of(task, host)
    pivot = on_root(work.comm, lambda: first_estimate(task.settings, fits))
    return Product({**fits.calibration, "pivot": pivot})


def fits_of(task: Task, host: Host) -> Fits:
    """All that the pass before a task has fitted. Collective."""
    data = task.needs["reconstruction"]
    roles = "mock", "injected", "small", "moved", "fine", "finest", "halo"
    found = {role: fits_in(task, host, role, data.settings) for role in roles}
    like = (found["small"] or found["mock"])[0]
    with_hods = any("occupations" in box for box in found["halo"])
    fit = with_blocks(host.open(data).meta, data.settings)
    if "bao" in task.needs:
        fit = fit | {"bao": host.open(task.needs["bao"]).meta["likelihood"]}
    path = task.settings.covariance
    return Fits(
        calibration=cast(Calibration, host.open(task.needs["calibration"]).meta),
        data=fit,
        mocks=found["mock"],
        rows=[with_blocks(host.open(row).meta, data.settings, like) for row in task.members("row")],
        finer={"fine": found["fine"], "finest": found["finest"], "halo": [] if with_hods else found["halo"]},
        injected=found["injected"],
        small=found["small"],
        occupied=found["halo"] if with_hods else [],
        moved=found["moved"],
        suite=SuiteStatistics.of(path, read_statistics(path, KEY), fit) if path else None,
    )


def fits_in(task: Task, host: Host, role: str, settings: FitSettings) -> list[Any]:
    """The records of the numbered tasks that play one role, such as "mock"."""
    return [with_blocks(host.open(need).meta, settings) for need in task.members(role)]
