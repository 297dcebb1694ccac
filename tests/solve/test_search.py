"""The MAP and its scores against exact solutions."""

import json

import numpy as np
import pytest

from problems import POWER, SHAPE, SIZE, analysis_of, finish, problem, start_search, survey_files
from support import gather
from unevolve.solve.posterior import Objective
from unevolve.solve.search import OPTIMIZERS, Search

pytestmark = pytest.mark.mpi
VOLUME, CELLS = np.prod(SIZE), np.prod(SHAPE)
AXES = [2 * np.pi * np.fft.fftfreq(n, size / n) for n, size in zip(SHAPE, SIZE, strict=True)]
K = np.sqrt(sum(k**2 for k in np.meshgrid(*AXES, indexing="ij")))
WINDOW = np.exp(-((6 * K) ** 2) / 2)
TIGHT = "optimizer.tolerance=1e-7"


def solved(analysis):
    """The search, and the whole real fields of the data and of the MAP."""
    mesh, (objective, data) = analysis.mesh, problem(analysis)
    search = finish(start_search(analysis, objective))
    assert search.converged
    fields = [
        gather(mesh, mesh.c2r(modes)) for modes in (*data, objective.posterior.linear(search.current.point))
    ]
    return search, *fields


def as_matrix(factor):
    """The matrix that multiplies each mode of a flattened field by `factor`."""
    basis = np.eye(CELLS).reshape(CELLS, *SHAPE)
    return np.fft.ifftn(np.fft.fftn(basis, axes=(1, 2, 3)) * factor, axes=(1, 2, 3)).real.reshape(
        CELLS, CELLS
    )


def test_a_linear_model_gives_the_wiener_filter(comm, engine):
    search, data, found = solved(
        analysis_of(comm, "model.dynamics=linear", "data.noise_power=200", engine=engine)
    )
    modes = np.fft.fftn(data, norm="forward") * WINDOW * POWER(K) / (WINDOW**2 * POWER(K) + 200)
    assert found == pytest.approx(np.fft.ifftn(modes, norm="forward").real, abs=1e-9)
    assert search.objective.evaluations <= 20
    for number, low in enumerate([0.0, 0.08, 0.16]):
        inside = (K > 0) & (low <= K) & (low + 0.08 > K)
        score = VOLUME * np.sum(np.abs(modes[inside]) ** 2 / POWER(K[inside])) / (2 * POWER(K[inside]).mean())
        assert search.scores()[number] == pytest.approx(score)


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_a_mask_uneven_noise_and_a_template_give_the_dense_solution(comm, tmp_path, method):
    folder = survey_files(comm, tmp_path)
    survey = "data.mask=mask.npy", "data.noise_variance=variance.npy", "data.templates=template.npy"
    settings = "model.dynamics=linear", f"optimizer.method={method}", TIGHT, *survey
    _, data, found = solved(analysis_of(comm, *settings, folder=folder))

    mask, variance, template = (
        np.load(folder / f"{n}.npy").ravel() for n in ("mask", "variance", "template")
    )
    prior, response = as_matrix(POWER(K) * CELLS / VOLUME), as_matrix(WINDOW)[mask]
    noise = np.diag(variance[mask]) + 1e7 * np.outer(template[mask], template[mask])
    exact = prior @ response.T @ np.linalg.solve(response @ prior @ response.T + noise, data.ravel()[mask])
    assert found.ravel() == pytest.approx(exact, abs=1e-4)


def test_two_tracers_add_their_inverse_noise(comm):
    tracers = [
        "tracers.a.bias=1",
        "tracers.a.noise_power=300",
        "tracers.b.bias=2.5",
        "tracers.b.noise_power=900",
    ]
    _, first, second, found = solved(analysis_of(comm, "model.dynamics=linear", *tracers))
    weighted = np.fft.fftn(first / 300 + 2.5 * second / 900) * WINDOW * POWER(K)
    exact = np.fft.ifftn(weighted / (1 + WINDOW**2 * POWER(K) * (1 / 300 + 2.5**2 / 900))).real
    assert found == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_the_default_stop_leaves_the_scores_settled(comm, method):
    noise = "data.noise_power=200"
    quick, exact = (solved(analysis_of(comm, noise, s))[0] for s in (f"optimizer.method={method}", TIGHT))
    errors = exact.scores() * np.sqrt(2 / exact.objective.posterior.modes)
    assert (np.abs(quick.scores() - exact.scores()) < 0.03 * errors).all()


@pytest.mark.parametrize("method", OPTIMIZERS)
@pytest.mark.parametrize("steps", [3, 16])
def test_a_restored_search_goes_on_as_if_it_had_not_stopped(comm, method, steps):
    analysis = analysis_of(comm, "data.noise_power=200", f"optimizer.method={method}", "optimizer.history=2")
    whole, data = start_search(analysis, (made := problem(analysis))[0]), made[1]
    for _ in range(steps if method == "lbfgs" else steps // 3):
        whole.step()
    meta, fields = whole.state()
    meta, fields = json.loads(json.dumps(meta)), {name: field.copy() for name, field in fields.items()}
    resumed = Search(
        Objective(whole.objective.posterior, data),
        analysis.config.optimizer,
        fields["point"],
        saved=(meta, fields.get),
    )
    assert finish(resumed).history["chi2"] == pytest.approx(finish(whole).history["chi2"], rel=1e-9)


def test_running_out_of_evaluations_is_not_convergence(comm):
    analysis = analysis_of(comm, "optimizer.max_evaluations=4")
    assert not finish(start_search(analysis, problem(analysis)[0])).converged


@pytest.mark.parametrize(
    "name", ["bias", "bias2", "bias_tidal", "growth_rate", "omega_m", "f_nl", "noise_amplitude"]
)
def test_a_parameters_score_is_the_slope_of_the_least_chi2(comm, name):
    """By the envelope theorem, −2G is the derivative of χ² with the modes fitted again at each value."""
    settings = "data.noise_power=2000", "model.redshift_space=true", "parameters.bias=1.3", TIGHT
    analysis = analysis_of(comm, *settings)
    objective, data = problem(analysis)
    score = objective.parameter_scores(finish(start_search(analysis, objective)).current.point, [name])[0][0]

    def least(value):
        moved = analysis_of(comm, *settings, f"parameters.{name}={value}")
        return finish(start_search(moved, Objective(problem(moved)[0].posterior, data))).current.chi2

    value, step = analysis.values[name], 1.0 if name == "f_nl" else 1e-3
    assert -2 * score == pytest.approx((least(value + step) - least(value - step)) / (2 * step), rel=0.01)
