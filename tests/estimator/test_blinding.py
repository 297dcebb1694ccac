"""What a blinded result shows follows from the blinded estimates, and tells nothing more of the true ones."""

from dataclasses import replace

import numpy as np
import pytest

from score_models import CoupledBins
from support import leaves
from unevolve.config import config_from_dict
from unevolve.config.parameters import DILATIONS, describe
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.cosmology import estimates
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.settings import EstimatorSettings, Prior
from unevolve.estimator.summary.blinding import Secret, blinded
from unevolve.estimator.summary.joint import join
from unevolve.estimator.summary.posterior import with_posterior
from unevolve.estimator.summary.result import derived_notes
from unevolve.report.joint import joint_files, summary
from unevolve.results.cosmology import Constraints, Estimates
from unevolve.results.files import bandpower_table
from unevolve.results.record import plain
from unevolve.results.run import Result

START, REDSHIFT = Cosmology(), 0.5
FREE = ("sigma8", "omega_m", "growth_rate", "f_nl")
TRUTH = {"sigma8": 0.9, "omega_m": 0.28, "growth_rate": 0.7, "f_nl": 60.0}
TRUTH |= {"bias": 2.0, "bias2": 0.6, "bias_phi_excess": 0.4} | dict.fromkeys(DILATIONS, 1.02)
CONFIG = {"cosmology": {"free": FREE}, "estimator": {"iterations": 0}, "parameters": {}}


@pytest.fixture(autouse=True)
def quick_sound_horizon(monkeypatch):
    monkeypatch.setattr(Cosmology, "sound_horizon", property(lambda own: 76 * own.omega_m**-0.23))


def settings_with(prior_width):
    settings = EstimatorSettings.of(config_from_dict({"box": {"size": 400.0, "mesh": 16}}))
    priors = tuple(Prior(name, TRUTH[name], prior_width) for name in TRUTH if "bias" in name)
    return replace(settings, free=FREE, fitted=priors, survey=True, redshift=REDSHIFT)


def distances(omega_m):
    own = Cosmology(omega_m)
    return np.array([own.hubble_distance(REDSHIFT), own.comoving_distance(REDSHIFT)]) / own.sound_horizon


def ensemble_of(point, response, noise, vector):
    derivatives = {name: np.tile(column, (8, 1)) for name, column in zip(point, response.T, strict=True)}
    zero = np.zeros(len(vector))
    return Ensemble(
        tuple(vector),
        np.zeros(0),
        np.zeros((len(zero), 0)),
        point,
        derivatives,
        zero,
        len(noise),
        noise,
        np.diag(zero),
    )


def model_at(truth):
    """Its statistics are σ8, Ω_m, f_NL, each λ σ8ⁿ and the two distances, with the same noise always."""
    values = np.array(list(truth.values()))
    response = np.diag([truth["sigma8"] ** describe(name).order for name in truth])
    response[-2:, -2:] = np.diag(distances(truth["omega_m"]))
    steps = distances(truth["omega_m"] + 1e-5) - distances(truth["omega_m"] - 1e-5)
    response[-2:, 1] = values[-2:] * steps / 2e-5
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((400, 9)) @ (np.eye(9) + 0.2 * rng.standard_normal((9, 9)))
    noise *= [0.03, 0.01, 0.03, 20, 0.02, 0.1, 0.3, 0.4, 0.3]
    return ensemble_of(truth, response, noise, [("scores", i) for i in range(9)])


def result_at(truth, prior_width=1e4):
    """With the bandpowers of that cosmology, and one solve in the place of each variant."""
    settings, model = settings_with(prior_width), model_at(truth)
    fit = {"scores": np.zeros(9)}
    labels = {"scores": {"k": np.ones(9)}}
    found = estimates.headline(
        replace(settings, survey=False), model.only(lambda _, place: place < 7), fit, labels
    )
    variant = Constraints.from_json(found.to_json())
    found = found.replace(
        distances=estimates.headline(settings, model, fit).distances,
        standard=variant,
        by_k_max=[variant.replace(k_max=0.1)],
        pivot={name: -30 * truth[name] for name in FREE},
    )

    bins = CoupledBins(4)
    result = bins.noiseless(bins.layout.fiducial, count=20)[0]
    power = bins.average(Cosmology(truth["omega_m"], sigma8=truth["sigma8"]).rough_power(REDSHIFT))[:4]
    scale = power / result["fiducial"]
    powers = dict.fromkeys(("fiducial", "power", "error", "monte_carlo_error", "fisher_error"), scale)
    powers |= {"noise_bias": 1 / scale, "window": np.outer(scale, 1 / scale)}
    powers |= {"covariance": np.outer(scale, scale), "response": 1 / np.outer(scale, scale)}
    result |= {key: result[key] * factor for key, factor in powers.items()}
    result["joint"]["covariance"] *= np.outer(*[np.append(scale, 1)] * 2)
    fitted = {"bias": {"value": truth["bias"], "error": truth["bias"] / 50, "last_step": 0.0}}
    model = {"parameters": fitted, "prior_shares": {}, "chi2": 3.0, "summaries": 3, "halos": None}
    result |= {
        "cosmology": found,
        "tracer_model": model,
        "redshift": REDSHIFT,
        "provenance": {"config": CONFIG},
    }
    result = Result.from_json(plain(result))
    return result.having(*estimates.warnings(found), *derived_notes(result))


def shown(truth, secret):
    return blinded(result_at(truth), secret, START, START.rough_power(REDSHIFT))


def test_two_truths_whose_blinded_estimates_agree_show_the_same():
    first, second = Secret("one"), Secret("three")
    other = TRUTH | {name: TRUTH[name] + first.offset(name) - second.offset(name) for name in FREE}
    for name in ("bias", "bias2"):
        other[name] *= (TRUTH["sigma8"] / other["sigma8"]) ** describe(name).order
    shift = (first.stretch(START, REDSHIFT) - second.stretch(START, REDSHIFT)) * distances(START.omega_m)
    alphas = (1.02 * distances(TRUTH["omega_m"]) + shift) / distances(other["omega_m"])
    other |= dict(zip(DILATIONS, alphas, strict=True))
    assert abs(other["sigma8"] - TRUTH["sigma8"]) > 0.1 and abs(other["omega_m"] - TRUTH["omega_m"]) > 0.01

    results = shown(TRUTH, first), shown(other, second)
    assert bandpower_table(results[0]).split("k_high")[0] == bandpower_table(results[1]).split("k_high")[0]
    assert "(blinded)" in bandpower_table(results[0])
    one, two = (leaves(result.to_json()) for result in results)
    assert one.keys() == two.keys()
    for path, value in one.items():
        tiny = 1e-3 if "prior" in path or "residual" in path else 0  # both are nearly zero here
        assert two[path] == (
            pytest.approx(value, rel=3e-3, abs=tiny) if isinstance(value, float) else value
        ), path


def test_without_offsets_all_that_is_derived_again_is_as_it_was():
    true = result_at(TRUTH, prior_width=0.1)
    true = true.replace(cosmology=with_posterior(true.cosmology, START))
    again = blinded(true, Secret("one", 0.0), START, START.rough_power(REDSHIFT))
    assert again.notes == true.notes and "These priors" in true.notes[-1]
    before, after = leaves(true.cosmology.to_json()), leaves(again.cosmology.to_json())
    after = {path: value for path, value in after.items() if isinstance(value, float)}
    assert after == pytest.approx({path: before[path] for path in after}, rel=1e-4, abs=1e-9)
    assert ".by_prior.bias.5" in after and ".distances.parameters.alpha_parallel.error" in after


def test_the_standard_statistics_are_not_widened_by_their_own_worse_fit():
    """Each of 20 statistics measures σ8 alike, so half of them give √2 times the error."""
    settings = replace(settings_with(1.0), free=("sigma8",), fitted=(), survey=False)
    noise = 0.1 * np.random.default_rng(0).standard_normal((2000, 20))
    blocks = {"scores": [0.0] * 10, "monopole": [0.3, -0.3] * 5}
    ensemble = ensemble_of(
        {"sigma8": 0.8}, np.ones((20, 1)), noise, [(name, i) for name in blocks for i in range(10)]
    )
    fit = {"scores": blocks["scores"], "blocks": blocks, "bins": {"edges": np.linspace(0, 0.2, 11)}}
    fit["labels"] = {"monopole": {"k": [0.2] * 10, "reads_map": False}}
    found = estimates.described(settings, ensemble, fit)
    ratio = found.standard.parameters["sigma8"].error / found.parameters["sigma8"].error
    assert ratio == pytest.approx(np.sqrt(2), rel=0.05)
    assert found.standard.inflation == found.inflation > 2


def test_a_blinded_posterior_is_that_of_the_blinded_estimate_and_keeps_the_ranges():
    true, secret = result_at(TRUTH | {"growth_rate": 0.02}), Secret("one")
    true = true.replace(cosmology=with_posterior(true.cosmology, START))
    found = blinded(true, secret, START, START.rough_power(0.5)).cosmology
    public = Estimates.from_json({key: found.to_json()[key] for key in ("names", "parameters", "covariance")})
    assert plain(found.posterior) == plain(with_posterior(public.replace(redshift=0.5), START).posterior)
    before, after = (each.posterior.parameters for each in (true.cosmology, found))
    assert abs(after["omega_m"].median - before["omega_m"].median) > 0.01
    assert before["growth_rate"].interval_95[0] == 0 and list(after["growth_rate"].range) == [0, 3]


def test_parts_are_joined_before_the_ranges_cut_them_and_have_one_chain(no_figures):
    part = result_at(TRUTH | {"growth_rate": 0.0})
    part = part.replace(cosmology=part.cosmology.replace(distances=None), window=np.zeros(1))
    parts = {"north": part, "south": part}
    joint = join(parts, {}, START)
    error = part.cosmology.parameters["growth_rate"].error / np.sqrt(2)
    interval = joint.cosmology.posterior.parameters["growth_rate"].interval_68
    assert interval == pytest.approx([0, error], rel=0.02)
    assert "growth_rate: 0.000 (end of range) to" in summary(joint)
    chain = np.genfromtxt(joint_files(joint, parts, {})["chain/cosmology.txt"].splitlines(), names=True)
    assert np.average(chain["growth_rate"] < error, weights=chain["weight"]) == pytest.approx(0.68, abs=0.01)
