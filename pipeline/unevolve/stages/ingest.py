"""Ingest: measured data, read from their files and made ready for the fit."""

from unevolve.mocks.universe import Stream
from unevolve.survey.measure import measure
from unevolve.workflow.analysis import Analysis, field_name
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    fields, warnings = {}, []
    for number, survey in enumerate(analysis.surveys):
        field, doubts = measure(survey, (Stream.INGEST, analysis.config.truth.seed, number))
        fields[field_name("data", survey.tracer)] = field
        warnings += doubts
    return Product({"warnings": warnings}, fields)
