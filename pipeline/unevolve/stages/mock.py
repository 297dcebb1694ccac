"""Mock: the scores of a universe that is drawn from the fiducial and analysed just as the data are."""

from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.model import Model, Parameters
from unevolve.mocks.universe import Stream, Universe
from unevolve.workflow.analysis import Analysis, Calibration
from unevolve.workflow.context import Host, Product
from unevolve.workflow.fitting import find_map, summary
from unevolve.workflow.task import Task


def run(task: Task, analysis: Analysis, host: Host) -> Product:
    calibration = host.open(task.needs["calibration"]).meta
    posterior = analysis.posterior(calibration)
    universe = mock_universe(analysis, calibration, task.member["number"])

    search = find_map(posterior, universe.data(mock_maker(analysis, calibration), analysis.surveys), host)
    meta, end = summary(search) | {"scale": search.optimizer.scale}, search.current
    del search

    true, found = universe.linear(analysis.mesh), posterior.linear(end.point)
    pairs = {"realised": (true, true), "cross": (true, found), "auto": (found, found)}
    meta |= {name: posterior.measure(*pair).tolist() for name, pair in pairs.items()}
    return Product(meta, {"point": end.point, "gradient": end.gradient} if task.member["keep"] else {})


def mock_universe(analysis: Analysis, calibration: Calibration, number: int) -> Universe:
    config = analysis.config
    return Universe(
        (Stream.MOCK, config.estimator.seed, number),
        PowerSpectrum(**calibration["fiducial"]),
        Parameters(config, calibration["values"]),
        fixed=config.estimator.mock_kind == "fixed",
    )


def mock_maker(analysis: Analysis, calibration: Calibration) -> Model:
    if analysis.config.estimator.mock_solver == "model":
        return analysis.posterior(calibration).model
    return analysis.model(analysis.truth_transport)
