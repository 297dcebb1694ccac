"""Reconstruct: the most probable linear field of the data, and its scores."""

from typing import Any

import numpy as np

from unevolve.mesh.spectra import Binning
from unevolve.solve.posterior import Posterior
from unevolve.workflow.analysis import Analysis, field_name
from unevolve.workflow.context import Host, Product
from unevolve.workflow.fitting import find_map, summary
from unevolve.workflow.task import Task

_NODES = 16


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    config, mesh = analysis.config, analysis.mesh
    posterior = analysis.posterior(host.open(task.needs["calibration"]).meta)
    stored = host.open(task.needs["data"])
    data = [mesh.r2c(stored.read(field_name("data", tracer), mesh)) for tracer in config.tracers]

    search = find_map(posterior, data, host)
    meta = summary(search, analysis) | {"history": search.history, "bins": _describe_bins(posterior)}
    linear = posterior.linear(search.current.point)
    del search

    fields = {"linear_map": mesh.c2r(linear)}
    for tracer, modes in zip(config.tracers, posterior.expected(linear), strict=True):
        fields[field_name("model_map", tracer)] = mesh.c2r(modes)
    names = list(config.parameters.estimate)
    return Product(meta | {"parameters": names, "values": [posterior.values[name] for name in names]}, fields)


def _describe_bins(posterior: Posterior) -> dict[str, Any]:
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
