"""The anisotropic dilation against a spectrum that is truly stretched."""

import numpy as np
import pytest
from mpi4py import MPI

from problems import analysis_of
from score_models import CoupledBins, fit_dilation, smooth_power, validate, wiggly_power
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.likelihood import BandpowerLikelihood
from unevolve.estimator.summary.dilation import NAMES
from unevolve.forward.primordial import Primordial
from unevolve.mesh.fourier import mu_squared, radial


def test_the_parameter_moves_the_wiggles_as_a_true_stretch_does():
    analysis, anisotropy = analysis_of(MPI.COMM_SELF, shape=(24,) * 3, size=(500.0,) * 3), 0.002
    mesh = analysis.mesh

    def log_wiggles(k):
        return np.log(wiggly_power(k + 1e-9) / smooth_power(k + 1e-9))

    k, mu2 = radial(mesh, np.asarray), mu_squared(mesh, 2)
    true_k = k * np.sqrt(mu2 * np.exp(-4 * anisotropy) + (1 - mu2) * np.exp(2 * anisotropy))
    modes = np.ones(mesh.modes.shape, complex)
    primordial = Primordial(
        mesh, CosmologySection(), lambda k: 1e5 * (log_wiggles(k * 1.00001) - log_wiggles(k))
    )
    found = primordial.dilated(modes, anisotropy, analysis.values.geometry)
    expected = log_wiggles(true_k) - log_wiggles(k)
    np.testing.assert_allclose(2 * np.log(found[0].real), expected, atol=0.05 * expected.max())


def test_the_two_dilations_cover():
    model, rng = CoupledBins(15, side=1500.0), np.random.default_rng(0)
    model.with_parameters({"anisotropy": 0 * model.layout.k}, 1e4, 1e4)
    truth, mocks, pulls = (
        np.append(model.average(lambda k: wiggly_power(k, 1.02)), 1.01),
        model.draw(rng, 100),
        [],
    )
    for trial in model.draw(rng, 40, truth):
        result = model.assemble(trial["scores"], mocks)[0]
        result["parameters"]["anisotropy"]["value"] -= 1  # the model's parameters start from 1
        found = fit_dilation(result | {"redshift": 0.5}, Cosmology())
        miss = [found[name]["value"] for name in NAMES] - 1.02 * np.exp([0.02, -0.01])
        pulls.append(miss @ np.linalg.solve(found["covariance"], miss))
    assert np.mean(pulls) == pytest.approx(2, abs=0.8)
    assert found["DM_over_rd"]["fiducial"] == pytest.approx(13.2, abs=0.1)


@pytest.fixture(scope="module")
def correlated():
    """A result, and trials, in which a change of ε looks much like one of α."""
    model, rng = CoupledBins(15, side=1500.0), np.random.default_rng(1)
    slope = (model.average(lambda k: wiggly_power(k, 1.001)) - model.average(wiggly_power)) / 0.001
    model.with_parameters({"anisotropy": slope}, 1e4, 1e4)
    truth = np.append(model.average(wiggly_power), 1.0)
    return model, model.noiseless(truth)[0], model.draw(rng, 150, truth)


def test_validation_allows_for_the_correlation_of_alpha_and_epsilon(correlated):
    found = validate(*correlated[1:], [], 2, (wiggly_power, smooth_power))["alpha"]
    assert [found[name]["rms"] for name in NAMES] == pytest.approx([1, 1], abs=0.2)


@pytest.mark.parametrize("free", [False, True])
def test_the_likelihood_of_bandpowers_and_epsilon_is_their_joint_gaussian(correlated, free):
    model, result, _ = correlated
    used = [*range(10), 16]
    precision = np.linalg.inv(np.array(result["joint"]["covariance"])[np.ix_(used, used)])
    likelihood = BandpowerLikelihood(result | {"amplitude": {"free": free}}, k_max=result["k"][9])
    scales = np.exp(np.linspace(-0.05, 0.05, 401)) if free else [1]

    def dense(alpha, epsilon):
        power = model.average(lambda k: wiggly_power(k, alpha))
        misses = [(np.append(a * power, epsilon) - result["joint"]["estimate"])[used] for a in scales]
        return np.log(sum(np.exp(-miss @ precision @ miss / 2) for miss in misses))

    for epsilon in (0.99, 1.01):
        found = likelihood.log_likelihood(lambda k: wiggly_power(k, 1.01), {"anisotropy": epsilon})
        assert found == pytest.approx(dense(1.01, epsilon) - dense(1, 1), abs=0.01)


def test_the_error_of_epsilon_is_measured_and_few_mocks_draw_a_warning():
    """Its score scatters five times more, for its response, than the bands' do."""
    model, rng, pulls = CoupledBins(8), np.random.default_rng(2), []
    model.with_parameters({"anisotropy": 0 * model.layout.k}, 1e4, 5e4)
    for _ in range(50):
        result = model.assemble(model.bias, model.draw(rng, 16))[0]
        pulls.extend(validate(result, model.draw(rng, 40), [], 2)["parameter_pulls"]["anisotropy"])
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.08)
    assert "from 16 mocks" in result["warnings"][0]
