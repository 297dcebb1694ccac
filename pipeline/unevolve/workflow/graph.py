"""The tasks of a run, and what each depends on. Needs neither MPI nor compiled code."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from unevolve.bao.bins import Range, require_bins
from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.keys import InputPath, flatten
from unevolve.config.load import bao_config
from unevolve.config.views import FitSettings, Frame, FromFunction, Simulated, SourceSettings, source_of
from unevolve.estimator.settings import CoverageSettings, EstimatorSettings
from unevolve.mesh.bins import edges_of
from unevolve.mesh.box import Box
from unevolve.workflow.builder import Builder, numbered
from unevolve.workflow.passes import Pass, main_pass, moved_mocks, pilot_pass
from unevolve.workflow.settings import (
    BaoBlockSettings,
    BaoSettings,
    CalibrateSettings,
    DrawSettings,
    IngestSettings,
    MockFileSettings,
    MockSettings,
    MomentsSettings,
    ReportSettings,
    RowSettings,
    SimulateSettings,
    TracersSettings,
    TrialSettings,
    revisions_of,
)
from unevolve.workflow.task import Task

#: Tasks, by the role that they play for one that needs them.
Roles = dict[str, Task]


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
    graph = Builder(revisions_of(config), digests, inherited or {})
    data = _add_data(graph, config)
    start = {}
    if config.parameters.fit:
        start["tracers"] = graph.add("tracers", TracersSettings.of(config), data)
    if config.sampling.only:
        _add_samples(graph, config, _add_fit(graph, config, data, start))
    elif config.bao.pairs:
        _add_bao(graph, config, data, start)
    else:
        _add_estimate(graph, config, data, start)
    return graph.tasks


def _add_bao(graph: Builder, config: Config, data: Roles, start: Roles) -> None:
    """The MAP, pairs of mocks with opposite wiggles, and the template fit."""
    fitting, keys = FitSettings.of(config), config.bao
    require_bins(Box(config.box.size, config.box.mesh), Range(keys.k_min, keys.k_max, keys.broadband))
    # The fit's amplitude does not matter, so its model needs no transfer function.
    plain = replace(CalibrateSettings.of(config), source=Simulated(fitting.dynamics))
    roles = data | {"calibration": graph.add("calibrate", plain, start)}
    point = _only(roles, "selection", "calibration")
    roles["reconstruction"] = graph.add("reconstruct", fitting, roles)
    roles["window"] = graph.add("window", fitting.scene, point)
    # Fixed amplitudes leave a pair's difference still less noise.
    mocking = replace(MockSettings.of(config, source_of(config), config.estimator.seed), fixed=True)
    mocks = [
        graph.add("mock", mocking, point, kind=kind, number=pair, wiggles=sign)
        for pair in range(keys.pairs)
        for kind, sign in (("raised", 1), ("lowered", -1))
    ]
    roles |= numbered("mock", mocks)
    settings = BaoSettings(fitting.scene.frame, keys, config.estimator.covariance)
    shown = {"assembly": graph.add("assemble", settings, roles, True, kind="bao")}
    shown["report"] = graph.add("report", None, shown, publishes=True, kind="bao")
    if config.blinding.secret:
        graph.add("blind", config.blinding, roles | shown, publishes=True, kind="bao")


def _add_estimate(graph: Builder, config: Config, data: Roles, start: Roles) -> None:
    """Bandpowers and parameters. Each iteration's estimate is the next one's fiducial."""
    bao = {"bao": graph.add("bao", _bao_block(graph, config))} if config.bao_fit else {}
    for iteration in range(config.estimator.iterations + 1):
        graph = graph.renamed(f"round{iteration}-" if iteration else "")
        final = iteration == config.estimator.iterations
        fitted = _add_fit(graph, config, data, start)
        point = _only(fitted, "selection", "calibration")
        measured = _only(fitted, "reconstruction") | bao
        if pilot := pilot_pass(config):
            first = graph.within("pilot-")
            found = _add_pass(first, config, pilot, point, measured)
            point["calibration"] = first.add("pivot", EstimatorSettings.of(config, final=False), found)
        found = _add_pass(graph, config, main_pass(config), point, measured)
        assembly = graph.add("assemble", EstimatorSettings.of(config, final), found, publishes=final)
        start = {"previous": assembly, "previous_calibration": fitted["calibration"]}

    shown = fitted | {"assembly": assembly}
    if config.validation.trials:
        shown["coverage"] = _add_validation(graph, config, point, found, assembly)
    if config.sampling.count:
        shown["moments"] = _add_samples(graph, config, fitted)
    _add_report(graph, config, shown)


def _bao_block(graph: Builder, config: Config) -> BaoBlockSettings:
    """The steps of the run that [bao_fit] describes, up to its template fit."""
    tasks = build_graph(bao_config(config), graph.digests)
    steps = tuple(task for task in tasks if task.stage != "report")
    return BaoBlockSettings(steps[-1].fingerprint, steps)


def _add_data(graph: Builder, config: Config) -> Roles:
    """The "data", and their "selection" where mocks need one."""
    roles = {}
    if config.box.origin or config.calibration.size:
        roles["selection"] = graph.add("select", FitSettings.of(config).scene)
    if config.measured:
        return roles | {"data": graph.add("ingest", IngestSettings.of(config))}
    return roles | {"data": graph.add("simulate", SimulateSettings.of(config), roles)}


def _add_fit(graph: Builder, config: Config, data: Roles, start: Roles) -> Roles:
    """`data`, with the model's "calibration" from `start`, and the MAP, their "reconstruction"."""
    roles = data | {"calibration": graph.add("calibrate", CalibrateSettings.of(small_box(config)), start)}
    return roles | {"reconstruction": graph.add("reconstruct", FitSettings.of(config), roles)}


def _add_pass(graph: Builder, config: Config, plan: Pass, point: Roles, measured: Roles) -> Roles:
    """All that an estimate needs: what is `measured` of the data, and mocks at the expansion `point`."""
    roles = _only(point, "calibration") | measured
    roles |= _add_ensemble(graph, small_box(config), plan, point)
    settings = MockSettings.of(config, source_of(config), plan.seed)
    flag = _fitted_if(plan.fits_full_size)

    def mocks(count: int) -> list[Task]:
        return [graph.add("mock", settings, point, number=i, **flag) for i in range(count)]

    roles |= numbered("mock", mocks(plan.full_size))
    if plan.moved:
        graph = graph.within("moved-")
        point = point | {"calibration": graph.add("pivot", EstimatorSettings.of(config, final=False), roles)}
        roles |= numbered("moved", mocks(plan.moved))
    return roles


def _add_ensemble(graph: Builder, config: Config, plan: Pass, point: Roles) -> Roles:
    """The mocks at each fidelity, and their derivatives. `config` is that of their box."""
    stage = "small" if config.calibration.within else "mock"
    roles: Roles = {}
    for kind, count in plan.finer.items():
        settings = MockSettings.of(config, source_of(config, kind), plan.seed)
        finer = [
            graph.add("refine", settings, point, kind=kind, number=i, **_fitted_if(i < plan.fitted_finer))
            for i in range(count)
        ]
        roles |= numbered(kind, finer)

    def add(count: int, kept: int, source: SourceSettings) -> list[Task]:
        settings = MockSettings.of(config, source, plan.seed)
        kind = {"kind": "function"} if isinstance(source, FromFunction) else {}
        return [
            graph.add(
                stage, settings, point, False, number=i, keep=i < kept, **kind, **_fitted_if(i < plan.fitted)
            )
            for i in range(count)
        ]

    count = max((each.mocks for each in plan.derivatives), default=config.estimator.row_mocks)
    kept = max((min(each.mocks, each.fitted) for each in plan.derivatives), default=count)
    # The user's own mocks may not be able to take injections.
    apart = config.mock_files or config.estimator.row_solver == "truth"
    mocks = [
        graph.add("mock", MockFileSettings.of(config, i), point, number=i, kind="file")
        for i in range(config.mock_files)
    ] or add(plan.mocks, 0 if apart else kept, source_of(config))
    injected = add(count, kept, Simulated.of(config)) if apart else mocks[:count]
    rows = []
    for i, mock in enumerate(injected):
        for each in (each for each in plan.derivatives if i < each.mocks):
            step = RowSettings(mock.settings, each.injection, config.optimizer.row_tolerance)
            member = {"column": each.column, "number": i, **_fitted_if(i < each.fitted)}
            rows.append(graph.add("fisher", step, point | {"mock": mock}, False, **member))
    roles |= numbered(stage, mocks) | numbered("row", rows)
    return roles | (numbered("injected", injected) if config.mock_files else {})


def _add_validation(graph: Builder, config: Config, point: Roles, mocks: Roles, assembly: Task) -> Task:
    """Independent truths; and, where no finer mocks are made anyway, some mocks at a finer resolution."""
    section, estimator, settings = config.validation, config.estimator, TrialSettings.of(config)
    needs = point | ({"assembly": assembly} if settings.estimator else {}) | _only(mocks, "bao")
    if settings.mocks:
        needs |= _only(mocks, *(f"mock.{i}" for i in range(moved_mocks(config, estimator.mocks))))
    trials = [graph.add("trial", settings, needs, number=i) for i in range(section.trials)]
    roles = {"assembly": assembly} | numbered("trial", trials)
    nbody = config.truth.solver != "model" and estimator.mock_solver == "truth" and not config.user_mocks
    if nbody and len(config.fidelities) == 1:
        source = Simulated.of(config, config.fidelities["cheap"].refined(section.refinement))
        finer = MockSettings.of(config, source, estimator.seed)
        for i in range(min(section.resolution_pairs, estimator.mocks)):
            roles[f"pair.{i}"] = graph.add(
                "resolution", finer, point | {"mock": mocks[f"mock.{i}"]}, number=i
            )
    return graph.add("coverage", CoverageSettings.of(config), roles, publishes=True)


def _add_samples(graph: Builder, config: Config, fitted: Roles) -> Task:
    """The samples, their moments, which are returned, and the maps."""
    drawing, scene = DrawSettings.of(config), FitSettings.of(config).scene
    draws = [graph.add("draw", drawing, fitted, number=i) for i in range(config.sampling.count)]
    samples = numbered("sample", draws)
    needs = _only(fitted, "selection", "calibration") | samples
    moments = graph.add(
        "moments", MomentsSettings(scene.frame, config.sampling.method), needs, publishes=True
    )
    needs = fitted | samples | {"moments": moments}
    graph.add("maps", ReportSettings(scene, 0.0), needs, publishes=True, alone=config.sampling.only)
    return moments


def _add_report(graph: Builder, config: Config, shown: Roles) -> None:
    settings = ReportSettings(FitSettings.of(config).scene, config.bins.width)
    report = graph.add("report", settings, shown, publishes=True)
    if config.blinding.secret:
        graph.add("blind", config.blinding, shown | {"report": report}, publishes=True)


def _fitted_if(fitted: bool) -> dict[str, Any]:
    """The member of a task that tells it to measure a mock's galaxies without a fit."""
    return {} if fitted else {"fit": False}


def _only(roles: Roles, *names: str) -> Roles:
    return {name: roles[name] for name in names if name in roles}
