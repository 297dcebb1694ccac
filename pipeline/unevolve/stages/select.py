"""Select: find once where and how densely each tracer was observed, which every mock needs."""

import numpy as np

from unevolve.config.views import SceneSettings
from unevolve.mesh.protocol import Mesh
from unevolve.survey.selection import stored_form
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def run(task: Task[SceneSettings], work: Workspace, host: Host) -> Product:
    records = {}
    fields: dict[str, tuple[np.ndarray, Mesh]] = {}
    for probe in work.scene(task.settings).probes:
        name = probe.tracer.name
        records[name], own = stored_form(name, probe.mesh, probe.footprint, probe.window, probe.census)
        fields |= own
    return Product({"tracers": records}, fields)
