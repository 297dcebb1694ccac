"""Reconstruct: the most probable linear field of the data, and its scores."""

import numpy as np

from unevolve.config.views import FitSettings
from unevolve.mesh.spectra import Binning
from unevolve.solve.posterior import Posterior
from unevolve.store.schemas import Bins, DataFit
from unevolve.workflow.context import Host, Product
from unevolve.workflow.scene import field_name
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace

_NODES = 16


def run(task: Task[FitSettings], work: Workspace, host: Host) -> Product:
    inference, names = work.inference(task.settings, task, host), list(task.settings.estimate)
    scene, mesh, posterior = inference.scene, inference.mesh, inference.posterior

    search = inference.find_map(scene.data(host.open(task.needs["data"])), host)
    fit = DataFit(
        **inference.summary(search, labelled=True),
        history=search.history,
        bins=describe_bins(posterior),
        parameters=names,
        values=[posterior.values[name] for name in names],
    )
    linear = posterior.linear(search.current.point)
    del search

    fields = {"linear_map": mesh.c2r(linear)}
    for name, modes in zip(scene.frame.tracers, posterior.expected(linear), strict=True):
        fields[field_name("model_map", name)] = mesh.c2r(modes)
    return Product(fit, fields, mesh=mesh)


def describe_bins(posterior: Posterior) -> Bins:
    """All that later stages need to know of the bins, so that they need no mesh."""
    binning, edges = posterior.binning, posterior.binning.edges
    # Each bin is cut into narrow ones, whose mean k and mode counts average a theory over its modes.
    fine = Binning(
        posterior.mesh, np.append(np.linspace(edges[:-1], edges[1:], _NODES, endpoint=False).T, edges[-1])
    )
    modes, k = fine.modes[:-1].reshape(-1, _NODES), fine.k[:-1].reshape(-1, _NODES)
    return {
        "edges": edges.tolist(),
        "k": binning.k[binning.modes > 0].tolist(),
        "modes": posterior.modes.tolist(),
        "fiducial": posterior.bandpowers.tolist(),
        "catch_all": bool(binning.modes[-1]),
        "quadrature": {
            "k": np.where(modes > 0, k, binning.k[:-1, None]).tolist(),
            "weight": (modes / modes.sum(axis=1, keepdims=True)).tolist(),
        },
        "observed_fraction": max(noise.observed_fraction for noise in posterior.noises),
    }
