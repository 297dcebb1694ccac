"""The tasks of a run, and what each depends on. Needs neither MPI nor compiled code."""

from collections.abc import Mapping

import numpy as np

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.keys import InputPath, flatten
from unevolve.config.views import FitSettings, Frame
from unevolve.estimator.settings import CoverageSettings, EstimatorSettings
from unevolve.mesh.bins import edges_of
from unevolve.workflow.builder import Builder, numbered, revisions_of
from unevolve.workflow.ensembles import add_ensemble, add_full_size, add_moved, add_pivot, add_trials
from unevolve.workflow.settings import (
    CalibrateSettings,
    DrawSettings,
    IngestSettings,
    MomentsSettings,
    ReportSettings,
    SimulateSettings,
    TracersSettings,
)
from unevolve.workflow.task import Task


def bin_edges(config: Config) -> np.ndarray:
    return edges_of(Frame.of(config), config.bins)


def input_files(config: Config) -> list[str]:
    """Every file or folder that the config refers to."""
    values = [value if isinstance(value, list) else [value] for _, value in flatten(config.to_dict())]
    return sorted({str(item) for items in values for item in items if isinstance(item, InputPath)})


def build_graph(
    config: Config, digests: Mapping[str, str], inherited: Mapping[str, str] | None = None
) -> list[Task]:
    """All tasks, each after those it needs.

    Args:
        config: The run's.
        digests: A checksum for each of `input_files`.
        inherited: The checkpoints of an earlier version, by the names that they would have now.
    """
    graph, fitting = Builder(revisions_of(config), digests, inherited or {}), FitSettings.of(config)
    small, observed = small_box(config), {}
    if config.box.origin or config.calibration.size:
        observed["selection"] = graph.add("select", fitting.scene)
    if config.measured:
        data = graph.add("ingest", IngestSettings.of(config))
    else:
        data = graph.add("simulate", SimulateSettings.of(config), observed)

    previous: dict[str, Task] = {}
    if config.parameters.fit:
        previous["tracers"] = graph.add("tracers", TracersSettings.of(config), {**observed, "data": data})
    for iteration in range(config.estimator.iterations + 1):
        graph.prefix = f"round{iteration}-" if iteration else ""
        final = iteration == config.estimator.iterations
        calibration = graph.add("calibrate", CalibrateSettings.of(small), previous)
        base = mocking = {**observed, "calibration": calibration}
        fit = graph.add("reconstruct", fitting, {**base, "data": data})
        if config.sampling.only:
            _add_samples(graph, config, {**base, "data": data, "reconstruction": fit})
            return graph.tasks
        if config.calibration.size or config.cosmology.free:
            mocking = base | {"calibration": add_pivot(graph, config, base, fit)}
        ensemble = add_ensemble(graph, small, mocking) | add_full_size(graph, config, mocking)
        needs = {"calibration": mocking["calibration"], "reconstruction": fit, **ensemble}
        needs |= add_moved(graph, config, base, needs) if config.cosmology.free else {}
        assembly = graph.add("assemble", EstimatorSettings.of(config, final), needs, publishes=final)
        previous = {"previous": assembly, "previous_calibration": calibration}
        graph.round += 0 if final else 1

    given = {**base, "data": data, "reconstruction": fit}
    shown = {**given, "assembly": assembly}
    if config.validation.trials:
        needs = {"assembly": assembly, **add_trials(graph, config, mocking, ensemble, assembly)}
        shown["coverage"] = graph.add("coverage", CoverageSettings.of(config), needs, publishes=True)
    if config.sampling.count:
        shown["moments"] = _add_samples(graph, config, given)
    report = graph.add("report", ReportSettings(fitting.scene, config.bins.width), shown, publishes=True)
    if config.blinding.secret:
        graph.add("blind", config.blinding, {**shown, "report": report}, publishes=True)
    return graph.tasks


def _add_samples(graph: Builder, config: Config, given: Mapping[str, Task]) -> Task:
    """The samples, their moments, which are returned, and the maps."""
    drawing, scene = DrawSettings.of(config), FitSettings.of(config).scene
    draws = [graph.add("draw", drawing, given, number=i) for i in range(config.sampling.count)]
    base = {role: given[role] for role in ("selection", "calibration") if role in given}
    samples, settings = numbered("sample", draws), MomentsSettings(scene.frame, config.sampling.method)
    moments = graph.add("moments", settings, base | samples, publishes=True)
    needs = {**given, **samples, "moments": moments}
    graph.add("maps", ReportSettings(scene, 0.0), needs, publishes=True, alone=config.sampling.only)
    return moments
