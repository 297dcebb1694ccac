"""Mocks that are made again at an estimate mend the linear model, against a closed form."""

import numpy as np
import pytest

from unevolve.estimator.compression import Samples
from unevolve.estimator.curvature import curvature
from unevolve.estimator.ensemble import Layout
from unevolve.estimator.linearised import Linearised

LAYOUT = Layout(np.ones(1), np.ones(1), np.ones(1), fitted={"bias": 2.0}, summaries=1)


def mock(power, bias, noise=0.0, **values):
    """Its score is b² Θ, and its summary ln b."""
    fit = {"scores": [bias**2 * power + noise], "summaries": [np.log(bias) + noise]}
    return fit | {"realised": [power], "ensemble": [power], "values": {"bias": bias, **values}}


def test_a_truth_at_the_new_pivot_obeys_the_linear_model():
    response, truth = np.array([[4.0, 4.0], [0, 0.5]]), mock(0.8, 2.6)
    pairs = [(mock(1, 2, noise), mock(0.8, 2.6, noise)) for noise in (0.3, -0.1)]
    data = np.array([*truth["scores"], *truth["summaries"]]) - curvature(LAYOUT, response, pairs)
    assert np.linalg.solve(response, data - [4, np.log(2)]) == pytest.approx([-0.2, 0.6])


def test_a_new_amplitude_with_the_same_data_is_no_step():
    pair = mock(1, 2, sigma8=0.8), mock(1.5625, 1.6, sigma8=1.0)
    assert curvature(LAYOUT, np.array([[4.0, 4.0], [0, 0.5]]), [pair])[0] == pytest.approx(0)


def test_the_slopes_follow_the_amplitude_to_a_new_pivot():
    slopes = [np.full((4, 1), 4.0), np.zeros((4, 1))]
    samples = Samples(
        ("bias", "sigma8"), np.array([2, 0.8]), np.array([4.0]), np.ones((4, 1)), np.eye(1), slopes, 4
    )
    pair = mock(1, 2, sigma8=0.8), mock(1.5625, 1.6, sigma8=1.0)
    moved = Linearised.of(Linearised(samples, np.array([[4.0]])).record()).moved([pair]).samples
    assert moved.fiducial == pytest.approx([1.6, 1]) and moved.mean == pytest.approx([4])
    assert moved.slopes[0] == pytest.approx(2 * 1.6 * 1.5625)
