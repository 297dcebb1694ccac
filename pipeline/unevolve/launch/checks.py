"""Finds bad input before any long work is done."""

from dataclasses import replace

from unevolve.config import Config, plugins
from unevolve.config.views import FitSettings, Frame
from unevolve.forward.observables.registry import observable_of
from unevolve.mesh.engines.choice import require_stack
from unevolve.parallel import on_root
from unevolve.survey.checks import check_data, check_data_headers
from unevolve.workflow.graph import bin_edges
from unevolve.workflow.powers import read_table
from unevolve.workflow.workspace import Workspace


def check_headers(config: Config) -> None:
    """What one process can check at once, whatever the size of the mesh."""
    if config.run.engine == "pmesh":
        require_stack("pmesh", 'run.engine = "pmesh"')
    if config.truth.solver == "fastpm":
        require_stack("fastpm", 'truth.solver = "fastpm"')
    if config.estimator.mock_function:
        plugins.load(config.estimator.mock_function, "estimator.mock_function")
    bin_edges(config)
    frame = Frame.of(config)
    for tracer in config.tracers:
        observable_of(tracer)
    if config.cosmology.power != "camb":
        read_table(frame, config.cosmology.power, config.cosmology, "cosmology")
    if config.fiducial.power not in ("same", "nowiggle"):
        read_table(frame, config.fiducial.power, config.fiducial, "fiducial")
    if config.validation.truth_power:
        read_table(frame, config.validation.truth_power, config.validation, "validation")
    check_data_headers(config)


def check_inputs(config: Config, work: Workspace) -> None:
    """Everything, including each value of each mesh. Collective."""
    on_root(work.comm, lambda: check_headers(config))
    fit = FitSettings.of(config)
    for probe, keys in zip(work.scene(fit.scene).probes, config.tracers, strict=True):
        if keys.templates:
            probe.likelihood(fit)
        if keys.measured:
            check_data(probe, replace(keys, mocks=None))
