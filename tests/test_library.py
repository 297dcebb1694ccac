"""The public names: their examples, the gradient, and arrays that are read as files are."""

import doctest

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize

import unevolve
from score_models import K_TABLE, smooth_power
from unevolve.io.meshes.fields import write_field
from unevolve.parallel import on_root

SHAPE = (8, 7, 6)


@pytest.fixture
def config(comm, tmp_path):
    path = comm.bcast(tmp_path) / "power.txt"
    on_root(comm, lambda: np.savetxt(path, np.c_[K_TABLE, smooth_power(K_TABLE)]))
    return {
        "box": {"size": [160.0, 140.0, 120.0], "mesh": list(SHAPE)},
        "cosmology": {"power": str(path)},
        "truth": {"steps": 2},
        "bins": {"width": 0.08, "k_max": 0.16},
        "run": {"precision": "double"},
    }


@pytest.mark.parametrize("name", ["run", "reconstruct", "Model", "Posterior"])
@pytest.mark.slow
def test_the_examples_in_the_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(getattr(unevolve, name), globs={"unevolve": unevolve, "np": np}):
        runner.run(test)
    assert runner.tries and not runner.failures


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["__call__", "whitened"])
def test_the_gradient_is_that_of_finite_differences(comm, config, method):
    model = unevolve.Model(config, comm=comm)
    chi2 = getattr(unevolve.Posterior(model, model(model.draw(1))), method)
    point, direction = model.draw(2), model.draw(3)
    slope = (chi2(point + 1e-6 * direction)[0] - chi2(point - 1e-6 * direction)[0]) / 2e-6
    assert comm.allreduce(np.sum(chi2(point)[1] * direction)) == pytest.approx(slope, rel=1e-6)


def test_scipy_finds_the_map_that_reconstruct_does(config):
    model = unevolve.Model(config)
    data = model(model.draw(1))
    posterior, ours = (
        unevolve.Posterior(model, data),
        unevolve.reconstruct(config, data, overrides="optimizer.tolerance=1e-5"),
    )
    best = minimize(posterior.whitened, np.zeros(data.size), jac=True, method="L-BFGS-B", tol=1e-12)
    assert best.fun == pytest.approx(ours.chi2, rel=1e-6)
    assert posterior.linear(best.x) == pytest.approx(ours.linear, abs=1e-3)
    with pytest.raises(unevolve.InputError, match="shape"):
        posterior(np.zeros(5))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("keys", "finer"),
    [
        (["data.quantity=counts", "data.assignment=ngp", "data.raw=true", "data.shot_noise=true"], 1),
        (["data.quantity=counts", "data.raw=true"], 2),
        (["data.quantity=counts", "data.assignment=tsc", "data.shot_noise=false"], 1),
    ],
)
def test_an_array_is_read_as_its_file_is(comm, config, tmp_path, keys, finer):
    counts = np.random.default_rng(0).poisson(30.0, np.multiply(SHAPE, finer))

    def from_file():
        np.save(tmp_path / "counts.npy", counts)
        shortest = [
            f"data.field={tmp_path / 'counts.npy'}",
            "estimator.mocks=1",
            "estimator.response=diagonal",
        ]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("unevolve.report.page.report_files", lambda _: {"report.html": b""})
            return unevolve.run(
                config, tmp_path / "run", overrides=keys + shortest, comm=MPI.COMM_SELF
            ).reconstruction

    found = unevolve.reconstruct(config, counts, overrides=keys, comm=comm)
    assert found.chi2 == pytest.approx(on_root(comm, from_file)["chi2"], rel=1e-5)


@pytest.mark.mpi
def test_parameters_fit_is_fitted_to_the_data(comm, config, tmp_path):
    config["box"], config["truth"] = {"size": 480.0, "mesh": 12}, {"solver": "model"}
    config["model"] = {"assignment": "cic"}  # as mocks with shot noise are painted
    config["bins"] = {"width": 0.03, "k_max": 0.06}
    config["data"] = {"number_density": 1.0, "noise_power": 1.0}
    known = unevolve.Model(config, overrides="parameters.bias=2.5", comm=comm)
    truth = known.draw(1)
    data = known(truth)
    config["parameters"] = {"fit": ["bias"]}

    found = unevolve.reconstruct(config, data, overrides="optimizer.max_evaluations=20", comm=comm)
    assert found.parameters["bias"] == pytest.approx(2.5, rel=0.1)
    assert comm.allreduce(np.sum(found.linear * truth)) / comm.allreduce(np.sum(found.linear**2)) > 0.85
    model = unevolve.Model(config, comm=comm)
    assert unevolve.Posterior(model, data).parameters == pytest.approx(found.parameters)
    with pytest.raises(unevolve.InputError, match=r"no data to fit: set parameters\.bias"):
        model(truth)

    path = comm.bcast(tmp_path) / "data.npy"
    write_field(known._analysis.mesh, data, path)
    from_file = unevolve.Model(config, overrides=f"data.field={path}", comm=comm)
    given = unevolve.Model(config, overrides=f"parameters.bias={found.parameters['bias']}", comm=comm)
    assert from_file(truth) == pytest.approx(given(truth), abs=1e-6)
