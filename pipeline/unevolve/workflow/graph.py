"""The tasks of a run, and what each depends on. Needs neither MPI nor compiled code."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.fidelity import PAIRS
from unevolve.config.keys import InputPath, flatten
from unevolve.config.plugins import CodePath
from unevolve.config.views import FitSettings, Frame, FromFunction, Simulated, SourceSettings, source_of
from unevolve.estimator.settings import CoverageSettings, EstimatorSettings
from unevolve.mesh.bins import bin_of, edges_of
from unevolve.mesh.box import Box
from unevolve.workflow.settings import (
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
)
from unevolve.workflow.task import Task

#: A stage's is raised when a change to its code alters its results. Its old checkpoints are then not used.
REVISIONS = {"assemble": 2, "coverage": 2, "report": 2}
#: A survey holds only a few of its first bin's waves, so their response is averaged over this many mocks.
_FIRST_BIN_MOCKS = 4
#: The pivot need only come within a few per cent. It takes this many mocks, twice that for a tracer model,
#: and the row of every so many bins.
_PILOT_MOCKS, _PILOT_STRIDE = 4, 3


def bin_edges(config: Config) -> np.ndarray:
    return edges_of(Frame.of(config), config.bins)


def injected_columns(config: Config) -> list[int | str]:
    """What the Fisher tasks perturb: bins by number, then parameters by name."""
    if config.estimator.response != "injection":
        return []
    edges = bin_edges(config)
    count = len(edges) - 1
    bins = {*range(0, count, config.estimator.row_stride), count - 1}
    if bin_of(edges, np.array(Box(config.box.size, config.box.mesh).k_range[1])) == count:
        bins.add(count)  # the catch-all bin above k_max
    return [*sorted(bins), *config.injected_parameters]


def refined_mocks(config: Config) -> dict[str, int]:
    """How many mocks are made again at each higher fidelity. The slowest come first."""
    if config.halos.particles:
        return {"halo": config.halos.mocks}
    return {
        kind: min(count, config.estimator.mocks) for kind, count in PAIRS.items() if config.truth.converge
    }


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
    graph, fitting = _Graph(digests, inherited or {}), FitSettings.of(config)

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
        graph.prefix, final = (
            f"round{iteration}-" if iteration else "",
            iteration == config.estimator.iterations,
        )
        calibration = graph.add("calibrate", CalibrateSettings.of(small), previous)
        base = mocking = {**observed, "calibration": calibration}
        fit = graph.add("reconstruct", fitting, {**base, "data": data})
        if config.calibration.size:
            mocking = base | {"calibration": _add_pivot(graph, config, base, fit)}
        ensemble = _add_ensemble(graph, small, mocking)
        if config.calibration.size:
            full = MockSettings.of(config, source_of(config))
            ensemble |= _roles(
                "mock", [graph.add("mock", full, mocking, number=i) for i in range(config.estimator.mocks)]
            )
        needs = {"calibration": mocking["calibration"], "reconstruction": fit, **ensemble}
        assembly = graph.add("assemble", EstimatorSettings.of(config, final), needs, publishes=final)
        previous = {"previous": assembly, "previous_calibration": calibration}
        graph.round += 0 if final else 1

    given = {**base, "data": data, "reconstruction": fit}
    shown = {**given, "assembly": assembly}
    if config.validation.trials:
        needs = {"assembly": assembly, **_add_trials(graph, config, mocking, ensemble)}
        shown["coverage"] = graph.add("coverage", CoverageSettings.of(config), needs, publishes=True)
    if config.sampling.count:
        drawing = DrawSettings.of(config)
        draws = [graph.add("draw", drawing, given, number=i) for i in range(config.sampling.count)]
        moments = MomentsSettings(fitting.scene.frame, config.sampling.method)
        shown["moments"] = graph.add("moments", moments, {**base, **_roles("sample", draws)}, publishes=True)
    graph.add("report", ReportSettings(fitting.scene, config.bins.width), shown, publishes=True)
    return graph.tasks


def _add_pivot(graph: "_Graph", config: Config, base: Mapping[str, Task], fit: Task) -> Task:
    """A first pass through the calibration box, at the fiducial, and the estimate that it gives."""
    small, prefix = small_box(config), graph.prefix
    least = max(_PILOT_MOCKS * (2 if config.parameters.fit else 1), len(config.parameters.estimate) + 3)
    estimator = dataclasses.replace(
        small.estimator,
        mocks=min(small.estimator.mocks, least),
        row_mocks=1,
        row_stride=1 if config.injected_parameters else _PILOT_STRIDE,
        seed=small.estimator.seed + 2**63,  # so that its response is an independent measurement
    )
    graph.prefix = f"{prefix}pilot-"
    finer = {"fine": 1} if config.truth.converge else {}
    pilot = _add_ensemble(graph, dataclasses.replace(small, estimator=estimator), base, finer)
    graph.prefix = prefix
    needs = {"calibration": base["calibration"], "reconstruction": fit, **pilot}
    pivot = graph.add("pivot", EstimatorSettings.of(config, final=False), needs)
    graph.round += 1
    return pivot


def _add_ensemble(
    graph: "_Graph", config: Config, base: Mapping[str, Task], finer: Mapping[str, int] | None = None
) -> dict[str, Task]:
    """The mocks at each fidelity, and the rows of the response, by their roles."""
    estimator, stage = config.estimator, "small" if config.calibration.within else "mock"
    roles: dict[str, Task] = {}
    for kind, count in (refined_mocks(config) if finer is None else finer).items():
        settings = MockSettings.of(config, source_of(config, kind))
        roles |= _roles(
            kind, [graph.add("refine", settings, base, kind=kind, number=i) for i in range(count)]
        )

    def add(count: int, kept: int, source: SourceSettings) -> list[Task]:
        settings = MockSettings.of(config, source)
        kind: dict[str, Any] = {"kind": "function"} if isinstance(source, FromFunction) else {}
        return [graph.add(stage, settings, base, number=i, keep=i < kept, **kind) for i in range(count)]

    rows = max(estimator.row_mocks, min(_FIRST_BIN_MOCKS, estimator.mocks) if config.box.origin else 0)
    # The user's own mocks may not be able to take injections.
    apart = config.mock_files or estimator.row_solver == "truth"
    mocks = [
        graph.add("mock", MockFileSettings.of(config, i), base, number=i, kind="file")
        for i in range(config.mock_files)
    ] or add(estimator.mocks, 0 if apart else rows, source_of(config))
    injected = add(rows, rows, Simulated.of(config)) if apart else mocks[:rows]
    responses = [
        graph.add(
            "fisher",
            RowSettings.of(config, mock.settings, column),
            {**base, "mock": mock},
            column=column,
            number=i,
        )
        for i, mock in enumerate(injected)
        for column in injected_columns(config)
        if i < estimator.row_mocks or column == 0
    ]
    roles |= _roles(stage, mocks) | _roles("row", responses)
    return roles | (_roles("injected", injected) if config.mock_files else {})


def _add_trials(
    graph: "_Graph", config: Config, base: Mapping[str, Task], ensemble: Mapping[str, Task]
) -> dict[str, Task]:
    """Independent truths; and, where no finer mocks are made anyway, some mocks at a finer resolution."""
    section, settings = config.validation, TrialSettings.of(config)
    roles = _roles("trial", [graph.add("trial", settings, base, number=i) for i in range(section.trials)])
    nbody = (
        config.truth.solver != "model" and config.estimator.mock_solver == "truth" and not config.user_mocks
    )
    if nbody and len(config.fidelities) == 1:
        finer = MockSettings.of(
            config, Simulated.of(config, config.fidelities["cheap"].refined(section.refinement))
        )
        for i in range(min(section.resolution_pairs, config.estimator.mocks)):
            roles[f"pair.{i}"] = graph.add(
                "resolution", finer, {**base, "mock": ensemble[f"mock.{i}"]}, number=i
            )
    return roles


def _roles(role: str, tasks: list[Task]) -> dict[str, Task]:
    return {f"{role}.{i}": task for i, task in enumerate(tasks)}


class _Graph:
    def __init__(self, digests: Mapping[str, str], inherited: Mapping[str, str]) -> None:
        self.tasks: list[Task] = []
        self.round, self.prefix = 0, ""
        self._digests, self._inherited = digests, inherited
        self._counts: dict[str, int] = {}
        self._digest = functools.cache(self._digest_of)

    def add(
        self,
        stage: str,
        settings: Hashable,
        needs: Mapping[str, Task] | None = None,
        publishes: bool = False,
        **member: Any,
    ) -> Task:
        needs = needs or {}
        inputs = {role: task.fingerprint for role, task in needs.items()}
        fingerprint = _hash(
            [stage, REVISIONS.get(stage, 1), self._digest(settings), member, inputs, publishes]
        )
        words = [stage, *(str(member[word]) for word in ("kind", "column", "number") if word in member)]
        name = self.prefix + "-".join(words).replace(".", "-").replace("_", "-")
        checkpoint = self._inherited.get(f"{name}-{fingerprint}", f"{name}-{fingerprint}")
        index = self._counts[stage] = self._counts.get(stage, -1) + 1
        self.tasks.append(
            Task(stage, name, index, self.round, fingerprint, checkpoint, settings, needs, member, publishes)
        )
        return self.tasks[-1]

    def _digest_of(self, settings: Hashable) -> str:
        return _hash(by_content(settings, self._digests))


def by_content(value: Any, digests: Mapping[str, str]) -> Any:
    """Settings as JSON would hold them, with a file's checksum in the place of its path."""
    if dataclasses.is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
    if isinstance(value, dict):
        return {name: by_content(item, digests) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [by_content(item, digests) for item in value]
    if isinstance(value, CodePath):  # its version stands beside it
        return value.rpartition(":")[2]
    return digests[value] if isinstance(value, InputPath) else value


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
