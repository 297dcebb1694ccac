"""The stages that give the data: their selection, and either measured or simulated fields."""

import numpy as np

from unevolve.config.views import SceneSettings
from unevolve.mesh.protocol import Mesh
from unevolve.mocks.universe import Stream, Universe
from unevolve.survey.measure import measure
from unevolve.survey.own_randoms import with_own_randoms
from unevolve.survey.selection import stored_form
from unevolve.workflow.context import Host, Product
from unevolve.workflow.powers import as_meta, cosmology_power, power_at
from unevolve.workflow.scene import field_name
from unevolve.workflow.settings import IngestSettings, SimulateSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace, selection_of


def select(task: Task[SceneSettings], work: Workspace, host: Host) -> Product:
    """Find once where and how densely each tracer was observed, which every mock needs."""
    records = {}
    fields: dict[str, tuple[np.ndarray, Mesh]] = {}
    for probe in work.scene(task.settings).probes:
        name = probe.tracer.name
        records[name], own = stored_form(name, probe.mesh, probe.footprint, probe.window, probe.census)
        fields |= own
    return Product({"tracers": records}, fields)


def ingest(task: Task[IngestSettings], work: Workspace, host: Host) -> Product:
    """Read measured data from their files, and make them ready for the fit."""
    settings, scene = task.settings, work.scene(task.settings.scene)
    fields, warnings = {}, []
    for number, (probe, keys) in enumerate(zip(scene.probes, settings.files, strict=True)):
        seed = Stream.INGEST, settings.seed, number
        field, doubts = measure(with_own_randoms(probe, keys), probe.open(keys), seed)
        fields[field_name("data", keys.name)] = field
        warnings += doubts
    return Product({"warnings": warnings}, fields, mesh=scene.mesh)


def simulate(task: Task[SimulateSettings], work: Workspace, host: Host) -> Product:
    """Evolve a Gaussian field with the N-body solver and observe it, to serve as the data."""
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
