"""The stages that only a run for the BAO has: its window, and its own `assemble`, `report` and `blind`."""

from __future__ import annotations

import numpy as np

from unevolve.bao.bins import Range
from unevolve.bao.fields import Sample, bins_of
from unevolve.bao.multipoles import window_of
from unevolve.bao.result import wiggles_of
from unevolve.bao.window import Window
from unevolve.config.blinding import BlindingSection, read_secret
from unevolve.config.keys import as_table
from unevolve.config.views import SceneSettings
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.cosmology.ruler import sound_horizon_of
from unevolve.estimator.summary.blinding import NOTICE, Secret
from unevolve.estimator.summary.template_fit import Ruler, responses, template_fits, with_fits
from unevolve.parallel import on_root, together
from unevolve.results.files import bao_summary, json_file
from unevolve.results.run import Result
from unevolve.results.sections import Reconstruction
from unevolve.stages.assemble import input_notes, provenance
from unevolve.workflow.context import Host, Product
from unevolve.workflow.powers import read_table
from unevolve.workflow.settings import BaoSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace, selection_of


def window(task: Task[SceneSettings], work: Workspace, host: Host) -> Product:
    scene = work.scene(task.settings, selection_of(task, host))
    calibration = host.open(task.needs["calibration"]).meta
    power = PowerSpectrum.of(calibration["cosmology"])
    with together(work.comm):
        wiggles_of(power, PowerSpectrum.of(calibration["fiducial"]), "cosmology.power")
    sample = Sample(scene.probes, scene.values.updated(calibration["values"]), power)
    found = window_of(bins_of(scene.mesh), sample.window(), sample.sight)
    return Product({"window": vars(found), "radius": sample.tuned_radius()})


def assemble(task: Task[BaoSettings], work: Workspace, host: Host) -> Product:
    return _product(_estimate(task, work, host), {})


def report(task: Task, work: Workspace, host: Host) -> Product:
    return Product({}, files=_page(Result.from_json(host.open(task.needs["assembly"]).meta["result"]), work))


def blind(task: Task[BlindingSection], work: Workspace, host: Host) -> Product:
    """The wiggles are moved in each field's multipoles, and all is then fitted again."""
    assembly = task.needs["assembly"]
    secret = Secret(on_root(work.comm, lambda: read_secret(str(task.settings.secret))), task.settings.scale)
    section = assembly.settings.frame.cosmology
    moved = _estimate(assembly, work, host, secret.stretch(Cosmology.of(section), section.redshift))
    true = Result.from_json(host.open(assembly).meta["result"])
    findings = [NOTICE, *(each.with_blinded() for each in moved.findings)]
    result = true.with_blinded(**vars(moved) | {"findings": findings}).replace(blinded=True)
    return _product(result, _page(result, work), seal=secret.digest("seal").hex())


def _estimate(
    task: Task[BaoSettings], work: Workspace, host: Host, offsets: np.ndarray | None = None
) -> Result:
    """`offsets` are added to α∥ and α⊥."""
    keys, frame = task.settings.bao, task.settings.frame
    stored, calibration, fit = (
        host.open(task.needs[role]).meta for role in ("window", "calibration", "reconstruction")
    )
    mocks = [host.open(mock).meta["blocks"] for mock in task.members("mock")]
    result = Result(
        redshift=frame.cosmology.redshift,
        geometry=as_table(frame.box),
        reconstruction=Reconstruction.from_json(fit),
        provenance=provenance(host, work.comm.size),
        findings=input_notes(host.open(task.needs["data"])),
    )

    def estimate() -> Result:
        cosmology, z = Cosmology.of(frame.cosmology), result.redshift
        power, smooth = (PowerSpectrum.of(calibration[name]) for name in ("cosmology", "fiducial"))
        wiggles = of_mocks = wiggles_of(power, smooth, "cosmology.power")
        if keys.template:
            power = read_table(frame, keys.template, keys, "bao")
            wiggles = wiggles_of(power, cosmology.no_wiggle(power), "bao.template")
        tabulated = keys.template or frame.cosmology.power != "camb"
        horizon = sound_horizon_of(power, cosmology) if tabulated else cosmology.sound_horizon
        distances = np.array([cosmology.hubble_distance(z), cosmology.comoving_distance(z)]) / horizon

        seen, fitted = Window.of(stored["window"]), Range(keys.k_min, keys.k_max, keys.broadband)
        fits = template_fits(seen, fit["blocks"], responses(seen, mocks, of_mocks, fitted), wiggles, fitted)
        if offsets is not None:
            fits = {name: own.dilated(*offsets) for name, own in fits.items()}
        return with_fits(result, fits, smooth, Ruler(distances, z, horizon), stored["radius"])

    return on_root(work.comm, estimate)


def _product(result: Result, files: dict[str, bytes], **meta: str) -> Product:
    summary = bao_summary(result)
    files = files | {"result.json": json_file(result), "bao.txt": summary.encode()}
    return Product({"result": result.to_json(), "summary": summary, **meta}, files=files)


def _page(result: Result, work: Workspace) -> dict[str, bytes]:
    files = {}
    with together(work.comm):
        if work.comm.rank == 0:
            from unevolve.report.bao_page import bao_page  # matplotlib, on one rank

            files = bao_page(result)
    return files
