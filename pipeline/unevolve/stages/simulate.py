"""Simulate: evolve a Gaussian field with the truth solver and observe it, to serve as the data."""

from unevolve.mocks.universe import Stream, Universe
from unevolve.workflow.context import Host, Product
from unevolve.workflow.powers import as_meta, cosmology_power, power_at
from unevolve.workflow.scene import field_name
from unevolve.workflow.settings import (
    SimulateSettings,
)
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace, selection_of


def run(task: Task[SimulateSettings], work: Workspace, host: Host) -> Product:
    settings, scene = task.settings, work.scene(task.settings.scene, selection_of(task, host))
    mesh, values = scene.mesh, scene.values.updated(settings.values)
    power = power_at(values, cosmology_power(scene.frame, work.comm), work.comm)
    truth = Universe((Stream.TRUTH, settings.seed), power, values)
    signal = scene.simulation(settings.source).signal(truth)

    fields = {"linear_truth": mesh.c2r(truth.drawn(mesh))}
    for name, modes, data in zip(
        scene.frame.tracers, signal, truth.observe(signal, scene.probes), strict=True
    ):
        fields |= {field_name("signal", name): mesh.c2r(modes), field_name("data", name): data}
    return Product({"power": as_meta(power)}, fields, mesh=mesh)
