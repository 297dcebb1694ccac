"""Errors must cover when the covariance and the slopes come from few mocks."""

import numpy as np
import pytest

from unevolve.estimator.covariance.moped import _plain, compressed
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.linear import Constraint, LinearModel, solve

STATISTICS, NAMES = 40, ("wanted", "a", "b", "c")
PRIORS = [Constraint({name: 1}, 0, 2) for name in NAMES[1:]]


def world():
    """Strongly correlated statistics, in which the wanted parameter shows only faintly."""
    rng = np.random.default_rng(0)
    root = np.c_[rng.standard_normal((STATISTICS, 3)), 0.3 * np.eye(STATISTICS)]
    return root, rng.standard_normal((STATISTICS, len(NAMES))) * [0.05, 0.3, 0.3, 0.3]


def experiment(seed, offset=0.0, anchors=4):
    (root, response), rng = world(), np.random.default_rng(seed)

    def noise(count):
        return rng.standard_normal((count, root.shape[1])) @ root.T

    residuals, truth = noise(80), rng.standard_normal(len(NAMES)) * [1, 2, 2, 2]
    slopes = [column + 0.3 * noise(count) for column, count in zip(response.T, (16, 8, 8, 8), strict=True)]
    known = 0.01 * np.eye(STATISTICS)
    samples = Ensemble(
        vector=tuple(("x", i) for i in range(STATISTICS)),
        bandpowers=np.zeros(0),
        by_band=np.zeros((STATISTICS, 0)),
        point=dict.fromkeys(NAMES, 0.0),
        derivatives=dict(zip(NAMES, slopes, strict=True)),
        mean=noise(anchors).mean(0),
        anchors=anchors,
        residuals=residuals - residuals.mean(0),
        known=known,
    )
    data = response @ truth + noise(1)[0] + 0.1 * rng.standard_normal(STATISTICS)
    return samples, data + offset * rng.standard_normal(STATISTICS), truth


def test_errors_cover_where_plain_least_squares_does_not():
    pulls, errors, chi2 = [], [], []
    for seed in range(1, 81):
        samples, data, truth = experiment(seed)
        fit, plain = compressed(samples, PRIORS, data), _plain(samples, 1e-3, PRIORS)
        errors.append(np.sqrt(fit.estimator.covariance[0, 0]))
        pulls.append(
            [(fit(data) - truth)[0] / errors[-1], (plain(data) - truth)[0] / np.sqrt(plain.covariance[0, 0])]
        )
        chi2.append(fit.chi2 / fit.freedom)
    ours, naive = np.sqrt(np.mean(np.square(pulls), 0))
    assert ours == pytest.approx(1, abs=0.2) and naive > 1.5
    assert np.mean(chi2) == pytest.approx(1, abs=0.15)

    # They are not bought by throwing the information away.
    root, response = world()
    scatter = root @ root.T * 1.25 + 0.01 * np.eye(STATISTICS)
    labels = tuple(map(str, range(STATISTICS)))
    best = solve(
        LinearModel(labels, NAMES, np.zeros(4), np.zeros(STATISTICS), response, scatter, 0 * scatter), PRIORS
    )
    assert 1 < np.median(errors) / np.sqrt(best.covariance[0, 0]) < 1.8


def test_a_parameter_without_effect_keeps_its_prior():
    samples, data, _ = experiment(1)
    samples.derivatives["c"][:] = 0
    fit = compressed(samples, PRIORS, data)
    assert fit(data)[-1] == pytest.approx(0) and fit.estimator.covariance[-1, -1] == pytest.approx(4)
    assert np.isfinite(fit(data)).all()


def test_a_faint_copy_of_a_slope_brings_no_information():
    """As that by b_φ is of that by f_NL, where f_NL is near 0."""
    ratios = []
    for seed in range(1, 21):
        samples, data, _ = experiment(seed)
        copy = samples.with_templates({"copy": (1e-3 * samples.derivatives["wanted"][:8], 2)})
        fits = (
            compressed(copy, [*PRIORS, Constraint({"copy": 1}, 0, 2)], data),
            compressed(samples, PRIORS, data),
        )
        ratios.append(np.divide(*(fit.estimator.covariance[0, 0] for fit in fits)))
    assert ratios == pytest.approx(np.ones(20), abs=0.01)


def test_what_no_parameter_explains_shows_in_chi2():
    samples, data, _ = experiment(1, offset=0.8)
    fit = compressed(samples, PRIORS, data)
    assert fit.chi2 > 3 * fit.freedom
