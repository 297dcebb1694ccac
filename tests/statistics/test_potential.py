"""The statistic for f_NL on Gaussian fields, and the noise that tracers share."""

import numpy as np
import pytest
from mpi4py import MPI

from problems import POWER, analysis_of
from unevolve.forward.primordial import density_per_potential
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes
from unevolve.mesh.spectra import Binning
from unevolve.mocks.universe import Universe
from unevolve.statistics.base import Fields
from unevolve.statistics.registry import STATISTICS
from unevolve.survey.probe import cic_shot_power

SIZE, SIDE, DENSITY = 1500.0, 24, 1e-4


def sample(name, bias, density=DENSITY):
    keys = {"bias": bias, "number_density": density, "noise_power": 0, "bias_phi_excess": 0}
    return [f"tracers.{name}.{word}={value}" for word, value in keys.items()]


def box(comm, *settings, side=SIDE):
    keys = "model.error_power=100", "model.smoothing=20", "bins.width=0.01", "bins.k_max=0.04", *settings
    return analysis_of(comm, *keys, shape=(side,) * 3, size=(SIZE,) * 3)


def measured(name, tracers, values, k_max):
    fields = Fields(tracers, k_max, (), values, POWER, lambda: tracers[0][1])
    return STATISTICS[name]().measure(fields).values


def observed(analysis, seed, **values):
    data = analysis.source()(Universe((seed,), POWER, analysis.values.updated(values)))
    return list(zip(analysis.scene.probes, data, strict=True))


def gaussian_fields(analysis, seed, f_nl):
    """Data that are just what the statistic takes them for."""
    mesh, fields = analysis.mesh, []
    factor = np.maximum(radial(mesh, lambda k: density_per_potential(k, analysis.config.cosmology)), 1)
    linear = white_modes(mesh, [seed]) * np.sqrt(radial(mesh, POWER))
    window = np.sqrt(cic_shot_power(mesh) / SIZE**3) * radial(mesh, lambda k: np.exp(-((20 * k) ** 2) / 2))
    for number, probe in enumerate(analysis.scene.probes):
        bias, noise = analysis.values.bias(probe.tracer.name).linear, white_modes(mesh, [seed, number, 1])
        signal = (bias + 2 * 1.686 * (bias - 1) * f_nl / factor) * linear
        fields.append((probe, window * (signal + noise / np.sqrt(DENSITY))))
    return fields


def fisher_errors(analysis, biases):
    """With the biases known, and with them free."""
    k = np.linalg.norm(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE, SIZE / SIDE)] * 3), axis=0).ravel()
    k, b = k[(k > 0) & (k < 0.04)], np.array(biases)
    slope = np.outer(1 / density_per_potential(k, analysis.config.cosmology), 2 * 1.686 * (b - 1))
    slopes = np.array([slope, *(np.broadcast_to(unit, slope.shape) for unit in np.eye(len(b)))])
    change = slopes[..., None] * b + slopes[..., None, :] * b[:, None]
    ratio = np.linalg.solve(np.outer(b, b) + np.eye(len(b)) / (DENSITY * POWER(k))[:, None, None], change)
    fisher = np.einsum("akij,bkji->ab", ratio, ratio) / 2
    return fisher[0, 0] ** -0.5, np.linalg.inv(fisher)[0, 0] ** 0.5


@pytest.mark.parametrize("biases", [[3.0], [3.0, 1.3]])
def test_the_statistic_is_f_nl_over_its_fisher_error(biases):
    settings = [key for name, bias in zip("ab", biases, strict=False) for key in sample(name, bias)]
    analysis = box(MPI.COMM_SELF, "model.dynamics=linear", *settings)

    known, free = fisher_errors(analysis, biases)

    def found(f_nl, count, values=analysis.values):
        fields = (gaussian_fields(analysis, seed, f_nl) for seed in range(count))
        return known * np.array([measured("potential", each, values, 0.04)[0] for each in fields])

    gaussian = found(0, 30) / free
    assert abs(gaussian.mean()) < 0.5 and gaussian.std() == pytest.approx(1, abs=0.3)
    for f_nl in (-300, 300):
        assert found(f_nl, 6).mean() == pytest.approx(f_nl, rel=0.15)
    # The first fit of the bias takes f_NL for 0, and is out by a tenth.
    assert np.corrcoef(found(-300, 6, analysis.values.updated({"a.bias": 2.6})), found(-300, 6))[0, 1] > 0.97


@pytest.mark.mpi
def test_the_statistics_do_not_depend_on_the_ranks(comm):
    found = []
    for each in (comm, MPI.COMM_SELF):
        analysis = box(
            each,
            *sample("a", 3),
            *sample("b", 1.5),
            "tracers.b.noise_correlation=0.4",
            "model.redshift_space=true",
            side=12,
        )
        fields = observed(analysis, 0, f_nl=100)
        found.append(np.concatenate([measured(name, fields, analysis.values, 0.02) for name in STATISTICS]))
    assert found[0] == pytest.approx(found[1], rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("dynamics", ["linear", "zeldovich"])
def test_each_tracers_noise_keeps_its_power_and_has_its_correlation_with_the_one_before(dynamics):
    settings = [*sample("a", 1), *sample("b", 1, DENSITY / 4), *sample("c", 1), f"model.dynamics={dynamics}"]
    analysis, spectra = box(MPI.COMM_SELF, *settings), []
    bins = Binning(analysis.mesh, np.array([0, 0.045]))
    for values in ({}, {"b.noise_correlation": 0.7, "c.noise_correlation": -0.5}):
        noise = analysis.source()(Universe((0,), POWER.scaled(1e-12), analysis.values.updated(values)))
        spectra.append(np.array([[bins.power(one, other)[0] for one in noise] for other in noise]))
    scale = np.sqrt(np.outer(*[np.diag(spectra[0])] * 2))
    assert spectra[0] / scale == pytest.approx(np.eye(3), abs=0.06)
    expected = np.array([[1, 0.7, -0.35], [0.7, 1, -0.5], [-0.35, -0.5, 1]])
    assert spectra[1] / scale == pytest.approx(expected, abs=0.07)
