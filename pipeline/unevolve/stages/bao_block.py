"""The BAO of a cosmology run: the steps of `--for bao`, done as one task and in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from unevolve.bao.bins import Range
from unevolve.bao.result import wiggles_of
from unevolve.bao.template import fit_response
from unevolve.bao.window import ELLS, Window
from unevolve.config.bao import METHODS
from unevolve.config.data import DataSection
from unevolve.config.views import FitSettings
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.cosmology.ruler import sound_horizon_of
from unevolve.estimator.summary.template_fit import template_fits
from unevolve.mocks.universe import Universe
from unevolve.parallel import on_root
from unevolve.results.record import plain
from unevolve.stages.bao import template_of
from unevolve.stages.dispatch import function_of
from unevolve.store.schemas import BaoLikelihood
from unevolve.workflow.context import Host, Product
from unevolve.workflow.scene import field_name
from unevolve.workflow.settings import BaoBlockSettings, BaoSettings, MockSettings
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from unevolve.mesh.protocol import Mesh
    from unevolve.store.checkpoint import Checkpoint
    from unevolve.workflow.workspace import Workspace

#: The stages whose results hold for any catalogue like the data.
_SHARED = "tracers", "calibrate", "window", "mock"


def run(task: Task[BaoBlockSettings], work: Workspace, host: Host) -> Product:
    steps = _Steps(task.settings, work, host)
    likelihood = steps.likelihood()
    shared = {step.name: steps.done[step.name].meta for step in task.settings.steps if step.stage in _SHARED}
    return Product({"likelihood": likelihood, "shared": shared})


def bao_of_files(task: Task, work: Workspace, host: Host, files: Sequence[DataSection]) -> BaoLikelihood:
    """That of another catalogue, by the response that the finished `task` has measured. Collective.

    Args:
        files: The catalogue's keys, as those of `bao_config` with other paths.
    """
    steps = _Steps.after(task, work, host)
    ingest = steps.first("ingest")
    steps.do(replace(ingest, settings=replace(ingest.settings, files=tuple(files))))
    return steps.likelihood()


def bao_of_universe(task: Task, work: Workspace, host: Host, truth: Universe) -> BaoLikelihood:
    """The same for a mock with the linear field and the cosmology of `truth`. Collective.

    Its galaxies follow the bias expansion that the `task` has fitted on its own, finer mesh.
    """
    steps = _Steps.after(task, work, host)
    mock = steps.first("mock")
    scene, fitted = work.scene(mock.settings.fit.scene), mock.settings.fit.fit
    values = scene.values.updated(steps.done[steps.first("calibrate").name].meta["values"])
    values = values.amplified(truth.values["sigma8"], fitted)
    # A survey is listed at the fiducial's distances only where the frame says that those are measured.
    frame = replace(scene.frame, cosmology=truth.values.frame.cosmology)
    cosmological = {name: truth.values[name] for name in (*vars(truth.cosmology), *frame.varied)}
    universe = Universe(truth.seed, truth.power, replace(values.updated(cosmological), frame=frame))
    data = zip(scene.frame.tracers, scene.source(mock.settings.source)(universe), strict=True)
    fields = {field_name("data", name): scene.mesh.c2r(modes) for name, modes in data}
    steps.done[steps.first("ingest").name] = _Held({}, fields)
    return steps.likelihood()


def _of_map(settings: Any) -> Any:
    """A step's settings, by which a fit measures only the MAP's multipoles."""
    if isinstance(settings, MockSettings):
        return replace(settings, fit=_of_map(settings.fit))
    return (
        replace(settings, statistics=(METHODS["field"],)) if isinstance(settings, FitSettings) else settings
    )


def _template_fit(assembly: Task[BaoSettings], host: _Steps) -> BaoLikelihood:
    """That of the MAP, as `--for bao` makes it. The fields that it is compared with there are left out."""
    keys, name = assembly.settings.bao, METHODS["field"]
    calibration, data = (host.open(assembly.needs[role]).meta for role in ("calibration", "reconstruction"))
    window = Window.of(host.open(assembly.needs["window"]).meta["window"])
    smooth, fitted = PowerSpectrum.of(calibration["fiducial"]), Range(keys.k_min, keys.k_max, keys.broadband)
    mocks = [host.open(mock).meta["blocks"][name] for mock in assembly.members("mock")]
    raised, lowered = np.reshape(mocks, (keys.pairs, 2, len(ELLS), -1)).mean(0)
    of_mocks = wiggles_of(PowerSpectrum.of(calibration["cosmology"]), smooth, "cosmology.power")
    response = {"field": fit_response(window, raised, lowered, of_mocks, fitted)}
    power, wiggles = template_of(assembly.settings, calibration)
    found = template_fits(window, data["blocks"], response, wiggles, fitted)["field"].bao(smooth)
    cosmology = Cosmology.of(assembly.settings.frame.cosmology)
    return BaoLikelihood(
        alpha=found.surface["alpha"].tolist(),
        alpha_ap=found.surface["alpha_ap"].tolist(),
        chi2=found.surface["chi2"].tolist(),
        sound_horizon=sound_horizon_of(power, cosmology) if keys.template else cosmology.sound_horizon,
        significance=found.significance,
        misfit=(found.chi2, found.degrees_of_freedom),
    )


@dataclass(frozen=True)
class _Held:
    """What stands for a step's checkpoint."""

    meta: Mapping[str, Any]
    fields: Mapping[str, Any] = field(default_factory=dict)

    def read(self, name: str, mesh: Mesh) -> np.ndarray:
        return self.fields[name].copy()


class _Steps:
    """Implements `Host` for the steps. None is resumed, as each takes one short fit at most."""

    def __init__(self, settings: BaoBlockSettings, work: Workspace, host: Host) -> None:
        self._work, self._host, self._name = work, host, ""
        # The workspace keeps the selection, so it need not be stored.
        self._steps = [step for step in settings.steps if step.stage != "select"]
        self.provenance = host.provenance
        self.done: dict[str, _Held] = {}

    @classmethod
    def after(cls, task: Task[BaoBlockSettings], work: Workspace, host: Host) -> _Steps:
        steps = cls(task.settings, work, host)
        steps.done |= {name: _Held(meta) for name, meta in host.open(task).meta["shared"].items()}
        return steps

    def first(self, stage: str) -> Task:
        return next(step for step in self._steps if step.stage == stage)

    def do(self, step: Task) -> None:
        self._name = step.name
        needs = {role: need for role, need in step.needs.items() if need.stage != "select"}
        product = function_of(step)(
            replace(step, needs=needs, settings=_of_map(step.settings)), self._work, self
        )
        self.done[step.name] = _Held(plain(product.meta), product.fields if step.stage == "ingest" else {})

    def likelihood(self) -> BaoLikelihood:
        """Do the steps that are left."""
        *steps, assembly = self._steps
        for step in steps:
            if step.name not in self.done:
                self.do(step)
        return on_root(self._work.comm, lambda: _template_fit(assembly, self))

    def open(self, task: Task) -> Checkpoint:
        return cast("Checkpoint", self.done[task.name])

    def resume(self) -> None:
        return None

    def should_save(self) -> bool:
        return self._host.should_save()

    def save(self, state: Product) -> None:
        """Keeps nothing, but lets a signal stop the task."""
        self._host.save(Product({}))

    def progress(self, note: str, share: float | None = None) -> None:
        self._host.progress(f"{self._name}: {note}")
