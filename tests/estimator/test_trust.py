import numpy as np

from unevolve.estimator.trust import judged, span, verdicts

EDGES = [0.0, 0.1, 0.2, 0.3, 0.4]


def test_weaker_evidence_never_extends_the_trusted_range():
    for shift in np.random.default_rng(0).normal(0, 0.4, (50, 4)):
        ends = [judged(shift, np.full(4, noise), 0.5, EDGES)["k_trusted"] for noise in (0, 0.1, 0.2, 0.3)]
        assert ends == sorted(ends, reverse=True) and ends[-1] == 0


def test_bins_between_the_bounds_are_undetermined():
    found = judged(np.array([0.2, -0.4, -0.8, 0.0]), np.full(4, 0.1), 0.5, EDGES)
    assert found == {"k_trusted": 0.1, "trust": ["trusted", "undetermined", "untrusted", "untrusted"]}
    assert span(found | {"k_edges": EDGES}, "untrusted") == (0.2, 0.4)


def test_a_released_result_has_verdicts_too():
    assert verdicts({"k_trusted": 0.3, "k_edges": EDGES}) == ["trusted"] * 3 + ["untrusted"]
    assert verdicts({"k_edges": EDGES}) == []
