"""The one solve, against the normal equations."""

import numpy as np
import pytest

from unevolve.estimator.linear import Constraint, LinearModel, solve


def random_model(rng, statistics, parameters):
    mixing = rng.standard_normal((statistics, 2 * statistics))
    labels = tuple(f"x{i}" for i in range(statistics)), tuple(f"p{i}" for i in range(parameters))
    fiducial, mean = rng.standard_normal(parameters), rng.standard_normal(statistics)
    response = rng.standard_normal((statistics, parameters))
    return LinearModel(*labels, fiducial, mean, response, mixing @ mixing.T, np.eye(statistics))


@pytest.mark.parametrize("statistics", [3, 4, 9])
def test_the_solve_is_the_dense_posterior_for_any_shape_of_response(statistics):
    rng = np.random.default_rng(statistics)
    model, data = random_model(rng, statistics, 4), rng.standard_normal(statistics)
    estimator = solve(model, [Constraint({"p1": 1}, 0.5, 0.2), Constraint({"p0": 2, "p3": -1}, 1.0, 3.0)])

    rows, pulls = np.array([[0, 5, 0, 0], [2 / 3, 0, 0, -1 / 3]]), np.array([2.5, 1 / 3])
    precision, shifted = np.linalg.inv(model.covariance), data - model.mean + model.response @ model.fiducial
    covariance = np.linalg.inv(model.response.T @ precision @ model.response + rows.T @ rows)
    best = covariance @ (model.response.T @ precision @ shifted + rows.T @ pulls)
    rest = shifted - model.response @ best
    assert estimator(data) == pytest.approx(best)
    assert estimator.covariance == pytest.approx(covariance)
    assert estimator.chi2(data) == pytest.approx(rest @ precision @ rest + np.sum((rows @ best - pulls) ** 2))


def test_what_is_held_or_ignored_plays_no_part():
    model = random_model(np.random.default_rng(0), 4, 4)
    weights = solve(model, held=["p3"], ignored=["x3"]).weights
    assert weights == pytest.approx(np.pad(np.linalg.inv(model.response[:3, :3]), (0, 1)))
