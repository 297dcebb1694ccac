"""Mocks that are made again at an estimate mend the linear model, against a closed form."""

import numpy as np
import pytest

from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.expansion import Move
from unevolve.estimator.layout import Layout

LAYOUT = Layout(np.ones(1), np.ones(1), np.ones(1), fitted={"bias": 2.0}, summaries=1)
RESPONSE = np.array([[4.0, 4.0], [0, 0.5]])


def mock(power, bias, noise=0.0, **values):
    """Its score is b² Θ, and its summary ln b."""
    fit = {"scores": [bias**2 * power + noise], "blocks": {"tracer_summaries": [np.log(bias) + noise]}}
    return fit | {"realised": [power], "ensemble": [power], "values": {"bias": bias, **values}}


def ensemble_at(point):
    rows = [
        {"column": 1 + i, "injected": 1, "change": [4.0 * (name == "bias")]} for i, name in enumerate(point)
    ]
    return Ensemble.of((("scores", 0),), [mock(1, 2)], rows, np.ones(1), RESPONSE[:1, :1], point)


def test_a_truth_at_the_new_point_obeys_the_linear_model():
    noises = 0.3, -0.1
    move = Move([mock(1, 2, noise) for noise in noises], [mock(0.8, 2.6, noise) for noise in noises])
    data = np.array([2.6**2 * 0.8, np.log(2.6)]) - move.curvature(LAYOUT, RESPONSE)
    assert np.linalg.solve(RESPONSE, data - [4, np.log(2)]) == pytest.approx([-0.2, 0.6])
    moved = move.expanded(ensemble_at({"bias": 2.0}))
    assert moved.point == {"bias": 2.6} and moved.mean == pytest.approx([2.6**2 * 0.8])


def test_a_new_amplitude_with_the_same_data_is_no_step():
    move = Move([mock(1, 2, sigma8=0.8)], [mock(1.5625, 1.6, sigma8=1.0)])
    assert move.curvature(LAYOUT, RESPONSE)[0] == pytest.approx(0)
    moved = move.expanded(ensemble_at({"bias": 2.0, "sigma8": 0.8}))
    assert moved.fiducial == pytest.approx([1.6, 1]) and moved.mean == pytest.approx([4])
    assert moved.derivatives["bias"] == pytest.approx(2 * 1.6 * 1.5625)
