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
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.forward.sighted import blurred
from unevolve.io.catalogs.painting import paint_catalog
from unevolve.io.catalogs.plane import mask_of
from unevolve.io.catalogs.randoms import open_like
from unevolve.mesh.algebra import mean
from unevolve.mocks.universe import Stream
from unevolve.parallel import together
from unevolve.store.checkpoint import Checkpoint
from unevolve.store.schemas import Fit
from unevolve.store.suite import Measured
from unevolve.survey.measure import measure
from unevolve.survey.probe import Probe
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import Inference
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace

#: In Mpc/h: two sets of randoms are compared under a Gaussian of this radius, which hides their shot noise.
_COMPARISON_RADIUS = 25.0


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

    def with_fit(self, task: Task, fit: Fit) -> "Stored":
        """The same run, had the data's `task` found another fit."""
        other, checkpoint = copy.copy(self), copy.copy(self.open(task))
        checkpoint.meta = {**checkpoint.meta, **fit}
        other._opened = {task.name: checkpoint}
        other._opener = self.open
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
    """Fits catalogues with the posterior of a run's `reconstruct` task. All methods are collective.

    Args:
        methods: In a run for the BAO, the fields whose multipoles are wanted.
    """

    def __init__(self, task: Task, work: Workspace, host: Host, methods: Sequence[str] = ()) -> None:
        self._task, self._work, self._host = task, work, host
        self._methods = methods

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
            if keys.randoms != probe.tracer.randoms:
                probe, share = with_randoms(probe, keys)
                moved = max(moved, share)
            field, doubts = measure(probe, source, (Stream.INGEST, seed, number))
            data.append(inference.mesh.r2c(field))
            notes += doubts
            if keys.counts_tracers and probe.number_density:
                volume = probe.observed_fraction * probe.mesh.box.volume
                densities.append(source.observed_count() / volume / probe.number_density)
        search = inference.find_map(data, None)
        whole = not self._methods
        fit = inference.summary(search, compared=whole, labelled=whole)
        point = search.current.point
        measured = Measured(fit=fit, densities=densities, randoms_moved=moved, notes=notes)
        return measured, lambda: cast(np.ndarray, inference.posterior.linear(point))


def with_randoms(probe: Probe, keys: DataSection) -> tuple[Probe, float]:
    """The probe for a catalogue with its own randoms; and the fraction of them that differs from the run's.

    The contrast is δ = (n − r) / S. The randoms r are the catalogue's, so they carry its radial integral
    constraint. The selection S only weighs the cells, and stays the run's, as do the window and the mocks.
    """
    mesh, frame, footprint = probe.mesh, probe.frame, probe.footprint
    mask = mask_of(keys, mesh.comm) if keys.on_sky else None
    with together(mesh.comm):
        randoms = open_like(str(keys.randoms), keys, frame.cosmology.h)
        randoms = randoms.placed(frame.box, Cosmology.of(frame.cosmology), mask)
    own = paint_catalog(mesh, randoms)[0] * probe.seen
    selection = np.asarray(footprint.selection)
    usual = selection if footprint.detail is None else selection + footprint.detail
    total = mean(mesh, own)
    if total <= 0:
        raise InputError(
            f"no point of {keys.randoms} is within the run's survey: give the randoms of the same region"
        ).on_all_ranks()
    own = (own * (mean(mesh, usual) / total)).astype(mesh.dtype)
    difference = blurred(mesh, own - usual, _COMPARISON_RADIUS)
    other = copy.copy(probe)
    other.footprint = replace(footprint, detail=own - selection)
    return other, mean(mesh, np.abs(difference)) / mean(mesh, usual) / 2
