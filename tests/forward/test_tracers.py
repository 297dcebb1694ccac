"""The tracer model against closed forms."""

import numpy as np
import pytest
from scipy import stats

from problems import analysis_of, linear_modes
from support import gather, make_mesh, scatter
from unevolve.forward.bias import Bias, fingers_of_god, weight_field
from unevolve.forward.likelihoods.poisson import Poisson
from unevolve.mesh.fourier import wavenumbers

pytestmark = pytest.mark.mpi


def test_chi2_is_minus_twice_the_log_of_poissons_probability(comm):
    mesh, rng = make_mesh(comm), np.random.default_rng(0)
    counts = rng.poisson(3.0, mesh.box.shape)
    likelihood = Poisson(mesh, counts.mean(), bias=2.0)
    data, found = mesh.r2c(scatter(mesh, counts / counts.mean() - 1)), []
    for _ in range(2):
        delta = rng.standard_normal(mesh.box.shape)
        model = mesh.r2c(scatter(mesh, delta - delta.mean()))  # a mean is penalised besides
        rate = counts.mean() * (1 + gather(mesh, mesh.c2r(likelihood.expected(model))))
        found.append(likelihood.misfit(model, data, 1.0)[0] + 2 * stats.poisson.logpmf(counts, rate).sum())
    assert found[0] == pytest.approx(found[1], rel=1e-9)


def test_a_faint_wave_has_kaisers_amplitude_with_a_laplacian_and_fingers_of_god(comm):
    keys = [
        "model.redshift_space=true",
        "model.smoothing=0",
        "model.dynamics=linear",
        "parameters.growth_rate=0.5",
    ]
    keys += ["parameters.bias=2", "parameters.bias_laplacian=10", "parameters.fingers_of_god=40"]
    analysis = analysis_of(comm, *keys)
    mesh, k = analysis.mesh, 2 * np.pi / analysis.mesh.box.size[2]
    wave = np.cos(2 * np.pi * np.indices(mesh.box.shape)[2] / mesh.box.shape[2])
    (found,), _ = analysis.model()(mesh.r2c(scatter(mesh, wave)), analysis.values)
    expected = (2 - 10 * k**2 + 0.5) / (1 + 40 * k**2 / 2)
    np.testing.assert_allclose(gather(mesh, mesh.c2r(found)), expected * wave, atol=1e-12)


def test_satellites_alone_have_the_fingers_of_god(comm):
    mesh = analysis_of(comm).mesh
    k, variance, fraction = np.broadcast_to(wavenumbers(mesh)[2], mesh.modes.shape), 10.0, 0.2
    # The mean of exp(ikv) over exponential velocities, which a fifth of the tracers have.
    velocity = np.linspace(0, 200, 20001)
    weight = np.exp(-velocity * np.sqrt(2 * fraction / variance))
    satellites = np.trapezoid(np.cos(k[..., None] * velocity) * weight) / np.trapezoid(weight)
    np.testing.assert_allclose(
        fingers_of_god(mesh, 2, variance, fraction), 1 - fraction + fraction * satellites, atol=1e-5
    )


def test_the_cubic_bias_is_a_hermite_polynomial(comm):
    mesh = analysis_of(comm).mesh
    linear = linear_modes(mesh)
    s = gather(mesh, mesh.c2r(linear))
    expected = 0.7 * s.std() ** 3 * np.polynomial.hermite_e.hermeval(s / s.std(), [0, 0, 0, 1]) / 6
    np.testing.assert_allclose(
        gather(mesh, weight_field(mesh, linear, Bias(cubic=0.7))[0]), expected - expected.mean(), atol=1e-12
    )
