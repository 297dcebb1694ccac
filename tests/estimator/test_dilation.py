"""The anisotropic dilation against a spectrum that is truly stretched."""

import numpy as np
import pytest
from mpi4py import MPI

from problems import analysis_of
from score_models import CoupledBins, smooth_power, wiggly_power
from unevolve.config.spectra import CosmologySection
from unevolve.estimator.dilation import NAMES, fit_dilation
from unevolve.forward.anisotropy import dilated
from unevolve.mesh.fourier import mu_squared, radial


def test_the_parameter_moves_the_wiggles_as_a_true_stretch_does():
    analysis, anisotropy = analysis_of(MPI.COMM_SELF, shape=(24,) * 3, size=(500.0,) * 3), 0.002
    mesh = analysis.mesh

    def log_wiggles(k):
        return np.log(wiggly_power(k + 1e-9) / smooth_power(k + 1e-9))

    k, mu2 = radial(mesh, np.asarray), mu_squared(mesh, 2)
    true_k = k * np.sqrt(mu2 * np.exp(-4 * anisotropy) + (1 - mu2) * np.exp(2 * anisotropy))
    modes = np.ones(mesh.modes.shape, complex)
    found = dilated(
        analysis.config, mesh, modes, anisotropy, lambda k: 1e5 * (log_wiggles(k * 1.00001) - log_wiggles(k))
    )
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
        found = fit_dilation(result, CosmologySection(redshift=0.5))
        miss = [found[name]["value"] for name in NAMES] - 1.02 * np.exp([0.02, -0.01])
        pulls.append(miss @ np.linalg.solve(found["covariance"], miss))
    assert np.mean(pulls) == pytest.approx(2, abs=0.8)
    assert found["DM_over_rd"]["fiducial"] == pytest.approx(13.2, abs=0.1)
