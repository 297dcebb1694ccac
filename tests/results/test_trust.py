import numpy as np

from unevolve.results.trust import Binned

BINS = Binned(k_edges=np.array([0.0, 0.1, 0.2, 0.3, 0.4]))


def test_weaker_evidence_never_extends_the_trusted_range():
    for shift in np.random.default_rng(0).normal(0, 0.4, (50, 4)):
        ends = [BINS.judged(shift, np.full(4, noise), 0.5).k_trusted for noise in (0, 0.1, 0.2, 0.3)]
        assert ends == sorted(ends, reverse=True) and ends[-1] == 0


def test_bins_between_the_bounds_are_undetermined():
    found = BINS.judged(np.array([0.2, -0.4, -0.8, 0.0]), np.full(4, 0.1), 0.5)
    assert found.k_trusted == 0.1 and found.trust == ["trusted", "undetermined", "untrusted", "untrusted"]
    assert found.span("untrusted") == (0.2, 0.4)


def test_a_released_result_has_verdicts_too():
    assert BINS.replace(k_trusted=0.3).verdicts == ["trusted"] * 3 + ["untrusted"]
    assert BINS.verdicts == []
