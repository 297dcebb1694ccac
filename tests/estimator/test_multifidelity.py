"""Mocks of three fidelities, whose scores are off by amounts that are known."""

import numpy as np
import pytest

from score_models import CoupledBins, bandpower_table

MODEL = CoupledBins(bins=15, coupling=0.1)
SIGMA = np.sqrt(np.diag(MODEL.covariance))
#: Grows toward small scales, as a solver's error does.
SHAPE = SIGMA * (MODEL.layout.k / 0.3) ** 4


def analysed(rng, offsets, noise=0.1, scores=None):
    """`offsets` are those of the cheap, fine and finest mocks from nature, in units of `SHAPE`."""
    nature = MODEL.draw(rng, 16)

    def refined(mocks, step, scatter):
        return [
            m | {"scores": m["scores"] + step * SHAPE + scatter * SIGMA * rng.normal(size=16)} for m in mocks
        ]

    cheap = refined(nature, offsets[0], 0)
    fine = refined(cheap[:2], offsets[1] - offsets[0], noise)
    finer = {"fine": fine, "finest": refined(fine[:1], offsets[2] - offsets[1], noise / 2)}
    scores = MODEL.draw(rng, 1)[0]["scores"] if scores is None else scores
    return MODEL.assemble(scores, cheap, "truth.converge=true", finer=finer)[0]


def pulls(result):
    return np.subtract(result["power"], result["fiducial"]) / result["error"]


@pytest.mark.parametrize("offsets", [(10, 0.2, 0.1), (10, 3, 1.5)])
def test_the_errors_cover_what_the_finest_mocks_still_miss(offsets):
    rng = np.random.default_rng(0)
    found = np.array([pulls(analysed(rng, offsets)) for _ in range(60)])
    assert np.sqrt(np.mean(found**2)) == pytest.approx(1, abs=0.1)
    assert np.sqrt(np.mean(found[:, -3:] ** 2)) == pytest.approx(1, abs=0.2)


def test_k_trusted_ends_where_the_last_step_is_large_and_the_table_marks_the_rest():
    result = analysed(np.random.default_rng(1), (10, 3, 1.5))
    assert 0.15 < result["k_trusted"] < 0.26
    assert any("k_trusted" in warning for warning in result["warnings"])
    table = bandpower_table(result)
    assert table.count("# beyond") == np.sum(np.array(result["k"]) > result["k_trusted"])
    assert np.loadtxt(table.splitlines()).shape == (15, 7)


def test_quiet_pairs_are_trusted_and_noisy_ones_leave_it_undetermined():
    rng = np.random.default_rng(2)
    quiet, noisy = (analysed(rng, (10, 0, 0), noise) for noise in (0.1, 1.5))
    assert (quiet["k_trusted"], quiet["warnings"], quiet["notes"]) == (MODEL.edges[-1], [], [])
    assert noisy["k_trusted"] == 0 and set(noisy["trust"]) == {"undetermined"}
    assert "undetermined" in noisy["warnings"][0]
    assert bandpower_table(noisy).count("# beyond k_trusted: undetermined") == 15


def test_a_bin_whose_true_step_is_over_the_limit_is_seldom_trusted():
    rng, wrong = np.random.default_rng(3), []
    for _ in range(40):
        result = analysed(rng, (10, 3, 0), noise=0.1)
        found = result["convergence"]
        error = np.array(result["error"]) / np.hypot(1, found["last_step"])
        step = np.abs(result["joint"]["weights"] @ (3 * SHAPE))[:15] / error
        wrong.append(step[np.array(result["trust"]) == "trusted"].max(initial=0) > 0.5)
    assert np.mean(wrong) <= 0.05
