"""Priors and the tracer model, on scores whose distribution is known."""

from dataclasses import replace

import numpy as np
import pytest

from score_models import CoupledBins, smooth_power, validate
from unevolve.config import config_from_dict
from unevolve.estimator.bandpowers.amplitude import corrected_scores
from unevolve.estimator.checks.comparison import causes
from unevolve.estimator.likelihood import BandpowerLikelihood
from unevolve.estimator.settings import EstimatorSettings
from unevolve.results.sections import Comparison


def model_with(name, information):
    model = CoupledBins(8, catch_all=False)
    return model.with_parameters({name: model.layout.bandpowers * model.layout.k}, information, information)


@pytest.mark.parametrize("information", [30.0, 0.0])
def test_a_prior_gives_the_dense_posterior_even_for_a_degenerate_parameter(information):
    model, keys = model_with("bias2", information), ['parameters.estimate=["bias2"]']
    truth = 1.05 * model.layout.fiducial
    assert model.noiseless(truth, *keys)[0]["parameters"]["bias2"]["degenerate"] == (not information)
    joint = model.noiseless(truth, *keys, "priors.bias2=[1.3, 0.2]", count=4000)[0]["joint"]
    prior = np.diag([0] * 8 + [0.2**-2])
    covariance = np.linalg.inv(model.response + prior)
    expected = covariance @ (model.response @ truth + prior @ np.full(9, 1.3))
    error = np.sqrt(np.diag(covariance))
    assert joint["estimate"] / error == pytest.approx(expected / error, abs=0.03)
    assert np.sqrt(np.diag(joint["covariance"])) == pytest.approx(error, rel=0.02)


def test_decorrelated_bandpowers_stay_so_under_a_prior():
    model = model_with("bias2", 3.0)
    keys = 'parameters.estimate=["bias2"]', "priors.bias2=[1, 0.2]", "estimator.window=decorrelated"
    result = model.noiseless(model.layout.fiducial, *keys)[0]
    assert result["covariance"] / np.outer(*[result["error"]] * 2) == pytest.approx(np.eye(8), abs=1e-8)


@pytest.mark.parametrize(
    ("information", "estimate", "following"), [(0.015, -10, 0.5), (30, -10, 0.07), (30, 0.4, 0.4)]
)
def test_iteration_keeps_a_parameter_in_its_range(information, estimate, following):
    model = CoupledBins(8).with_parameters({"omega_m": np.zeros(9)}, information, information)
    refit = model.noiseless(np.append(model.layout.bandpowers, estimate))[1]
    assert refit["values"]["omega_m"] == pytest.approx(following, abs=0.05 if information < 1 else 1e-9)


def summaries(values):
    return {"tracer_summaries": values}


class Tracers:
    """Ten bins and eight summaries, which respond to three parameters of a tracer model.

    `shared` is the share of a summary's noise that is also in a score.
    """

    VALUES, WIDTHS = {"bias": 2.0, "bias2": 0.0, "stochasticity": 1.0}, np.array([0.2, 2.0, 0.5])

    def __init__(self, shared=0.0, seed=1):
        self.rng, self.model, self.shared = (
            np.random.default_rng(seed),
            CoupledBins(10, 0.1, excess=4),
            shared,
        )
        theta, k, response = self.model.layout.bandpowers, self.model.layout.k, self.model.response
        self.effect = response @ np.c_[theta * (1 - 0.2 * k), theta * k, 300 + 0 * k]
        self.slopes = 0.1 * self.rng.standard_normal((8, 14)) / np.append(theta, np.ones(3))
        changes = np.c_[response, self.effect]
        self.rows = [
            {"column": c, "change": changes[:, c], "blocks": summaries(self.slopes[:, c]), "injected": 1}
            | {"evaluations": 9, "converged": True}
            for c in range(14)
        ]

    def draw(self, count, spread=0):
        model, fits = self.model, self.model.draw(self.rng, count)
        for fit in fits:
            step, cosmic = (
                spread * self.WIDTHS * self.rng.normal(size=3),
                fit["realised"] - model.layout.fiducial,
            )
            own = (fit["scores"] - model.bias - model.response @ cosmic) / np.sqrt(np.diag(model.residual))
            noise = np.sqrt(self.shared) * own[1:9] + np.sqrt(1 - self.shared) * self.rng.normal(size=8)
            fit["scores"] = fit["scores"] + self.effect @ step
            fit["blocks"] = summaries(self.slopes @ np.append(cosmic, step) + 0.1 * noise)
        return fits

    def assemble(self, data, mocks, *keys, halos=()):
        keys = "data.number_density=1e-3", f"parameters.fit={list(self.VALUES)}", *keys
        given = {"rows": self.rows, "values": self.VALUES, "finer": {"halo": halos}}
        return self.model.assemble(data["scores"], mocks, *keys, blocks=data["blocks"], **given)[0]


@pytest.mark.parametrize(("shared", "count", "runs"), [(0, 16, 30), (0.9, 16, 30), (0.9, 400, 1)])
def test_errors_cover_when_the_tracer_model_is_drawn_from_its_priors(shared, count, runs):
    found = []
    for seed in range(runs):
        tracers = Tracers(shared, seed)
        trials = tracers.draw(1200 // runs, spread=1)
        result = tracers.assemble(trials[0], tracers.draw(count), "priors.bias=[2, 0.2]")
        found.append(validate(result, trials, [], 2)["bandpowers"])
    assert np.sqrt(np.mean([each["rms"] ** 2 for each in found])) == pytest.approx(1, abs=0.07)
    assert np.mean([each["chi2_per_bin"] for each in found]) == pytest.approx(1, abs=0.2)


def test_summaries_that_share_the_scores_noise_give_the_errors_of_the_exact_joint_covariance():
    tracers = Tracers(0.9)
    model, mocks = tracers.model, tracers.draw(2000)
    response = np.block([[model.response, tracers.effect], [tracers.slopes]])
    cross = 0.1 * np.sqrt(0.9) * np.diag(np.sqrt(np.diag(model.residual)))[1:9]
    covariance = np.block([[model.residual, cross.T], [cross, (0.1**2 + 0.005**2) * np.eye(8)]])
    covariance += response[:, :11] * model.layout.cosmic_variance @ response[:, :11].T
    fisher = response.T @ np.linalg.solve(covariance, response) + np.diag([0] * 11 + [*tracers.WIDTHS**-2])
    result = tracers.assemble(mocks[0], mocks, "priors.bias=[2, 0.2]")
    assert result["error"] == pytest.approx(np.sqrt(np.diag(np.linalg.inv(fisher)))[:10], rel=0.04)


def test_with_a_free_amplitude_the_shape_covers_and_the_stored_map_gives_the_estimate():
    tracers = Tracers(0.5)
    trials = tracers.draw(600, spread=1)
    result = tracers.assemble(trials[0], tracers.draw(200))
    assert validate(result, trials, [], 2)["bandpowers"]["rms"] == pytest.approx(1, abs=0.08)
    windowed = tracers.assemble(trials[0], tracers.draw(16), "estimator.window=minimum_variance")
    joint, scores = windowed["joint"], corrected_scores(windowed["tracer_model"]["correction"], trials[0])
    assert scores == pytest.approx(joint["score"])
    weights = np.array(joint["weights"])
    assert joint["fiducial"] + weights @ (scores - joint["noise_bias"]) == pytest.approx(joint["estimate"])
    assert weights @ joint["score_covariance"] @ weights.T == pytest.approx(np.array(joint["covariance"]))


@pytest.mark.parametrize("keys", [[], ["priors.bias=[2, 0.2]"]])
def test_trials_at_the_priors_centres_have_the_smaller_pulls_that_validation_expects(keys):
    tracers = Tracers()
    trials = tracers.draw(500)
    found = validate(tracers.assemble(trials[0], tracers.draw(200), *keys), trials, [], 2)
    assert found["bandpowers"]["rms"] == pytest.approx(found["bandpowers"]["least_rms"], abs=0.06)
    assert found["bandpowers"]["least_rms"] < 0.95 and found["warnings"] == []


def test_halo_mocks_take_out_just_the_bias_that_the_expansion_lacks():
    """Halos whose scores look like 2σ more power in one bin and 3σ less in another, which no λ does."""
    tracers, key = Tracers(), "priors.bias=[2, 0.01]"
    mocks, lacking = tracers.draw(400), np.zeros(11)
    plain = tracers.assemble(mocks[0], mocks, key)
    lacking[[3, 6]] = np.array(plain["error"])[[3, 6]] * [2, -3]
    halos = [
        fit
        | {
            "scores": fit["scores"] + tracers.model.response @ lacking,
            "blocks": summaries(fit["blocks"]["tracer_summaries"] + tracers.slopes[:, :11] @ lacking),
        }
        for fit in tracers.draw(400)
    ]
    typical = {
        "scores": tracers.model.bias + tracers.model.response @ lacking,
        "blocks": summaries(tracers.slopes[:, :11] @ lacking),
    }
    without, result = (tracers.assemble(typical, mocks, key, halos=own) for own in ((), halos))
    before, after = (
        np.subtract(each["power"], each["fiducial"]) / each["error"] for each in (without, result)
    )
    assert before == pytest.approx(lacking[:10] / plain["error"], abs=0.2)
    assert after == pytest.approx(np.zeros(10), abs=0.2)
    assert result["tracer_model"]["halos"]["shift"] == pytest.approx(before - after, abs=0.02)
    assert result["trust"] == ["trusted"] * 3 + ["undetermined"] * 3 + ["untrusted"] * 4


def test_errors_cover_with_few_halo_mocks_and_halos_of_another_bias_are_not_used():
    tracers, rms = Tracers(), []
    for _ in range(20):
        trials = tracers.draw(50, spread=1)
        result = tracers.assemble(tracers.draw(1)[0], tracers.draw(16), halos=tracers.draw(2))
        rms.append(validate(result, trials, [], 2)["bandpowers"]["rms"])
    assert np.sqrt(np.mean(np.square(rms))) == pytest.approx(1, abs=0.1)
    heavy = [fit | {"scores": fit["scores"] + tracers.effect[:, 0]} for fit in tracers.draw(16)]
    result = tracers.assemble(tracers.draw(1)[0], tracers.draw(16), halos=heavy)
    assert result["tracer_model"]["halos"]["relative_bias"] == pytest.approx(np.sqrt(2), abs=0.05)
    assert result["k_trusted"] is None and any("not used" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("layout", "said"),
    [
        ({}, 'add "bias"'),
        ({"fitted": {"bias": 2.0}}, "was fitted"),
        ({"parameters": ("bias",)}, "fiducial value"),
    ],
)
def test_too_much_power_has_a_remedy_that_is_not_in_use_already(layout, said):
    config = config_from_dict({"box": {"size": 375.0, "mesh": 64}, "data": {"number_density": 1e-3}})
    mocks = {"monopole": np.ones(1), "quadrupole": np.zeros(1), "empty": 0, "thinnest": (1, "x", 0)}
    scatter = {"monopole": np.zeros(1), "quadrupole": np.zeros(1)}
    found = {
        "k": [0.1],
        "modes": [1e4],
        "mocks": mocks,
        "data": mocks | {"monopole": [2]},
        "scatter": scatter,
    }
    (warning,) = causes(
        EstimatorSettings.of(config),
        {"data": Comparison.from_json(found)},
        replace(CoupledBins().layout, **layout),
        {},
    )
    assert said in str(warning) and ("parameters.fit" in str(warning)) == (not layout)


@pytest.mark.parametrize("kind", ["gaussian", "inverse_wishart"])
def test_a_free_amplitude_is_marginalised(kind):
    model = CoupledBins(10)
    result = model.noiseless(model.layout.fiducial)[0]
    fixed, free = (BandpowerLikelihood(result | {"amplitude": {"free": f}}, kind) for f in (False, True))
    assert fixed.log_likelihood(lambda k: 1.3 * smooth_power(k)) < -50
    assert free.log_likelihood(lambda k: 1.3 * smooth_power(k)) == pytest.approx(0, abs=0.01)

    def tilted(scale):
        return lambda k: scale * smooth_power(k) * (k / 0.2) ** 0.05

    scales = np.exp(np.linspace(-0.2, 0.2, 401))
    direct, norm = (
        np.exp([fixed.log_likelihood(power(a)) for a in scales]).sum()
        for power in (tilted, lambda a: lambda k: a * smooth_power(k))
    )
    assert free.log_likelihood(tilted(0.4)) == pytest.approx(np.log(direct / norm), abs=0.01)
