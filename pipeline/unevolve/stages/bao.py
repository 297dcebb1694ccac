"""The stages that only a run for the BAO has: its window, and its own `assemble`, `report` and `blind`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from unevolve.bao.bins import Range
from unevolve.bao.fields import Sample, bins_of
from unevolve.bao.multipoles import window_of
from unevolve.bao.result import wiggles_of
from unevolve.bao.sample_covariance import KEY, SampleCovariance
from unevolve.bao.template import Wiggles
from unevolve.bao.window import ELLS, Window
from unevolve.config.bao import METHODS, BaoSection
from unevolve.config.blinding import BlindingSection, read_secret
from unevolve.config.keys import as_table
from unevolve.config.views import SceneSettings
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.cosmology.ruler import sound_horizon_of
from unevolve.errors import InputError
from unevolve.estimator.summary.blinding import NOTICE, Secret
from unevolve.estimator.summary.template_fit import Blocks, Ruler, responses, template_fits, with_fits
from unevolve.io.statistics import read_statistics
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

#: A suite's covariance is refused if its mean power differs from the data's by more than this factor.
_ALIKE = 1.25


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
    secret = on_root(work.comm, lambda: secret_of(task))
    moved = _estimate(assembly, work, host, offsets_of(secret, assembly.settings))
    true = Result.from_json(host.open(assembly).meta["result"])
    findings = [NOTICE, *(each.with_blinded() for each in moved.findings)]
    result = true.with_blinded(**vars(moved) | {"findings": findings}).replace(blinded=True)
    return _product(result, _page(result, work), seal=secret.digest("seal").hex())


def secret_of(task: Task[BlindingSection]) -> Secret:
    return Secret(read_secret(str(task.settings.secret)), task.settings.scale)


def offsets_of(secret: Secret, settings: BaoSettings) -> np.ndarray:
    """What blinding adds to α∥ and α⊥."""
    section = settings.frame.cosmology
    return secret.stretch(Cosmology.of(section), section.redshift)


def template_of(settings: BaoSettings, calibration: Mapping[str, Any]) -> tuple[PowerSpectrum, Wiggles]:
    """The linear power whose BAO are looked for, and its wiggles."""
    keys, frame = settings.bao, settings.frame
    if keys.template:
        power = read_table(frame, keys.template, keys, "bao")
        return power, wiggles_of(power, Cosmology.of(frame.cosmology).no_wiggle(power), "bao.template")
    power = PowerSpectrum.of(calibration["cosmology"])
    return power, wiggles_of(power, PowerSpectrum.of(calibration["fiducial"]), "cosmology.power")


def block_of(method: str) -> str:
    """The name of a method's multipoles among the statistics of a suite."""
    return "multipoles" if method == "field" else f"{method}_multipoles"


def covariances_of(
    keys: BaoSection, window: Window, data: Blocks, path: str | None = None
) -> dict[str, SampleCovariance]:
    """That of each method that the suite at `path` has. `data` are the run's own multipoles."""
    if not path:
        return {}
    blocks = read_statistics(path, KEY)
    k = blocks.get("multipoles_k", np.empty(0))
    if k.shape != (len(ELLS) * len(window.k),) or not np.allclose(k[: len(window.k)], window.k, rtol=1e-4):
        raise InputError(
            f"{KEY}: {path} has no multipoles in this run's bins: give the statistics that `apply` "
            "wrote for a BAO run with the same box and mesh"
        )
    modes = window.modes * (window.k >= keys.k_min) * (window.k <= keys.k_max)
    monopole = slice(len(modes))
    ratio = np.average(
        blocks["multipoles"].mean(0)[monopole] / data[METHODS["field"]][monopole], weights=modes
    )
    if not 1 / _ALIKE < ratio < _ALIKE:
        raise InputError(
            f"{KEY}: the catalogues of {path} have {ratio:.2f} times the power of the data, so "
            "their covariance is not the data's: use mocks that are like the data, fitted with the same keys"
        )
    return {
        name: SampleCovariance.of(blocks[block_of(name)], path)
        for name in METHODS
        if block_of(name) in blocks
    }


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
        smooth = PowerSpectrum.of(calibration["fiducial"])
        of_mocks = wiggles_of(PowerSpectrum.of(calibration["cosmology"]), smooth, "cosmology.power")
        power, wiggles = template_of(task.settings, calibration)
        tabulated = keys.template or frame.cosmology.power != "camb"
        horizon = sound_horizon_of(power, cosmology) if tabulated else cosmology.sound_horizon
        distances = np.array([cosmology.hubble_distance(z), cosmology.comoving_distance(z)]) / horizon

        seen, fitted = Window.of(stored["window"]), Range(keys.k_min, keys.k_max, keys.broadband)
        kept = responses(seen, mocks, of_mocks, fitted)
        samples = covariances_of(keys, seen, fit["blocks"], task.settings.covariance)
        fits = template_fits(seen, fit["blocks"], kept, wiggles, fitted, samples)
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
