"""Draw: one sample of the linear field given the data, and what it evolves into."""

import dataclasses

from unevolve.forward.evolved import evolved_fields
from unevolve.mocks.universe import Stream
from unevolve.stages.mock import mock_universe
from unevolve.workflow import sampling
from unevolve.workflow.analysis import Analysis, field_name
from unevolve.workflow.context import Host, Product
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    config, mesh, calibration = analysis.config, analysis.mesh, host.open(task.needs["calibration"]).meta
    posterior = analysis.posterior(calibration, damped=config.sampling.method == "mocks")
    seed = Stream.SAMPLE, config.sampling.seed, task.member["number"]
    universe = dataclasses.replace(mock_universe(analysis, calibration, 0), seed=seed, fixed=False)
    found = mesh.r2c(host.open(task.needs["reconstruction"]).read("linear_map", mesh))
    if config.sampling.method == "mocks":
        linear, meta = sampling.by_mock(posterior, found, universe, analysis.source(), host)
    else:
        stored = host.open(task.needs["data"])
        data = [mesh.r2c(stored.read(field_name("data", tracer), mesh)) for tracer in config.tracers]
        draw = sampling.by_chain if config.sampling.method == "mclmc" else sampling.by_optimisation
        linear, meta = draw(posterior, data, found, universe, host)
    meta["power"] = (posterior.measure(linear, linear) / posterior.bandpowers).tolist()
    evolved = evolved_fields(mesh, linear, universe.values.cosmology, 1 / (1 + config.cosmology.redshift))
    return Product(meta, {"linear": mesh.c2r(linear), **evolved})
