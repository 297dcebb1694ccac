"""Ingest: measured data, read from their files and made ready for the fit."""

from unevolve.mocks.universe import Stream
from unevolve.survey.measure import measure
from unevolve.workflow.context import Host, Product
from unevolve.workflow.scene import field_name
from unevolve.workflow.settings import (
    IngestSettings,
)
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def run(task: Task[IngestSettings], work: Workspace, host: Host) -> Product:
    settings, scene = task.settings, work.scene(task.settings.scene)
    fields, warnings = {}, []
    for number, (probe, keys) in enumerate(zip(scene.probes, settings.files, strict=True)):
        field, doubts = measure(probe, probe.open(keys), (Stream.INGEST, settings.seed, number))
        fields[field_name("data", keys.name)] = field
        warnings += doubts
    return Product({"warnings": warnings}, fields, mesh=scene.mesh)
