"""Mock: the scores of a universe that is like the data, and is analysed just as they are."""

from typing import Any

from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.model import Parameters
from unevolve.mocks import files
from unevolve.mocks.universe import Simulation, Source, Stream, Universe
from unevolve.workflow.analysis import Analysis, Calibration
from unevolve.workflow.context import Host, Product
from unevolve.workflow.fitting import find_map, summary
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    calibration = host.open(task.needs["calibration"]).meta
    if task.member.get("kind") == "file":
        return Product(_from_file(analysis, calibration, task.member["number"], host))
    posterior = analysis.posterior(calibration)
    universe = mock_universe(analysis, calibration, task.member["number"])

    search = find_map(posterior, mock_source(analysis, calibration, task)(universe), host, truth=universe)
    meta, end = summary(search, analysis) | {"scale": search.optimizer.scale}, search.current
    del search

    true, found = universe.linear(analysis.mesh), posterior.linear(end.point)
    pairs = {"realised": (true, true), "cross": (true, found), "auto": (found, found)}
    meta |= {name: posterior.measure(*pair).tolist() for name, pair in pairs.items()}
    return Product(meta, {"point": end.point, "gradient": end.gradient} if task.member["keep"] else {})


def _from_file(analysis: Analysis, calibration: Calibration, number: int, host: Host) -> dict[str, Any]:
    """Without its linear field, all that is known of a mock's power is the spectrum it was drawn from."""
    config, posterior = analysis.config, analysis.posterior(calibration)
    search = find_map(posterior, files.read_mock(config, analysis.surveys, number), host)
    meta, found = summary(search, analysis), posterior.linear(search.current.point)
    meta["ensemble"] = posterior.bandpowers_of(PowerSpectrum(**calibration["cosmology"])).tolist()
    meta["auto"] = posterior.measure(found, found).tolist()
    if linear := config.estimator.mock_linear:
        files.require_pairing(config, posterior, found, number)
        fiducial = PowerSpectrum(**calibration["fiducial"])
        meta["realised"] = files.realised_bandpowers(config, posterior, fiducial, linear[number]).tolist()
    return meta


def mock_universe(analysis: Analysis, calibration: Calibration, number: int) -> Universe:
    config = analysis.config
    return Universe(
        (Stream.MOCK, config.estimator.seed, number),
        PowerSpectrum(**calibration["fiducial"]),
        Parameters(config, calibration["values"]),
        fixed=config.estimator.mock_kind == "fixed",
    )


def mock_source(analysis: Analysis, calibration: Calibration, mock: Task) -> Source:
    if analysis.config.estimator.mock_solver == "model":
        return Simulation(analysis.posterior(calibration).model, analysis.surveys)
    return analysis.source(builtin=mock.member.get("kind") != "function")
