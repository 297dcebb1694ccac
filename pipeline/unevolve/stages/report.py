"""Reduces the stored fields to slices and spectra, and has one rank draw the report from them."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.mesh.box import along
from unevolve.mesh.fourier import radial, wavenumbers
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.parallel import together
from unevolve.report.contents import BoxSlices, Contents, FieldPair, Tracer
from unevolve.results.run import Result
from unevolve.results.validation import Validation
from unevolve.workflow.context import Host, Product
from unevolve.workflow.scene import Scene, field_name
from unevolve.workflow.settings import ReportSettings
from unevolve.workflow.sky_view import sky_view
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace

if TYPE_CHECKING:
    from unevolve.store.checkpoint import Checkpoint
    from unevolve.survey.probe import Probe

#: In Mpc/h.
_THICKNESS = 24.0
_MOST_PIXELS = 512
_MOST_EXTRA_BINS = 60


def run(task: Task[ReportSettings], work: Workspace, host: Host) -> Product:
    result = Result.from_json(host.open(task.needs["assembly"]).meta["result"])
    return Product({}, files=drawn(result, task, work, host))


def drawn(result: Result, task: Task[ReportSettings], work: Workspace, host: Host) -> dict[str, bytes]:
    """The files of the report on `result`, on the first rank."""
    scene = work.scene(task.settings.scene)
    roles = ("data", "reconstruction", "calibration", "coverage", "moments")
    stored = {role: host.open(task.needs[role]) for role in roles if role in task.needs}
    contents, files = contents_of(result, scene, task.settings.bin_width, stored), {}
    with together(work.comm):
        if work.comm.rank == 0:
            from unevolve.report.page import report_files  # matplotlib, on one rank

            files = report_files(contents)
    return files


def contents_of(result: Result, scene: Scene, bin_width: float, stored: Mapping[str, Checkpoint]) -> Contents:
    """`stored` has the checkpoints that the report needs, by their roles. Collective."""
    mesh, probes = scene.mesh, scene.probes
    data, fit, calibration = stored["data"], stored["reconstruction"], stored["calibration"]
    validation = stored["coverage"].meta["validation"] if "coverage" in stored else None
    view = View(mesh, _edges(mesh, bin_width, result.k_edges), _slab_axis(scene))
    view.move_to(probes[0].footprint.observed if probes else None)

    truth = data.meta.get("power")
    return Contents(
        result=result,
        validation=validation and Validation.from_json(validation),
        history=fit.meta["history"],
        axes=("xyz"[view.plane[0]], "xyz"[view.plane[1]]),
        extent=(mesh.box.size[view.plane[0]], mesh.box.size[view.plane[1]]),
        thickness=view.layers * mesh.box.cell_size[view.axis],
        k=view.binning.k[:-1],
        linear=_linear(view, fit, data),
        tracers=[_tracer(view, probe, fit, data) for probe in probes],
        true_bandpowers=result.quadrature.average(PowerSpectrum.of(truth)) if truth else None,
        spectra=_spectra(Cosmology.of(scene.frame.cosmology), calibration, result.k_edges[-1]),
        samples=_samples(view, stored["moments"]) if "moments" in stored else None,
    )


class View:
    """Reduces distributed fields to what a figure shows. Its methods are collective."""

    def __init__(self, mesh: Mesh, edges: np.ndarray, axis: int) -> None:
        self.mesh, self.binning, self.axis = mesh, Binning(mesh, edges), axis
        self.first = 0
        self.plane = [other for other in range(3) if other != axis]
        self.layers = int(np.clip(round(_THICKNESS / mesh.box.cell_size[axis]), 1, mesh.box.shape[axis]))

    def move_to(self, observed: np.ndarray | None) -> None:
        """Put the slab where most is observed."""
        if observed is not None:
            counts = np.zeros(self.mesh.box.shape[self.axis])
            counts[self.mesh.cells.slices[self.axis]] = observed.sum(tuple(self.plane))
            self.first = int(
                np.convolve(self.mesh.comm.allreduce(counts), np.ones(self.layers), "valid").argmax()
            )

    def image(self, field: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
        """The mean over the observed cells of a slab; NaN where there are none."""
        block, shape = self.mesh.cells, self.mesh.box.shape
        inside = np.flatnonzero(np.isin(block.indices(self.axis) - self.first, range(self.layers)))
        values = field.take(inside, self.axis)
        seen = np.ones(values.shape, bool) if observed is None else observed.take(inside, self.axis)
        sides = [min(shape[axis], _MOST_PIXELS) for axis in self.plane]
        pixels = np.ix_(*(block.indices(a) * n // shape[a] for a, n in zip(self.plane, sides, strict=True)))
        mine, sums = np.zeros((2, *sides)), np.zeros((2, *sides))
        np.add.at(mine[0], pixels, np.where(seen, values, 0).sum(self.axis, float))
        np.add.at(mine[1], pixels, seen.sum(self.axis))
        self.mesh.comm.Allreduce(mine, sums)
        return np.divide(sums[0], sums[1], out=np.full(sides, np.nan), where=sums[1] > 0)

    def pair(self, found: np.ndarray, truth: np.ndarray | None, probe: Probe | None = None) -> FieldPair:
        modes = self.modes(found, probe)
        pair = FieldPair(self.image(found), self.power(modes, modes, probe))
        if truth is None:
            return pair
        true_modes = self.modes(truth, probe)
        return dataclasses.replace(
            pair,
            true_image=self.image(truth),
            true_power=self.power(true_modes, true_modes, probe),
            cross_power=self.power(modes, true_modes, probe),
        )

    def modes(self, field: np.ndarray, probe: Probe | None) -> np.ndarray:
        return self.mesh.r2c(field * probe.seen if probe else field)

    def power(self, a: np.ndarray, b: np.ndarray, probe: Probe | None) -> np.ndarray:
        """The power in the observed cells; of a projection, that of the modes across the line of sight."""
        power = self.binning.power(a, b)[:-1]
        if probe is None:
            return power
        if probe.flat_axis is not None:
            across = along(probe.flat_axis, wavenumbers(self.mesh)[probe.flat_axis] == 0)
            share = self.binning.mean(np.broadcast_to(across, a.shape))[:-1]
            power /= np.where(share > 0, share, np.nan)
        return power / probe.observed_fraction


def _field(checkpoint: Checkpoint, name: str, mesh: Mesh) -> np.ndarray:
    stored = checkpoint.read(name, mesh)
    return mesh.c2r(stored) if np.iscomplexobj(stored) else stored


def _samples(view: View, moments: Checkpoint) -> tuple[str, dict[str, tuple]]:
    """One layer of cells, since errors do not average as fields do."""
    thin = copy.copy(view)
    thin.first, thin.layers = view.first + view.layers // 2, 1
    titles = {"Initial δ": "linear", "Evolved δ": "density", "$v_x$ [km/s]": "velocity_x"}
    return moments.meta["summary"], {
        title: tuple(thin.image(moments.read(f"{name}_{kind}", view.mesh)) for kind in ("mean", "std"))
        for title, name in titles.items()
    }


def box_slices(
    scene: Scene, data: Checkpoint, fit: Checkpoint, moments: Checkpoint, evolved: Mapping[str, np.ndarray]
) -> BoxSlices:
    """For the page of maps."""
    mesh, probe = scene.mesh, scene.probes[0]
    view, observed = (
        View(mesh, np.array([0, mesh.box.nyquist]), _slab_axis(scene)),
        probe.footprint.observed,
    )
    view.move_to(observed)
    images = {
        "Data": view.image(_field(data, field_name("data", probe.tracer.name), mesh), observed),
        "Initial field": view.image(_field(fit, "linear_map", mesh)),
        "Matter": view.image(evolved["density"]),
    }
    x, y = view.plane
    thickness = view.layers * mesh.box.cell_size[view.axis]
    extent = mesh.box.size[x], mesh.box.size[y]
    return BoxSlices(("xyz"[x], "xyz"[y]), extent, thickness, images, _samples(view, moments))


def _linear(view: View, fit: Checkpoint, data: Checkpoint) -> FieldPair:
    mesh, truth = view.mesh, _field(data, "linear_truth", view.mesh) if "linear_truth" in data else None
    pair = view.pair(_field(fit, "linear_map", mesh), truth)
    if truth is None or pair.true_power is None:
        return pair
    filled = pair.true_power > 0
    k, ratio = view.binning.k[:-1][filled], np.sqrt(pair.power[filled] / pair.true_power[filled])
    filtered = mesh.r2c(truth) * radial(mesh, lambda each: np.interp(each, k, ratio))
    return dataclasses.replace(pair, filtered_image=view.image(mesh.c2r(filtered)))


def _tracer(view: View, probe: Probe, fit: Checkpoint, data: Checkpoint) -> Tracer:
    mesh, name = view.mesh, probe.tracer.name
    field, fitted = (
        _field(data, field_name("data", name), mesh),
        _field(fit, field_name("model_map", name), mesh),
    )
    signal = _field(data, field_name("signal", name), mesh) if field_name("signal", name) in data else None
    modes, sky = probe.tapered(view.modes(field, probe)), None
    if probe.sky:
        shown = {
            "Data": field * probe.taper(),
            "Model": fitted,
            "Initial field": _field(fit, "linear_map", mesh),
        }
        sky = sky_view(probe, probe.sky, shown)
    noise = view.binning.mean(probe.noise_power())[:-1]
    image = view.image(field, probe.footprint.observed)
    return Tracer(name, image, view.power(modes, modes, probe), noise, view.pair(fitted, signal, probe), sky)


def _slab_axis(scene: Scene) -> int:
    """Projections are seen face on, and redshift space with the line of sight in the picture."""
    frame = scene.frame
    if any(probe.flat_axis is not None for probe in scene.probes):
        return frame.axis
    axes = [axis for axis in (2, 1, 0) if not (frame.redshift_space and axis == frame.axis)]
    return min(axes, key=lambda axis: frame.box.size[axis])


def _edges(mesh: Mesh, width: float, edges: np.ndarray) -> np.ndarray:
    width = max(width, (mesh.box.nyquist - edges[-1]) / _MOST_EXTRA_BINS)
    return np.concatenate([edges, np.arange(edges[-1] + width, mesh.box.nyquist, width)])


def _spectra(cosmology: Cosmology, calibration: Checkpoint, k_max: float) -> dict[str, np.ndarray]:
    power = PowerSpectrum.of(calibration.meta["cosmology"])
    k = np.linspace(0, k_max, 1001)[1:]
    return {"k": k, "with": power(k), "without": cosmology.no_wiggle(power)(k)}
