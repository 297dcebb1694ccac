"""Calibrate: fix the fiducial, and measure the transfer function from the model to the truth solver."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from unevolve.config.views import NBody
from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.model import Model
from unevolve.forward.parameters import Parameters
from unevolve.forward.solvers import transport_of
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.mocks.universe import Stream, Universe
from unevolve.store.schemas import Calibration, Table, Transfer
from unevolve.workflow.context import Host, Product
from unevolve.workflow.powers import as_meta, cosmology_power, fiducial_power, wiggle_slope
from unevolve.workflow.settings import CalibrateSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace

_TRANSFER_BINS = 64


def run(task: Task[CalibrateSettings], work: Workspace, host: Host) -> Product:
    settings, needs = task.settings, {role: host.open(need).meta for role, need in task.needs.items()}
    mesh = work.mesh(settings.frame)
    if "previous" not in needs:
        return Product(first_calibration(settings, mesh, needs["tracers"]["values"] if needs else {}))
    earlier, refit = needs["previous_calibration"], needs["previous"]["refit"]
    fiducial = PowerSpectrum.of(earlier["fiducial"])
    fiducial = fiducial.scaled(np.interp(np.log(fiducial.k), np.log(refit["k"]), refit["factor"]))
    return Product(
        _calibration(settings, mesh, earlier["cosmology"], fiducial, earlier["values"] | refit["values"])
    )


def first_calibration(settings: CalibrateSettings, mesh: Mesh, fitted: Mapping[str, float]) -> Calibration:
    frame, comm = settings.frame, mesh.comm
    power, fiducial = as_meta(cosmology_power(frame, comm)), fiducial_power(frame, settings.fiducial, comm)
    return _calibration(settings, mesh, power, fiducial, {**dict(frame.values), **fitted})


def _calibration(
    settings: CalibrateSettings, mesh: Mesh, power: Table, fiducial: PowerSpectrum, values: dict[str, float]
) -> Calibration:
    universe = Universe((Stream.CALIBRATION,), fiducial, Parameters(settings.frame, values), fixed=True)
    return Calibration(
        cosmology=power,
        fiducial=as_meta(fiducial),
        values=values,
        transfer=_transfer(settings, mesh, universe),
    )


def _transfer(settings: CalibrateSettings, mesh: Mesh, universe: Universe) -> list[Transfer]:
    """√(P_truth / P_model) and the correlation, for each tracer, from one field evolved both ways."""
    frame, slope = settings.frame, wiggle_slope(settings.frame)
    if not isinstance(settings.source.solver, NBody):
        return [Transfer(k=[], transfer=[], correlation=[]) for _ in frame.tracers]
    # Smoothing and observation would cancel in the ratio, or drown it in round-off.
    truths = universe.signal(Model(frame, transport_of(settings.source.solver, mesh), wiggle_slope=slope))
    universe = dataclasses.replace(universe, values=universe.values.of_model(settings.fit))
    models = universe.signal(Model(frame, transport_of(settings.dynamics, mesh), wiggle_slope=slope))
    lowest, highest = mesh.box.k_range
    binning = Binning(mesh, np.arange(0, highest, max(1.5 * lowest, highest / _TRANSFER_BINS)))
    tables = []
    for truth, model in zip(truths, models, strict=True):
        of_truth, of_model, cross = binning.power(truth), binning.power(model), binning.power(truth, model)
        known = (of_truth > 0) & (of_model > 0)
        of_truth, of_model, cross = of_truth[known], of_model[known], cross[known]
        transfer, correlation = np.sqrt(of_truth / of_model), cross / np.sqrt(of_truth * of_model)
        tables.append(
            Transfer(
                k=binning.k[known].tolist(), transfer=transfer.tolist(), correlation=correlation.tolist()
            )
        )
    return tables
