"""Blind: the result and the report again, behind a secret's offsets. Only these are shown."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from unevolve.config.blinding import read_secret
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.blinding import Secret, blinded
from unevolve.estimator.result import bandpower_table
from unevolve.parallel import on_root
from unevolve.stages import report
from unevolve.stages.assemble import json_file
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.config.blinding import BlindingSection
    from unevolve.store.checkpoint import Checkpoint
    from unevolve.workflow.workspace import Workspace


def run(task: Task[BlindingSection], work: Workspace, host: Host) -> Product:
    shown = task.needs["report"]
    true = host.open(shown.needs["assembly"]).meta["result"]
    template = PowerSpectrum.of(host.open(shown.needs["calibration"]).meta["cosmology"])
    start = Cosmology.of(shown.settings.scene.frame.cosmology)
    secret = Secret(on_root(work.comm, lambda: read_secret(str(task.settings.secret))), task.settings.scale)
    result = on_root(work.comm, lambda: blinded(true, secret, start, template))

    files = report.run(shown, work, cast("Host", _Blinded(host, shown.needs["assembly"], result))).files
    files = {**files, "result.json": json_file(result), "bandpowers.txt": bandpower_table(result).encode()}
    return Product({"result": result, "seal": secret.digest("seal").hex()}, files=files)


@dataclass(frozen=True)
class _Blinded:
    """A host whose `assembly` holds the blinded result."""

    host: Host
    assembly: Task
    result: dict[str, Any]

    def open(self, task: Task) -> Checkpoint:
        checkpoint = copy.copy(self.host.open(task))
        if task is self.assembly:
            checkpoint.meta = {"result": self.result}
        return checkpoint

    def __getattr__(self, name: str) -> Any:
        return getattr(self.host, name)
