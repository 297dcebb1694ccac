"""Blind: the result and the report again, behind a secret's offsets. Only these are shown."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unevolve.config.blinding import BlindingSection, read_secret
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.summary.blinding import Secret, blinded
from unevolve.parallel import on_root
from unevolve.results.files import result_files
from unevolve.results.run import Result
from unevolve.stages.report import drawn
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.workflow.workspace import Workspace


def run(task: Task[BlindingSection], work: Workspace, host: Host) -> Product:
    report = task.needs["report"]
    true = Result.from_json(host.open(report.needs["assembly"]).meta["result"])
    template = PowerSpectrum.of(host.open(report.needs["calibration"]).meta["cosmology"])
    start = Cosmology.of(report.settings.scene.frame.cosmology)
    secret = Secret(on_root(work.comm, lambda: read_secret(str(task.settings.secret))), task.settings.scale)
    result = on_root(work.comm, lambda: blinded(true, secret, start, template))
    files = drawn(result, report, work, host) | result_files(result)
    return Product({"result": result.to_json(), "seal": secret.digest("seal").hex()}, files=files)
