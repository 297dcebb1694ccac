"""Mock: the scores of a universe that is like the data, and is analysed just as they are.

The stages `small`, `refine` and `resolution` are this one, in the calibration box or with a finer source.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from unevolve.bao.result import wiggles_of
from unevolve.config.views import FromHalos
from unevolve.cosmology.power import PowerSpectrum
from unevolve.mocks import files
from unevolve.mocks.halos import HaloMocks
from unevolve.mocks.hod import drawn
from unevolve.mocks.universe import Source, Stream, Universe
from unevolve.stages.reconstruct import describe_bins
from unevolve.store.schemas import MockFit, Occupied
from unevolve.survey.measure import measure
from unevolve.workflow.context import Host, Product
from unevolve.workflow.inference import Inference
from unevolve.workflow.settings import MockFileSettings, MockSettings
from unevolve.workflow.task import Task
from unevolve.workflow.workspace import Workspace


def run(task: Task[MockSettings | MockFileSettings], work: Workspace, host: Host) -> Product:
    settings, number = task.settings, task.member["number"]
    inference = work.inference(settings.fit, task, host)
    if isinstance(settings, MockFileSettings):
        return Product(_from_file(inference, settings, number, host))
    universe = mock_universe(inference, settings, number)
    if sign := task.member.get("wiggles"):
        power = PowerSpectrum.of(inference.calibration["cosmology"])
        wiggles = wiggles_of(power, inference.fiducial, "cosmology.power")
        universe = replace(universe, factor=lambda k: 1 + sign * wiggles(k))
    fitted = task.member.get("fit", True)
    if isinstance(settings.source, FromHalos) and settings.source.occupations:
        return Product(_occupied(inference, settings.source, universe, host, fitted))
    if not fitted:
        return Product(unfitted_mock(inference, inference.source(settings.source), universe))
    fit, end = mock_fit(inference, inference.source(settings.source), universe, host)
    fields = {"point": end.point, "gradient": end.gradient} if task.member.get("keep") else {}
    return Product(fit, fields, mesh=inference.mesh)


def mock_fit(
    inference: Inference,
    source: Source,
    universe: Universe,
    host: Host | None,
    power: PowerSpectrum | None = None,
) -> tuple[MockFit, Any]:
    """The record of a universe whose ensemble has this `power`, by default the mocks'; and its MAP."""
    posterior = inference.posterior
    search = inference.find_map(source(universe), host, universe)
    fit, end = MockFit(**inference.summary(search), scale=search.optimizer.scale), search.current
    del search

    true, found = universe.linear(inference.mesh), posterior.linear(end.point)
    fit["cross"] = posterior.measure(true, found).tolist()
    fit["auto"] = posterior.measure(found, found).tolist()
    return _with_truth(fit, inference, universe, true, power), end


def unfitted_mock(
    inference: Inference, source: Source, universe: Universe, power: PowerSpectrum | None = None
) -> MockFit:
    """The same record without a MAP."""
    fit = MockFit(**inference.without_fit(source(universe)))
    return _with_truth(fit, inference, universe, universe.linear(inference.mesh), power)


def _with_truth(
    fit: MockFit, inference: Inference, universe: Universe, linear: np.ndarray, power: PowerSpectrum | None
) -> MockFit:
    posterior = inference.posterior
    fit["realised"] = posterior.measure(linear, linear).tolist()
    fit["ensemble"] = posterior.bandpowers_of(power or inference.power).tolist()
    fit["values"] = {name: universe.values[name] for name in inference.settings.moved}
    if inference.scene.frame.within:
        fit["bins"] = describe_bins(posterior)
    return fit


def _occupied(
    inference: Inference, settings: FromHalos, universe: Universe, host: Host, fitted: bool
) -> Occupied:
    """One set of halos, filled by each occupation in turn."""
    posterior, source = inference.posterior, inference.scene.simulation(settings)
    assert isinstance(source, HaloMocks)
    halos, linear, fits = source.halos(universe), universe.linear(inference.mesh), []
    for number in range(settings.occupations):
        host.progress(f"HOD sample {number + 1} of {settings.occupations}")
        data = universe.data(source.observed(halos, universe, drawn(number)), source.probes)
        if fitted:
            fits.append(inference.summary(inference.find_map(data, None), compared=False))
        else:
            fits.append(inference.without_fit(data))
    return Occupied(
        realised=posterior.measure(linear, linear).tolist(),
        ensemble=posterior.bandpowers_of(inference.power).tolist(),
        occupations=fits,
    )


def mock_universe(inference: Inference, settings: MockSettings, number: int) -> Universe:
    """The same at every fidelity: it has the same large-scale modes and noise."""
    return inference.universe((Stream.MOCK, settings.seed, number), settings.fixed)


def _from_file(inference: Inference, settings: MockFileSettings, number: int, host: Host) -> MockFit:
    """Without its linear field, all that is known of a mock's power is the spectrum it was drawn from."""
    posterior, tracers = (
        inference.posterior,
        enumerate(zip(inference.scene.probes, settings.files, strict=True)),
    )
    data = [
        probe.mesh.r2c(measure(probe, probe.open(keys), (Stream.MOCK_FILE, settings.seed, number, place))[0])
        for place, (probe, keys) in tracers
    ]
    search = inference.find_map(data, host)
    fit, found = MockFit(**inference.summary(search)), posterior.linear(search.current.point)
    fit["ensemble"] = posterior.bandpowers_of(PowerSpectrum.of(inference.calibration["cosmology"])).tolist()
    fit["auto"] = posterior.measure(found, found).tolist()
    if linear := settings.linear:
        files.require_pairing(
            posterior, found, linear, str(settings.files[0].field or settings.files[0].catalog)
        )
        fit["realised"] = files.realised_bandpowers(
            posterior, inference.fiducial, linear, settings.linear_redshift
        ).tolist()
    return fit
