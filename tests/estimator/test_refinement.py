"""Mocks of three fidelities, whose scores are off by amounts that are known."""

import numpy as np
import pytest

from score_models import CoupledBins
from unevolve.estimator.refinement import Refinement
from unevolve.estimator.result import bandpower_table

MODEL = CoupledBins(bins=15, coupling=0.1)
SIGMA = np.sqrt(np.diag(MODEL.covariance))
#: Grows toward small scales, as a solver's error does.
SHAPE = SIGMA * (MODEL.layout.k / 0.3) ** 4


def analysed(rng, offsets, noise=0.1, scores=None):
    """`offsets` are those of the cheap, fine and finest mocks from nature, in units of `SHAPE`."""
    nature = MODEL.draw(rng, 16)

    def level(count, offset, scatter):
        moved = (m["scores"] + offset * SHAPE + scatter * SIGMA * rng.normal(size=16) for m in nature[:count])
        return [nature[0] | {"scores": each} for each in moved]

    cheap = [mock | {"scores": mock["scores"] + offsets[0] * SHAPE} for mock in nature]
    refinement = Refinement(cheap, level(2, offsets[1], noise), level(1, offsets[2], noise))
    scores = MODEL.draw(rng, 1)[0]["scores"] if scores is None else scores
    return MODEL.assemble(scores, cheap, "truth.converge=true", refinement=refinement)[0]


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
    assert 0.2 < result["k_trusted"] < 0.32
    assert any("k_trusted" in warning for warning in result["warnings"])
    table = bandpower_table(result)
    assert table.count("# beyond") == np.sum(np.array(result["k"]) > result["k_trusted"])
    assert np.loadtxt(table.splitlines()).shape == (15, 7)


def test_the_noise_of_a_pair_does_not_end_the_trusted_range():
    rng = np.random.default_rng(2)
    trusted = [analysed(rng, (10, 0, 0), noise=0.15)["k_trusted"] for _ in range(20)]
    assert np.mean(np.array(trusted) == MODEL.edges[-1]) >= 0.9
