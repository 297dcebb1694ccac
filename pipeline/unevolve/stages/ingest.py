"""Ingest: measured data, read from their files and made ready for the fit."""

import numpy as np

from unevolve.config import Config
from unevolve.io.fields import check_field_header, read_field
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.box import Box
from unevolve.mesh.fourier import radial
from unevolve.stages.analysis import Analysis, field_name
from unevolve.stages.context import Host, Product
from unevolve.stages.survey import Survey
from unevolve.stages.task import Task
from unevolve.stages.universe import Stream


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    fields = {}
    for number, survey in enumerate(analysis.surveys):
        field = measure(survey)
        if survey.tracer.raw:
            mesh, radius = analysis.mesh, analysis.config.model.smoothing
            signal = product(mesh.r2c(field), radial(mesh, lambda k, r=radius: np.exp(-((k * r) ** 2) / 2)))
            field = survey.observe(signal, (Stream.INGEST, analysis.config.truth.seed, number))
        fields[field_name("data", survey.tracer)] = field
    return Product({}, fields)


def measure(survey: Survey) -> np.ndarray:
    """A tracer's δ as its file has it, and zero where masked."""
    tracer, observed = survey.tracer, survey.noise.weight > 0
    field = np.where(
        observed, read_field(survey.mesh, str(tracer.field), tracer.dataset, survey.flat_axis), 0
    )
    if mean(survey.mesh, field) / survey.noise.observed_fraction > 0.5:
        field -= observed
    return field


def check_data(analysis: Analysis) -> None:
    """Refuse any fault in the measured data. Collective."""
    for survey in analysis.surveys:
        if survey.tracer.measured:
            measure(survey)


def check_data_headers(config: Config) -> None:
    """Refuse what the headers of the data, masks and variances show to be wrong. Serial and quick."""
    for tracer in config.tracers:
        if tracer.field and tracer.observable == "density":
            check_field_header(Box(config.box.size, config.box.mesh), tracer.field, tracer.dataset)
