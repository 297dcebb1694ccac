"""Draw: one sample of the linear field given the data, and what it evolves into."""

import numpy as np

from unevolve.config.rules.surveys import ENOUGH_FOR_MAPS
from unevolve.forward.evolved import evolved_fields
from unevolve.mocks.universe import Stream
from unevolve.workflow.context import Host, Product
from unevolve.workflow.maps import sampling
from unevolve.workflow.settings import DrawSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def run(task: Task[DrawSettings], work: Workspace, host: Host) -> Product:
    settings = task.settings
    inference = work.inference(settings.fit, task, host)
    mesh, posterior = inference.mesh, inference.posterior
    universe = inference.universe((Stream.SAMPLE, settings.seed, task.member["number"]))
    found = mesh.r2c(host.open(task.needs["reconstruction"]).read("linear_map", mesh))

    of_mock: dict[str, np.ndarray] = {}
    if settings.source:
        source = inference.source(settings.source)
        (linear, meta), of_mock = sampling.by_mock(inference, found, universe, source, host)
    elif settings.steps:
        data = inference.scene.data(host.open(task.needs["data"]))
        linear, meta = sampling.by_chain(posterior, data, found, universe, host, settings.steps)
    else:
        data = inference.scene.data(host.open(task.needs["data"]))
        linear, meta = sampling.by_optimisation(inference, data, found, universe, host)

    meta["long_enough"] = bool(of_mock) and meta["evaluations"] >= ENOUGH_FOR_MAPS
    meta["power"] = (posterior.measure(linear, linear) / posterior.bandpowers).tolist()
    evolved = evolved_fields(mesh, linear, universe.cosmology, universe.values.geometry.a)
    return Product(meta, {"linear": mesh.c2r(linear), **evolved, **of_mock}, mesh=mesh)
