"""Calibrate: fix the fiducial, and measure the transfer function from the model to the truth solver."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.model import Model, Parameters
from unevolve.forward.observables.base import Observable
from unevolve.mesh.spectra import Binning
from unevolve.mocks.universe import Stream, Universe
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.context import Host, Product
from unevolve.workflow.powers import as_meta, cosmology_power, fiducial_power
from unevolve.workflow.task import Task

_TRANSFER_BINS = 64


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    if "previous" not in task.needs:
        fit = host.open(task.needs["tracers"]).meta if "tracers" in task.needs else {"values": {}}
        return Product(first_calibration(analysis, fit["values"]))
    earlier, refit = (
        host.open(task.needs["previous_calibration"]).meta,
        host.open(task.needs["previous"]).meta["refit"],
    )
    fiducial = PowerSpectrum(**earlier["fiducial"])
    fiducial = fiducial.scaled(np.interp(np.log(fiducial.k), np.log(refit["k"]), refit["factor"]))
    values = Parameters(analysis.config, earlier["values"]).updated(refit["values"])
    return Product({"cosmology": earlier["cosmology"], **_calibration(analysis, fiducial, values)})


def first_calibration(analysis: Analysis, fitted: Mapping[str, float] | None = None) -> dict:
    config, comm = analysis.config, analysis.comm
    calibration = _calibration(analysis, fiducial_power(config, comm), analysis.values.updated(fitted or {}))
    return {"cosmology": as_meta(cosmology_power(config, comm)), **calibration}


def _calibration(analysis: Analysis, fiducial: PowerSpectrum, values: Parameters) -> dict:
    transfer = _transfer(analysis, Universe((Stream.CALIBRATION,), fiducial, values, fixed=True))
    return {"fiducial": as_meta(fiducial), "values": dict(values.given), "transfer": transfer}


def _transfer(analysis: Analysis, universe: Universe) -> list[dict[str, list[float]]]:
    """√(P_truth / P_model) and the correlation, for each tracer, from one field evolved both ways."""
    config, mesh = analysis.config, analysis.mesh
    if config.truth.solver == "model":
        return [{"k": [], "transfer": [], "correlation": []} for _ in config.tracers]
    # Smoothing and observation would cancel in the ratio, or drown it in round-off.
    plain = [Observable(mesh, config, tracer) for tracer in config.tracers]
    truths = universe.signal(
        Model(config, analysis.truth_transport, plain, 0.0, wiggle_slope=analysis.wiggle_slope)
    )
    universe = dataclasses.replace(universe, values=universe.values.of_model())
    models = universe.signal(
        Model(config, analysis.transport, plain, 0.0, wiggle_slope=analysis.wiggle_slope)
    )
    lowest, highest = mesh.box.k_range
    binning = Binning(mesh, np.arange(0, highest, max(1.5 * lowest, highest / _TRANSFER_BINS)))
    tables = []
    for truth, model in zip(truths, models, strict=True):
        of_truth, of_model, cross = binning.power(truth), binning.power(model), binning.power(truth, model)
        known = (of_truth > 0) & (of_model > 0)
        of_truth, of_model, cross = of_truth[known], of_model[known], cross[known]
        tables.append(
            {
                "k": binning.k[known].tolist(),
                "transfer": np.sqrt(of_truth / of_model).tolist(),
                "correlation": (cross / np.sqrt(of_truth * of_model)).tolist(),
            }
        )
    return tables
