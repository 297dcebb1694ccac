"""The HOD-informed prior, against the family that its samples are drawn from."""

import numpy as np
import pytest

from unevolve.estimator.hod_prior import hod_prior
from unevolve.estimator.linear import Constraint, Estimator, LinearModel, solve

FITTED = {"bias2": 0.5, "bias": 2.0, "bias_laplacian": 8.0, "fingers_of_god": 0.0}
FIDUCIAL, NOISE = np.array(list(FITTED.values())), np.array([0.05, 0.01, 0.5, 1.0])


def family(rng, count):
    """b₂ and the Laplacian follow b; and satellites move the last two together."""
    bias, satellites, rest = rng.standard_normal((3, count))
    return FIDUCIAL + np.c_[0.4 * bias + 0.1 * rest, 0.15 * bias, 2 - bias - satellites, 8 * satellites]


def prior_from(rng, count=16, resolution=None):
    resolution = np.eye(4) if resolution is None else resolution
    steps = family(rng, count) - FIDUCIAL + NOISE * rng.standard_normal(4)
    noise, names = np.diag(NOISE**2), list(FITTED)
    model = LinearModel(names, names, FIDUCIAL, FIDUCIAL, np.eye(4), noise, 0 * noise)
    return hod_prior(Estimator(model, resolution, *[None] * 4), names, steps, noise)


def misses(prior, members):
    return members @ np.transpose(prior.rows) - prior.centre


def test_it_holds_new_members_with_room_to_spare_and_still_says_much():
    rng = np.random.default_rng(0)
    priors = [prior_from(rng) for _ in range(200)]
    chi2 = np.mean([np.sum(misses(prior, family(rng, 20)) ** 2, 1) for prior in priors])
    # Two of the three directions are the family's, at half their width or less; one is the noise's.
    assert 1.1 < chi2 < 1.7
    mean, width = np.mean([prior.widths["bias_laplacian"] for prior in priors], 0)
    assert mean == pytest.approx(10, abs=0.15) and 2 < width < 3.5


def test_the_linear_bias_stays_free_along_the_family():
    prior = prior_from(np.random.default_rng(1), 4000)
    along, across = FIDUCIAL + np.array([[1.2, 0.45, -1, 0], [0, 0.45, 2, 0]])
    assert np.sum(misses(prior, along) ** 2) < 6 < 20 < np.sum(misses(prior, across) ** 2)


def test_what_the_occupations_did_not_measure_is_left_alone():
    prior = prior_from(np.random.default_rng(2), resolution=np.diag([1.0, 1, 1, 0]))
    assert not np.array(prior.rows)[:, 3].any() and "fingers_of_god" not in prior.widths


@pytest.mark.parametrize(
    ("truth", "used"), [([0.5, 2, 10, 0], True), ([-1.5, 2, 10, 0], False), ([-1.6, 1.2, 15.3, 0], False)]
)
def test_data_that_are_unlike_the_occupations_do_without_it(truth, used):
    prior, names = prior_from(np.random.default_rng(3)), tuple(FITTED)
    scatter = np.diag(NOISE**2)
    wide = solve(
        LinearModel(names, names, FIDUCIAL, FIDUCIAL, np.eye(4), scatter, 0 * scatter), [Constraint({}, 0, 1)]
    )
    estimate = wide(np.array(truth))
    assert prior.judged(wide, estimate, estimate[1])["used"] == used
