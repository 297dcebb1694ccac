"""Another catalogue's way through a finished run: it is read, fitted and estimated as the run's data were.

All that depends only on the run is built once, and serves every catalogue of a process.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from unevolve.config.bao import METHODS
from unevolve.config.data import DataSection
from unevolve.mocks.universe import Stream
from unevolve.stages.bao_block import bao_of_files
from unevolve.store.checkpoint import Checkpoint
from unevolve.store.schemas import Fit
from unevolve.store.suite import Measured
from unevolve.survey.measure import measure
from unevolve.survey.own_randoms import moved_fraction, with_own_randoms
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import Inference
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


class Stored:
    """A `Host` that opens each of a finished run's checkpoints once, and saves nothing."""

    def __init__(self, opener: Callable[[Task], Checkpoint], provenance: Mapping[str, Any]) -> None:
        self.provenance = provenance
        self._opener = opener
        self._opened: dict[str, Checkpoint] = {}

    def open(self, task: Task) -> Checkpoint:
        if task.name not in self._opened:
            self._opened[task.name] = self._opener(task)
        return self._opened[task.name]

    def with_fit(self, assembly: Task, fit: Fit) -> "Stored":
        """The same run, had the data that `assembly` reads given another fit."""
        other = Stored(self.open, self.provenance)
        for role, changes in (("reconstruction", fit), ("bao", {"likelihood": fit.get("bao")})):
            if task := assembly.needs.get(role):
                checkpoint = other._opened[task.name] = copy.copy(self.open(task))
                checkpoint.meta = {**checkpoint.meta, **changes}
        return other

    def resume(self) -> None:
        return None

    def should_save(self) -> bool:
        return False

    def save(self, state: Product) -> None:
        raise AssertionError("nothing asks for a state to be saved")

    def progress(self, note: str, share: float | None = None) -> None:
        """A catalogue is the least step that is shown."""


class Fitter:
    """Fits catalogues as the data of a run's `assembly` task were. All methods are collective.

    Args:
        methods: In a run for the BAO, the fields whose multipoles are wanted.
    """

    def __init__(self, assembly: Task, work: Workspace, host: Host, methods: Sequence[str] = ()) -> None:
        self._task, self._bao = assembly.needs["reconstruction"], assembly.needs.get("bao")
        self._work, self._host, self._methods = work, host, methods

    @cached_property
    def inference(self) -> Inference:
        settings = self._task.settings
        if self._methods:
            settings = replace(settings, statistics=tuple(METHODS[method] for method in self._methods))
        return self._work.inference(settings, self._task, self._host)

    def __call__(self, tracers: Sequence[DataSection]) -> tuple[Measured, Callable[[], np.ndarray]]:
        """What is kept of the files that `tracers` name; and what gives the modes of their linear field."""
        inference = self.inference
        seed = self._task.needs["data"].settings.seed
        data, densities, notes, moved = [], [], [], 0.0
        for number, (probe, keys) in enumerate(zip(inference.scene.probes, tracers, strict=True)):
            keys = replace(keys, mocks=None)
            source = probe.open(keys)
            own = with_own_randoms(probe, keys)
            moved = max(moved, moved_fraction(probe, own))
            field, doubts = measure(own, source, (Stream.INGEST, seed, number))
            data.append(inference.mesh.r2c(field))
            notes += doubts
            if keys.counts_tracers and probe.number_density:
                volume = probe.observed_fraction * probe.mesh.box.volume
                densities.append(source.observed_count() / volume / probe.number_density)
        search = inference.find_map(data, None)
        whole = not self._methods
        fit = inference.summary(search, compared=whole, labelled=whole)
        point = search.current.point
        del search, data
        if self._bao:
            ingest = next(step for step in self._bao.settings.steps if step.stage == "ingest")
            paths = {word: getattr(tracers[0], word) for word in ("catalog", "field", "randoms")}
            files = [replace(keys, **paths) for keys in ingest.settings.files]
            fit["bao"] = bao_of_files(self._bao, self._work, self._host, files)
        measured = Measured(fit=fit, densities=densities, randoms_moved=moved, notes=notes)
        return measured, lambda: cast(np.ndarray, inference.posterior.linear(point))
