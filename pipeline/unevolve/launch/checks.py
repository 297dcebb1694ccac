"""Finds bad input before any long work is done."""

from dataclasses import replace

import numpy as np

from unevolve.bao.bins import Range, bins_within
from unevolve.bao.sample_covariance import KEY, require_catalogues
from unevolve.bao.window import ELLS
from unevolve.config import Config, plugins
from unevolve.config.views import FitSettings, Frame
from unevolve.errors import InputError
from unevolve.forward.observables.registry import observable_of
from unevolve.io.statistics import read_statistics
from unevolve.launch.calibration_box import check_calibration_box
from unevolve.mesh.algebra import mean
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import require_stack
from unevolve.mocks.universe import Stream
from unevolve.parallel import on_root, together
from unevolve.statistics.registry import statistics_named
from unevolve.store.checkpoint import Checkpoint
from unevolve.survey.checks import check_data, check_data_headers
from unevolve.survey.measure import measure
from unevolve.workflow.graph import bin_edges
from unevolve.workflow.powers import read_table
from unevolve.workflow.scene import field_name
from unevolve.workflow.workspace import Workspace


def check_headers(config: Config) -> None:
    """What one process can check at once, whatever the size of the mesh."""
    if config.run.engine == "pmesh":
        require_stack("pmesh", 'run.engine = "pmesh"')
    if config.truth.solver == "fastpm":
        require_stack("fastpm", 'truth.solver = "fastpm"')
    if config.estimator.mock_function:
        plugins.load(config.estimator.mock_function, "estimator.mock_function")
    statistics_named(FitSettings.of(config).statistics)
    check_calibration_box(config)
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
    if path := config.estimator.covariance:
        _check_suite(config, path)


def _check_suite(config: Config, path: str) -> None:
    """A suite that is too small is refused here, before the run's earlier result is withdrawn."""
    blocks = read_statistics(path, KEY)
    if config.bao.pairs and "multipoles" in blocks:
        fitted = Range(config.bao.k_min, config.bao.k_max, config.bao.broadband)
        # The fit in a small box drops a few of these numbers, as its bins are degenerate.
        size = len(ELLS) * (bins_within(Box(config.box.size, config.box.mesh), fitted) - fitted.splines)
        require_catalogues(path, len(blocks["multipoles"]), size)
    elif not config.bao.pairs and "scores" in blocks:
        values = np.hstack([blocks[name] for name in ("scores", "tracer_summaries") if name in blocks])
        require_catalogues(path, len(values), int(np.count_nonzero(np.ptp(values, axis=0))))


def check_inputs(config: Config, work: Workspace, ingested: Checkpoint | None = None) -> None:
    """Everything, including each value of each mesh. Collective.

    Args:
        ingested: The data as an earlier version read them, which must be as they are read now.
    """
    on_root(work.comm, lambda: check_headers(config))
    fit = FitSettings.of(config)
    for number, (probe, keys) in enumerate(zip(work.scene(fit.scene).probes, config.tracers, strict=True)):
        if keys.templates:
            probe.likelihood(fit)
        if keys.measured:
            check_data(probe, replace(keys, mocks=None))
        if ingested:
            now = measure(probe, probe.open(keys), (Stream.INGEST, config.truth.seed, number))[0]
            then = ingested.read(field_name("data", keys.name), probe.mesh)
            same = mean(probe.mesh, (now - then) ** 2) < 1e-4 * mean(probe.mesh, now**2)
            with together(work.comm):
                if not same:
                    raise InputError(
                        f"the version of unevolve that began this run read the files of [{keys.section}] "
                        "differently, and so its results are wrong: use a new --out"
                    )
