"""Small inverse problems and random fields, the same on any ranks."""

import numpy as np

from score_models import K_TABLE, smooth_power
from unevolve.config import config_from_dict
from unevolve.cosmology.power import PowerSpectrum
from unevolve.mesh.algebra import product
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes
from unevolve.mocks.universe import Simulation, Universe
from unevolve.parallel import on_root
from unevolve.solve.posterior import Objective
from unevolve.solve.search import Search
from unevolve.survey.measure import measure
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.powers import as_meta

POWER = PowerSpectrum(K_TABLE, smooth_power(K_TABLE))
SHAPE, SIZE = (8, 7, 6), (110.0, 100.0, 80.0)


def linear_modes(mesh, seed=0, scale=1.0):
    spread = radial(mesh, lambda k: scale * np.sqrt(POWER(k) / mesh.box.volume))
    return product(white_modes(mesh, [seed]), spread)


def analysis_of(comm, *overrides, folder=".", engine="slab", shape=SHAPE, size=SIZE):
    tables = {
        "box": {"size": list(size), "mesh": list(shape)},
        "truth": {"solver": "model"},
        "bins": {"width": 0.08, "k_max": 0.24},
        "run": {"precision": "double", "engine": engine},
    }
    return Analysis(config_from_dict(tables, folder, overrides), comm)


def inference_of(analysis):
    return analysis.inference({"fiducial": as_meta(POWER), "values": analysis.values.given, "transfer": []})


def measured(analysis, seed=(0,)):
    """The first tracer's data vector, and the doubts about it."""
    probe = analysis.scene.probes[0]
    return measure(probe, probe.open(analysis.config.tracers[0]), seed)


def problem(analysis, seed=0):
    """The posterior for data that the model itself has made, and the modes of those data."""
    posterior = inference_of(analysis).posterior
    data = Simulation(posterior.model, analysis.scene.probes)(Universe((seed,), POWER, posterior.values))
    return Objective(posterior, data), data


def start_search(analysis, objective):
    config = analysis.config
    return Search(objective, config.optimizer, objective.posterior.origin(), config.parameters.estimate)


def finish(search):
    while not search.finished:
        search.step()
    return search


def survey_files(comm, tmp_path):
    """A folder that all ranks know, with a mask, a variance, a template and a kernel for `SHAPE`."""
    folder, rng = comm.bcast(tmp_path), np.random.default_rng(5)

    def write():
        np.save(folder / "mask.npy", rng.random(SHAPE) > 0.3)
        np.save(folder / "variance.npy", rng.uniform(0.01, 0.04, SHAPE))
        np.save(folder / "template.npy", rng.standard_normal(SHAPE))
        np.savetxt(folder / "kernel.txt", [[0, 0.0], [40, 0.02], [120, 0.005]])

    on_root(comm, write)
    return folder
