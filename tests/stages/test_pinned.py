"""A config that a release accepted keeps its result.

The pinned values are those of commit 57f0f1f, but for two things that it got wrong: the blinded bandpowers,
and the errors of `cosmology.standard` and `cosmology.without_learnt`.
"""

import functools

import numpy as np
import pytest

import unevolve
from pins import PINNED, moved, pinned_values, values_of
from unevolve.store.rundir import RunDirectory

pytestmark = pytest.mark.usefixtures("no_figures")

#: As a fraction of the largest number in each array. Other SIMD widths in BLAS and numpy move some by 2e-6.
TOLERANCE = 3e-5
SLOW = {"converge", "cosmology", "distances", "f_nl", "parts"}
KINDS = [
    pytest.param(path.stem, marks=[pytest.mark.slow] if path.stem in SLOW else [])
    for path in sorted(PINNED.glob("*.toml"))
]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Gives the run directory of a kind, which is made once."""

    @functools.cache
    def run(kind, *overrides):
        out = tmp_path_factory.mktemp(kind)
        unevolve.run(PINNED / f"{kind}.toml", out, overrides=overrides)
        return out

    return run


@pytest.mark.parametrize("kind", KINDS)
def test_the_results_are_the_releases(finished, kind):
    found = values_of(finished(kind))
    assert moved(found, pinned_values(kind), TOLERANCE) == {}


def test_python_shows_and_draws_the_blinded_values_and_not_the_true_ones(finished):
    result = unevolve.load_result(finished("blinding"))
    (stored,) = (result.directory / "checkpoints").glob("assemble-*.json")
    true = RunDirectory(result.directory).open(stored.stem).meta["result"]
    drawn = result.plot("bandpowers").axes[0].containers[0].lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(drawn, result.power)
    assert not np.allclose(drawn, true["power"], rtol=0.01)
    shown, hidden = (f"{own['cosmology']['parameters']['sigma8']['value']:.3f}" for own in (result, true))
    for text in (repr(result), result._repr_html_()):
        assert "BLINDED" in text and shown in text and hidden not in text


@pytest.mark.parametrize(
    "changed", [[1.0, 2.001], [1.0, None], [1.0, np.nan], [1.0], [[1.0, 2.0]], "2", None], ids=repr
)
def test_any_change_to_a_pinned_value_is_seen(changed):
    pinned = {"power": [1.0, 2.0]}
    assert moved({"power": [1.0, 2.00001], "new": 3}, pinned, TOLERANCE) == {}
    assert moved({"power": changed}, pinned, TOLERANCE).keys() == {"power"}
    assert moved({}, pinned, TOLERANCE).keys() == {"power"}


@pytest.mark.slow
def test_f_nl_follows_a_step_in_the_truth(finished):
    """The two universes have the same phases and noise, so their difference has little cosmic variance."""
    high = unevolve.load_result(finished("f_nl")).cosmology["parameters"]
    low = unevolve.load_result(finished("f_nl", "truth.parameters.f_nl=0")).cosmology["parameters"]
    # By universality, b_φ = 2 δ_c (b − 1).
    for name, step in (("f_nl", 250), ("heavy.b_phi_f_nl", 2 * 1.686 * (3 - 1) * 250)):
        miss = high[name]["value"] - low[name]["value"] - step
        assert abs(miss) < min(0.5 * high[name]["error"], 0.15 * step), name
