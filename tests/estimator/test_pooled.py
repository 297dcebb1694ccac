import numpy as np
import pytest

from score_models import CoupledBins
from unevolve.estimator.bandpowers.response import (
    cross_correlation_response,
    diagonal_response,
    injected_response,
    pooled_ensemble,
)
from unevolve.estimator.covariance.pooled import pooled_model
from unevolve.estimator.covariance.shrinkage import shrunk_covariance, shrunk_cross


def measure(mocks, rows, kind="injection"):
    return pooled_model(pooled_ensemble(mocks, rows, kind), mocks, kind == "injection")


def ratios(found, true):
    """The true variance over the found one, in the directions where they differ most and in all others."""
    scale = np.outer(*[np.sqrt(np.diag(true))] * 2)
    return np.sort(np.linalg.eigvals(np.linalg.solve(found / scale, true / scale)).real)


@pytest.mark.parametrize("fixed", [False, True])
def test_one_mock_gives_the_wiener_filters_covariance(fixed):
    model = CoupledBins()
    moments = measure(model.mocks(np.random.default_rng(1), 1, fixed), model.rows())
    assert np.diag(moments.scatter) == pytest.approx(np.diag(model.response), rel=0.15)
    assert np.diag(moments.covariance)[-2] > 1.5 * np.diag(moments.scatter)[-2]


def test_the_bias_is_free_of_cosmic_variance_and_its_error_is_honest():
    model, rng = CoupledBins(coupling=0.1, correlation=0.1), np.random.default_rng(2)
    found = [measure(model.mocks(rng, 16), model.rows()) for _ in range(100)]
    misses = np.array([moments.mean - model.bias for moments in found])
    pulls = misses / np.sqrt([np.diag(moments.doubt) for moments in found])
    assert pulls.std() == pytest.approx(1, abs=0.07)
    plain_mean = np.sqrt(np.diag(model.covariance) / 16)
    assert (misses.std(0) < 0.3 * plain_mean)[:7].all()


@pytest.mark.parametrize(("count", "spread"), [(16, 0.1), (200, 0.05), (20000, 0.015)])
def test_a_wrong_target_and_correlations_are_learnt(count, spread):
    model = CoupledBins(coupling=0.1, correlation=0.2, excess=np.linspace(1.2, 2.5, 21))
    rng, errors, chi2 = np.random.default_rng(3), [], []
    for _ in range(max(2, 400 // count)):
        found = measure(model.mocks(rng, count), model.rows()).scatter
        errors.append(np.sqrt(np.diag(found) / np.diag(model.covariance)) - 1)
        chi2.append(ratios(found, model.covariance).mean())
    assert np.sqrt(np.mean(np.square(errors))) < spread
    assert np.mean(chi2) == pytest.approx(1, abs=spread)


@pytest.mark.parametrize("seed", range(20))
def test_any_samples_give_a_positive_definite_covariance(seed):
    rng = np.random.default_rng(seed)
    count, size = rng.integers(1, 12), rng.integers(1, 40)
    target = 10 ** rng.uniform(-20, 10, size)
    samples = (rng.standard_normal((count, size)) + 3 * rng.standard_normal((count, 1))) * np.sqrt(target)
    samples *= 10 ** rng.uniform(-2, 2) * (rng.random(size) > 0.1)
    found = shrunk_covariance(samples, target, max(size - seed % 2, 1))
    assert np.linalg.eigvalsh(found / np.sqrt(np.outer(np.diag(found), np.diag(found)))).min() > 1e-3


def test_without_a_measured_response_the_scatter_is_used_whole():
    model = CoupledBins(excess=2)
    moments = measure(model.mocks(np.random.default_rng(4), 3000), [], "diagonal")
    assert np.diag(moments.scatter) == pytest.approx(np.diag(model.covariance), rel=0.12)


def test_the_cheap_responses_are_exact_for_the_wiener_filter():
    model = CoupledBins()
    mocks = model.mocks(np.random.default_rng(5), 300)
    np.testing.assert_allclose(diagonal_response(mocks), model.response, rtol=0.02)
    np.testing.assert_allclose(cross_correlation_response(mocks), model.response, rtol=1e-9)


def test_skipped_columns_are_interpolated_along_the_diagonals():
    model = CoupledBins(bins=40, coupling=0.2, side=750.0)
    mocks = model.mocks(np.random.default_rng(6), 300)
    found = injected_response(mocks, model.rows([*range(0, 40, 5), 39, 40]))
    miss = (found - model.response) / np.outer(mocks.scatter, mocks.scatter)
    assert np.abs(miss[:40]).max() < 0.02


def test_columns_from_several_mocks_are_weighted_by_what_was_injected():
    model = CoupledBins()
    extra = {"column": 2, "change": 5 * model.response[:, 2], "injected": 1}
    found = injected_response(model.mocks(np.random.default_rng(7), 2), [*model.rows(), extra])
    assert np.diag(found)[1:4] == pytest.approx(np.diag(model.response)[1:4] * [1, 2, 1])


def test_a_target_of_quite_the_wrong_shape_is_overruled():
    rng, variance = np.random.default_rng(8), 5.0 * np.arange(1, 21) ** 1.5
    found = [
        shrunk_covariance(rng.standard_normal((16, 20)) * variance**0.5, np.ones(20), 20) for _ in range(40)
    ]
    assert np.mean([variance / np.diag(each) for each in found], 0) ** 0.5 == pytest.approx(1, abs=0.15)


def test_a_cross_covariance_is_learnt_from_many_samples_and_not_invented_from_few():
    rng, cross = np.random.default_rng(9), np.diag([0.8, -0.5, 0, 0, 0, 0, 0, 0, 0, 0])

    def found(count, true):
        x = rng.standard_normal((count, 10))
        y = x @ true + rng.standard_normal((count, 10)) * np.sqrt(1 - np.diag(true) ** 2)
        return shrunk_cross(x, np.eye(10), y, np.eye(10))

    assert found(1000, cross) == pytest.approx(cross, abs=0.11)
    # The sample value would explain 10 / 15 of each variance.
    assert np.mean([np.sum(found(16, 0 * cross) ** 2) / 10 for _ in range(50)]) < 0.04
