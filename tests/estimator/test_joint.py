"""Joining parts: the errors cover, and the tests of agreement have their stated rate of false alarms."""

import numpy as np
import pytest

from score_models import K_TABLE, CoupledBins, fit_dilation, on_json, wiggly_power
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.summary import dilation
from unevolve.estimator.summary.blinding import Secret, blinded
from unevolve.estimator.summary.joint import join, weighted_mean
from unevolve.results.cosmology import Estimates
from unevolve.results.run import Result

TEMPLATE = PowerSpectrum(K_TABLE, wiggly_power(K_TABLE))


def block(values, noise, shifts):
    covariance = noise + sum(np.outer(each, each) for each in shifts.values())
    parameters = {name: {"value": value} for name, value in zip("ab", values, strict=True)}
    return Estimates.from_json(
        {"names": ["a", "b"], "parameters": parameters, "covariance": covariance, "by_prior": shifts}
    )


def test_what_a_prior_adds_does_not_average_down():
    rng, noise, shift = np.random.default_rng(0), np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([1.5, -0.4])
    misses, chi2 = [], []
    for _ in range(600):
        off_centre = rng.standard_normal()
        draws = [rng.multivariate_normal(off_centre * shift, size * noise) for size in (1, 2, 4)]
        blocks = [block(x, size * noise, {"bias2": shift}) for x, size in zip(draws, (1, 2, 4), strict=True)]
        mean = weighted_mean(blocks, ["ab"] * 3)
        misses.append(mean.values)
        chi2.append(
            weighted_mean(
                [block(x, size * noise, {}) for x, size in zip(draws, (1, 2, 4), strict=True)], ["ab"] * 3
            ).chi2
        )
    np.testing.assert_allclose(np.cov(misses, rowvar=False), mean.covariance, rtol=0.15, atol=0.05)
    assert mean.covariance[0, 0] > shift[0] ** 2
    assert np.mean(chi2) == pytest.approx(mean.freedom, rel=0.1)


def test_a_learnt_prior_is_shared_whichever_way_its_axes_point():
    first, second, noise = np.array([1.5, -0.4]), np.array([0.2, 0.7]), np.eye(2)
    plain = block([0, 0], noise, {"learnt:0": first, "learnt:1": second})
    turned = block([0, 0], noise, {"learnt:0": second, "learnt:1": -first})
    expected = noise / 2 + np.outer(first, first) + np.outer(second, second)
    np.testing.assert_allclose(weighted_mean([plain, turned], ["ab"] * 2).covariance, expected)


def survey(rng, side, alpha=1.02, tilt=0.0, count=1):
    model = CoupledBins(15, side=side)
    model.with_parameters({"anisotropy": 0 * model.layout.k}, 1e4, 1e4)
    truth = np.append(model.average(lambda k: wiggly_power(k, alpha) * (k / 0.1) ** tilt), 1.01)
    mocks = model.draw(rng, 100)
    for trial in model.draw(rng, count, truth):
        result = model.assemble(trial["scores"], mocks)[0] | {"redshift": 0.5}
        result["parameters"]["anisotropy"]["value"] -= 1  # the model's parameters start from 1
        result["provenance"] = {"config": {"cosmology": {"free": []}}}
        yield result | {"dilation": fit_dilation(result, Cosmology())}


def joined(*results):
    parts = dict(zip("abcdef", map(Result.from_json, results), strict=False))
    return join(parts, dict.fromkeys(parts, TEMPLATE), Cosmology()).to_json()


def test_joint_distances_cover_and_parts_of_one_universe_agree():
    rng, pulls, tests = np.random.default_rng(0), [], []
    for pair in zip(survey(rng, 1400.0, count=30), survey(rng, 1000.0, count=30), strict=True):
        joint = joined(*pair)
        (own,), fiducial = joint["distances"]["bins"], pair[0]["dilation"]
        truth = 1.02 * np.exp([-0.01, 0.02]) * [fiducial[name]["fiducial"] for name in own["names"]]
        miss = [own["parameters"][name]["value"] for name in own["names"]] - truth
        pulls.append(miss @ np.linalg.solve(joint["distances"]["covariance"], miss))
        tests.append([t["chi2"] / t["degrees_of_freedom"] for t in joint["agreement"]["tests"].values()])
    assert np.mean(pulls) == pytest.approx(2, abs=0.8)
    assert np.mean(tests, 0) == pytest.approx([1, 1], abs=0.4)


@pytest.mark.parametrize(("change", "test"), [({"alpha": 1.1}, "distances"), ({"tilt": 0.1}, "shape")])
def test_a_part_that_differs_is_found(change, test):
    rng = np.random.default_rng(1)
    joint = joined(*survey(rng, 1500.0), *survey(rng, 1500.0, **change))
    assert joint["agreement"]["agree"] is False and joint["agreement"]["tests"][test]["probability"] < 1e-3
    assert any("do NOT agree" in warning for warning in joint["warnings"])


def test_parts_without_bao_do_not_add_up_to_a_distance():
    results = list(survey(np.random.default_rng(2), 120.0, count=6))
    each = np.mean([result["dilation"]["alpha_perpendicular"]["error"] for result in results])
    assert dilation.joined([*map(Result.from_json, results)])[0].alpha_perpendicular.error > 0.7 * each


@pytest.mark.parametrize("phrase", ["one", "two", "three"])
def test_blinding_moves_the_distances_by_its_offsets_and_parts_still_agree(phrase):
    rng, secret = np.random.default_rng(3), Secret(phrase)
    config = {"cosmology": {"free": []}, "estimator": {"iterations": 0}}
    true = [next(survey(rng, side)) | {"provenance": {"config": config}} for side in (2500.0, 2000.0)]
    joints = joined(*true), joined(*(on_json(blinded)(each, secret, Cosmology(), TEMPLATE) for each in true))
    before, after = (
        [j["distances"]["bins"][0]["parameters"][name]["value"] for name in dilation.NAMES] for j in joints
    )
    offsets = secret.stretch(Cosmology(), 0.5)
    assert np.subtract(after, before) == pytest.approx(offsets, abs=0.003) and np.abs(offsets).max() > 0.015
    chi2 = [joint["agreement"]["tests"]["distances"]["chi2"] for joint in joints]
    assert chi2[1] == pytest.approx(chi2[0], abs=1)
