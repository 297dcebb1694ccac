"""The transfer from a small box, against a model that is local: each mode is a Wiener filter with leaks."""

import numpy as np
import pytest

from unevolve.estimator.calibration_box import Transfer
from unevolve.estimator.layout import Layout

RATIO, GAIN, LEAK, NOISE = 8.0, 0.7, 0.2, 0.5
#: The small box's first bin holds the first two of the full one.
FULL = Layout(
    np.array([0.01, 0.03, 0.05, 0.09]),
    np.array([20.0, 140, 400, 4000]),
    np.array([9.0, 7, 4, 2]),
    True,
    ("bias2",),
    (0.0,),
    summaries=1,
)
SMALL = {"edges": [0, 0.04, 0.06], "modes": [20, 50, 500], "fiducial": [7.25, 4, 2]}


def exact(modes, power, volume):
    """y = GAIN t + LEAK ⟨t⟩ + λ for t = Θ / Θ_fiducial, with ⟨t⟩ over all modes; G = V ⟨t⟩; T = 2 ⟨t⟩ + λ."""
    modes, power = np.array(modes, float), np.array(power, float)
    scale, average = modes / (2 * power), modes / modes.sum() / power
    bands = scale[:, None] * np.c_[GAIN * np.diag(1 / power) + LEAK * average, np.ones(len(modes))]
    response = np.vstack([bands, [*volume * average, 0], [*2 * average, 1]])
    scatter = np.diag([*scale**2 * NOISE / modes, 3 * volume, 5 / volume])
    return response @ [*power, 0], response, scatter


def test_the_mean_response_and_scatter_are_those_of_the_full_box():
    transfer, small = Transfer(FULL, SMALL, RATIO), exact(SMALL["modes"], SMALL["fiducial"], 1.0)
    mean, response, scatter = exact(FULL.modes, FULL.bandpowers, RATIO)
    assert transfer.matrix @ small[0] == pytest.approx(mean)
    # Within the shared bin, its leak into itself is taken for gain: 0.7% of that.
    scale = np.abs(response).max(1, keepdims=True)
    np.testing.assert_allclose(transfer.response(small[1]) / scale, response / scale, atol=0.01)
    np.testing.assert_allclose(transfer.response(small[1])[2:], response[2:])
    np.testing.assert_allclose(transfer.scatter(small[2]), scatter, atol=1e-12)


def test_what_was_measured_in_the_small_box_keeps_its_noise():
    small, full = (
        exact(SMALL["modes"], SMALL["fiducial"], 1.0)[2],
        exact(FULL.modes, FULL.bandpowers, RATIO)[2],
    )
    assert np.diag(Transfer(FULL, SMALL, RATIO).noise(small))[2:] == pytest.approx(RATIO * np.diag(full)[2:])
