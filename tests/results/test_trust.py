import numpy as np
import pytest

from unevolve.results.trust import Binned

BINS = Binned(k_edges=np.array([0.0, 0.1, 0.2, 0.3, 0.4]))
MANY = Binned(k_edges=np.linspace(0, 0.3, 16))
K = MANY.k_edges[1:]
#: The Monte Carlo errors of a small calibration box, whose first bins have few modes.
NOISE = 0.1 + 0.006 / K


def trusted_bins(true, covariance, seed):
    """How many are trusted in each of many measurements of the `true` shifts."""
    measured = np.random.default_rng(seed).multivariate_normal(true, covariance, 400)
    return np.array([MANY.judged(shift, covariance, 0.5).trust.count("trusted") for shift in measured])


def test_a_noisy_bin_does_not_end_the_trust_in_the_bins_that_hold():
    true = np.where(K > 0.21, 1.5, 0.05)
    counts = trusted_bins(true, np.diag(NOISE**2), 0)
    assert np.mean(counts >= 8) > 0.75 and counts.max() == 10


@pytest.mark.parametrize("correlation", [0.0, 0.8])
@pytest.mark.parametrize(
    "true",
    [
        np.full(15, 0.5),
        0.5 * (K / 0.16) ** 2,
        np.where(K > 0.11, 0.5, 0),
        0.6 * (-1) ** np.arange(15) * (K > 0.11),
    ],
    ids=["uniform", "growing", "step", "alternating"],
)
def test_a_bin_whose_true_shift_reaches_the_limit_is_seldom_trusted(true, correlation):
    covariance = (correlation + (1 - correlation) * np.eye(15)) * np.outer(NOISE, NOISE)
    first = np.argmax(np.abs(true) >= 0.5 - 1e-9)
    assert np.mean(trusted_bins(true, covariance, 1) > first) <= 0.05


def test_weaker_evidence_shortens_the_trusted_range():
    ends = [
        trusted_bins(0.5 * (K / 0.2) ** 2, noise**2 * np.eye(15), 2).mean() for noise in (0.03, 0.1, 0.2, 0.6)
    ]
    assert ends == sorted(ends, reverse=True) and ends[-1] == 0


def test_one_bin_that_clearly_differs_is_not_averaged_away():
    for noise in (0.0, 0.05):
        assert BINS.judged(np.array([0, 0.5, 0, 0]), noise**2 * np.eye(4), 0.5).k_trusted == 0.1


def test_bins_between_the_bounds_are_undetermined():
    found = BINS.judged(np.array([0.2, -0.4, -0.8, 0.0]), 0.1**2 * np.eye(4), 0.5)
    assert found.k_trusted == 0.1 and found.trust == ["trusted", "undetermined", "untrusted", "untrusted"]
    assert found.span("untrusted") == (0.2, 0.4)


def test_a_released_result_has_verdicts_too():
    assert BINS.replace(k_trusted=0.3).verdicts == ["trusted"] * 3 + ["untrusted"]
    assert BINS.verdicts == []
