"""The engines give the same loss, gradient and results, and continue each other's runs."""

import itertools

import numpy as np
import pytest

import unevolve
from stack_support import common_folder, small_settings
from support import gather
from unevolve.commands.reconstruct import calibration_of
from unevolve.config import config_from_dict
from unevolve.errors import UnevolveError
from unevolve.launch.host import TaskHost
from unevolve.launch.local import compute
from unevolve.launch.mpi import world
from unevolve.launch.run import Run
from unevolve.mesh.random import white_modes
from unevolve.parallel import on_root
from unevolve.solve.posterior import Objective
from unevolve.workflow.analysis import Analysis

pytestmark = [pytest.mark.mpi, pytest.mark.stack]
ENGINES = [{"engine": "slab"}, {"engine": "pmesh"}, {"engine": "pmesh", "kernels": "pmesh"}]
MODELS = {
    "2lpt": {},
    "pm, biased, in redshift space": {
        "model": {"dynamics": "pm", "steps": 1, "assignment": "cic", "redshift_space": True},
        "parameters": {"bias": 1.5, "bias2": 0.2},
        "truth": {"solver": "model"},
    },
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return common_folder(world.start(), tmp_path_factory)


@pytest.mark.parametrize("model", MODELS)
def test_loss_and_gradient_agree(comm, folder, model):
    def evaluate(run):
        analysis = Analysis(config_from_dict(small_settings(folder, run=run, **MODELS[model]), "."), comm)
        mesh = analysis.mesh
        objective = Objective(
            analysis.inference(calibration_of(analysis)).posterior, [0.01 * white_modes(mesh, [1])]
        )
        found = objective(white_modes(mesh, [2]))
        return type(mesh).__name__, found.chi2, gather(mesh, found.gradient)

    (_, chi2, gradient), *others = map(evaluate, ENGINES)
    for name, other_chi2, other_gradient in others:
        assert name == "PencilMesh"
        assert other_chi2 == pytest.approx(chi2, rel=1e-10)
        np.testing.assert_allclose(other_gradient, gradient, rtol=0, atol=1e-10 * np.abs(gradient).max())


def bandpowers(comm, folder, name, run, solver="pm"):
    """Everything up to the result, each task on all ranks. The report would add time and no test."""
    settings = small_settings(folder, run=run | {"ranks_per_task": comm.size}, truth={"solver": solver})
    this = Run.of(config_from_dict(settings, "."), folder / name, comm)
    tasks = [task for task in this.tasks if task.stage != "report"]
    compute(this, tasks, on_root(comm, this.scan), comm, check_inputs=True, adopt=True)
    return unevolve.load_result(folder / name)


@pytest.fixture(scope="module")
def on_slabs(folder):
    return bandpowers(world.start(), folder, "slab", ENGINES[0])


def assert_same_result(found, expected):
    assert (np.abs(found.power - expected.power) < 0.02 * expected.error).all()
    np.testing.assert_allclose(found.error, expected.error, rtol=0.01)


@pytest.mark.slow
def test_a_whole_run_agrees(comm, folder, on_slabs):
    assert_same_result(bandpowers(comm, folder, "pencil", ENGINES[1]), on_slabs)


@pytest.mark.slow
def test_a_run_stopped_within_a_fit_goes_on_with_the_other_engine(comm, folder, on_slabs, monkeypatch, capfd):
    save, saves = TaskHost.save, itertools.count(1)

    def save_then_fail(host, state):
        save(host, state)
        if next(saves) == 3:
            raise UnevolveError("the node went down")

    with monkeypatch.context() as patch:
        patch.setattr(TaskHost, "save", save_then_fail)
        with pytest.raises(UnevolveError, match="the node went down"):
            bandpowers(comm, folder, "mixed", ENGINES[1] | {"checkpoint_minutes": 1e-9})
    capfd.readouterr()
    assert_same_result(bandpowers(comm, folder, "mixed", ENGINES[0]), on_slabs)
    log = comm.bcast(capfd.readouterr().err)
    assert "continuing from its saved state" in log
    assert "calibrate: started" not in log


@pytest.mark.slow
def test_fastpm_can_be_nature_for_a_whole_run(comm, folder, on_slabs):
    assert_same_result(bandpowers(comm, folder, "fastpm", ENGINES[0], solver="fastpm"), on_slabs)
