"""Simulate: evolve a Gaussian field with the truth solver and observe it, to serve as the data."""

from unevolve.mocks.universe import Stream, Universe
from unevolve.workflow.analysis import Analysis, field_name
from unevolve.workflow.context import Host, Product
from unevolve.workflow.powers import as_meta, cosmology_power
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    config, mesh, surveys = analysis.config, analysis.mesh, analysis.surveys
    power = cosmology_power(config, analysis.comm)
    truth = Universe(
        (Stream.TRUTH, config.truth.seed), power, analysis.values.updated(config.truth.parameters)
    )
    signal = analysis.simulation(config.best_fidelity).signal(truth)

    fields = {"linear_truth": mesh.c2r(truth.linear(mesh))}
    for tracer, modes, data in zip(config.tracers, signal, truth.observe(signal, surveys), strict=True):
        fields |= {field_name("signal", tracer): mesh.c2r(modes), field_name("data", tracer): data}
    return Product({"power": as_meta(power)}, fields)
