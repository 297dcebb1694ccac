"""The tasks that analyse many universes: mocks, rows, passes through a calibration box, and trials."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.cosmology import DILATIONS, FEWEST_MOCKS, FEWEST_ROW_MOCKS, varied
from unevolve.config.fidelity import PAIRS
from unevolve.config.views import Frame, FromFunction, Simulated, SourceSettings, source_of
from unevolve.estimator.settings import EstimatorSettings
from unevolve.mesh.bins import bin_of, edges_of
from unevolve.mesh.box import Box
from unevolve.workflow.builder import Builder, numbered
from unevolve.workflow.settings import (
    MockFileSettings,
    MockSettings,
    RowSettings,
    TrialSettings,
)
from unevolve.workflow.task import Task

#: A survey holds only a few of its first bin's waves, so their response is averaged over this many mocks.
_FIRST_BIN_MOCKS = 4
#: The pivot need only come within a few per cent. It takes this many mocks, twice that for a tracer model,
#: and the row of every so many bins.
_PILOT_MOCKS, _PILOT_STRIDE = 4, 3
#: A cosmology's first steps need not be precise: five mocks for each statistic put the pivot within 0.5σ.
_MOST_PILOT_MOCKS = 170
#: So many mocks are made again at a new pivot, to show where the linear model fails.
_PAIRS = 2
#: A few waves decide how a mock changes with f_NL, and that differs by half between mocks. So one in this
#: many is made again.
_F_NL_STRIDE = 8
#: A cosmology's estimate rests on its own slopes, which get this many times `row_mocks`. Those by bin only
#: take out cosmic variance, and get this many mocks.
_COSMOLOGICAL_ROWS, _BAND_ROWS = 4, 2
#: A stretch along the line of sight moves structure across bins and edges, so its slope gets this many.
_DILATION_ROWS = 8


def injected_columns(config: Config) -> list[int | str]:
    """What the Fisher tasks perturb: bins by number, then parameters by name."""
    if config.estimator.response != "injection":
        return []
    edges = edges_of(Frame.of(config), config.bins)
    count = len(edges) - 1
    bins = {*range(0, count, config.estimator.row_stride), count - 1}
    if bin_of(edges, np.array(Box(config.box.size, config.box.mesh).k_range[1])) == count:
        bins.add(count)  # the catch-all bin above k_max
    return [*sorted(bins), *config.injected_parameters, *varied(config.cosmology.free, config.box)]


def refined_mocks(config: Config) -> dict[str, int]:
    """How many mocks are made again at each higher fidelity. The slowest come first."""
    if config.halos.particles:
        return {"halo": config.halos.mocks}
    return {
        kind: min(count, config.estimator.mocks) for kind, count in PAIRS.items() if config.truth.converge
    }


def moved_mocks(config: Config) -> int:
    """How many mocks are made again at a new estimate."""
    mocks = config.estimator.mocks
    return mocks // _F_NL_STRIDE if "f_nl" in config.cosmology.free else min(_PAIRS, mocks)


def add_full_size(graph: Builder, config: Config, base: Mapping[str, Task]) -> dict[str, Task]:
    """The mocks of the data's size, where the ensemble is in a calibration box."""
    if not config.calibration.size:
        return {}
    settings = MockSettings.of(config, source_of(config))
    return numbered(
        "mock", [graph.add("mock", settings, base, number=i) for i in range(config.estimator.mocks)]
    )


def add_pivot(graph: Builder, config: Config, base: Mapping[str, Task], fit: Task) -> Task:
    """A lighter pass through the ensemble, and the estimate that it gives."""
    prefix, estimator, mocks = graph.prefix, config.estimator, config.ensemble[1]
    # Other seeds make its response an independent measurement.
    estimator = dataclasses.replace(estimator, seed=estimator.seed + 2**63)
    if config.cosmology.free:
        mocks, rows = min(max(mocks // 3, FEWEST_MOCKS), _MOST_PILOT_MOCKS), FEWEST_ROW_MOCKS
        full = min(estimator.mocks, _PAIRS) if config.calibration.size else mocks
        estimator = dataclasses.replace(estimator, mocks=full, row_mocks=rows)
    else:
        mocks = min(
            mocks,
            max(_PILOT_MOCKS * (2 if config.parameters.fit else 1), len(config.parameters.estimate) + 3),
        )
        stride = 1 if config.injected_parameters else _PILOT_STRIDE
        estimator = dataclasses.replace(estimator, mocks=0, row_mocks=1, row_stride=stride)
    light = dataclasses.replace(
        config, estimator=estimator, calibration=dataclasses.replace(config.calibration, mocks=mocks)
    )
    graph.prefix = f"{prefix}pilot-"
    finer = {"fine": 1} if config.truth.converge else {}
    pilot = add_ensemble(graph, small_box(light), base, finer, last=False) | add_full_size(graph, light, base)
    needs = {"calibration": base["calibration"], "reconstruction": fit, **pilot}
    # A cosmology may start 20% away, which takes two steps to come close.
    needs |= add_moved(graph, light, base, needs) if config.cosmology.free else {}
    pivot = graph.add("pivot", EstimatorSettings.of(config, final=False), needs)
    graph.prefix, graph.round = prefix, graph.round + 1
    return pivot


def add_moved(
    graph: Builder, config: Config, base: Mapping[str, Task], needs: Mapping[str, Task]
) -> dict[str, Task]:
    """A first estimate from what the estimator `needs`, and the first mocks again at that."""
    prefix, settings = graph.prefix, MockSettings.of(config, source_of(config))
    graph.prefix = f"{prefix}moved-"
    base = {**base, "calibration": graph.add("pivot", EstimatorSettings.of(config, final=False), needs)}
    graph.round += 1
    moved = [graph.add("mock", settings, base, number=i) for i in range(moved_mocks(config))]
    graph.prefix = prefix
    return numbered("moved", moved)


def add_ensemble(
    graph: Builder,
    config: Config,
    base: Mapping[str, Task],
    finer: Mapping[str, int] | None = None,
    last: bool = True,
) -> dict[str, Task]:
    """The mocks at each fidelity, and the rows of the response, by their roles.

    Only the `last` pass needs the slopes by a survey's dilations.
    """
    columns = [column for column in injected_columns(config) if last or column not in DILATIONS]
    estimator, stage = config.estimator, "small" if config.calibration.within else "mock"
    roles: dict[str, Task] = {}
    for kind, count in (refined_mocks(config) if finer is None else finer).items():
        settings = MockSettings.of(config, source_of(config, kind))
        roles |= numbered(
            kind, [graph.add("refine", settings, base, kind=kind, number=i) for i in range(count)]
        )

    def add(count: int, kept: int, source: SourceSettings) -> list[Task]:
        settings = MockSettings.of(config, source)
        kind: dict[str, Any] = {"kind": "function"} if isinstance(source, FromFunction) else {}
        return [graph.add(stage, settings, base, number=i, keep=i < kept, **kind) for i in range(count)]

    rows = max([_row_mocks(config, 0), *(_row_mocks(config, column) for column in columns)])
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
        for column in columns
        if i < _row_mocks(config, column)
    ]
    roles |= numbered(stage, mocks) | numbered("row", responses)
    return roles | (numbered("injected", injected) if config.mock_files else {})


def _row_mocks(config: Config, column: int | str) -> int:
    """Over how many mocks a column of the response is averaged."""
    estimator = config.estimator
    first = min(_FIRST_BIN_MOCKS, estimator.mocks) if config.box.origin and column == 0 else 0
    if config.cosmology.free:
        share = _COSMOLOGICAL_ROWS if column in varied(config.cosmology.free, config.box) else 1
        share = _DILATION_ROWS if column in DILATIONS else share
        count = _BAND_ROWS if isinstance(column, int) else share * estimator.row_mocks
        return max(min(count, estimator.mocks), first)
    return max(estimator.row_mocks, first)


def add_trials(
    graph: Builder, config: Config, base: Mapping[str, Task], ensemble: Mapping[str, Task], assembly: Task
) -> dict[str, Task]:
    """Independent truths; and, where no finer mocks are made anyway, some mocks at a finer resolution."""
    section, settings = config.validation, TrialSettings.of(config)
    needs = {**base, "assembly": assembly} if settings.estimator else dict(base)
    if settings.mocks:
        needs |= {f"mock.{i}": ensemble[f"mock.{i}"] for i in range(moved_mocks(config))}
    roles = numbered("trial", [graph.add("trial", settings, needs, number=i) for i in range(section.trials)])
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
