"""The statistics that measure f_NL, by the scale-dependent bias.

Tracer i follows a large-scale mode s with the bias Bᵢ = bᵢ + b_φi f_NL / M(k). All tracers' modes are
then Gaussian, with the covariance C = B Bᵀ P + N. A few dozen hold most of what is known of f_NL, and their
power is far from linear in it. The statistic is the mean of f_NL under this likelihood, which is nearly
linear, and weighs them rightly at any f_NL. At each f_NL, b is such that the power has the data's level. The
likelihood ignores masks and takes N as known: mocks correct both.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.parameters import Parameters
from unevolve.forward.potential_bias import bias_phi
from unevolve.forward.primordial import density_per_potential
from unevolve.mesh.algebra import product
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.statistics.base import Block, Fields, Statistic, quadratic_fields
from unevolve.survey.probe import Probe, cic_shot_power

#: In h/Mpc. Smaller scales gain under 5% of their bias from f_NL = 300, so their power is linear in it.
_LONG = 0.04
#: A shell is this much wider in k than the one before, which parts the first shells of any cube.
_SHELL = 1.06
#: f_NL is summed over, in units of its Fisher error at 0, with a Gaussian prior that is none in practice.
_GRID, _PRIOR = np.linspace(-120, 120, 961), 30.0
#: A tracer with a bias near 1 is weighted as if it had this b_φ, since its own is poorly known.
_LEAST_BIAS_PHI = 0.5
#: The least share of Poisson's noise that is expected in any combination of the tracers.
_LEAST_NOISE = 0.1
#: In h/Mpc, and as a fraction of k_max. Below it f_NL = 300 changes a cluster's bias by a fifth or more.
_LARGEST, _LARGEST_FRACTION = 0.02, 0.2


class Potential(Statistic):
    """The posterior mean of f_NL, and then each tracer's squeezed bispectra."""

    def measure(self, fields: Fields) -> Block:
        probes = [probe for probe, _ in fields.tracers]
        tapered = [probe.tapered(data) for probe, data in fields.tracers]
        lowest, k_max = probes[0].mesh.box.k_range[0], fields.k_max
        k_long = min(max(_LONG, 3 * lowest), k_max)
        reach = min(2 * k_long, k_max)  # the next octave fixes b
        count = max(int(np.log(reach / lowest) / np.log(_SHELL)), 1)
        shells = Binning(probes[0].mesh, np.geomspace(lowest / np.sqrt(_SHELL), reach, count + 1))
        first = _posterior_mean(probes, tapered, shells, fields.values, fields.power)
        squeezed = np.concatenate([_squeezed(each.mesh, each.modes, k_long, k_max) for each in fields.data])
        return Block(np.append(first, squeezed), np.append(reach, np.full(len(squeezed), k_max)))

    def replaces_below(self, k_max: float) -> float:
        """The power there is far from linear in f_NL."""
        return min(_LARGEST, _LARGEST_FRACTION * k_max)


def _posterior_mean(
    probes: Sequence[Probe],
    fields: Sequence[np.ndarray],
    shells: Binning,
    values: Parameters,
    power: PowerSpectrum,
) -> float:
    """Of f_NL, in units of its Fisher error."""
    mesh, used, names = shells.mesh, np.flatnonzero(shells.modes[:-1]), [p.tracer.name for p in probes]
    k, fractions = shells.k[used], np.array([probe.observed_fraction for probe in probes])
    modes, window = shells.modes[used] * fractions.max(), shells.mean(cic_shot_power(mesh))[used]
    window = (window * np.exp(-((k * probes[0].smoothing) ** 2)))[:, None, None]
    seen = np.empty((len(k), len(names), len(names)))
    for i, j in combinations_with_replacement(range(len(names)), 2):
        cross = shells.power(fields[i], fields[j])[used]
        seen[:, i, j] = seen[:, j, i] = cross / np.sqrt(fractions[i] * fractions[j])

    bias = np.array([values.bias(name).linear for name in names])
    response = np.array([bias_phi(b, values.excess(name).phi) for b, name in zip(bias, names, strict=True)])
    response = np.copysign(np.maximum(np.abs(response), _LEAST_BIAS_PHI), response)
    slope = response / density_per_potential(k, values.frame.cosmology)[:, None]
    # Over angles, (b + f μ²)² is (b + f/3)² + 4f²/45.
    rate, signal = values.kinematics().growth_rate, power(k)[:, None, None] * window
    noise = _noise(probes, values, shells)[used] + 4 / 45 * rate**2 * signal

    def covariance(biases: np.ndarray) -> np.ndarray:
        return biases[..., None] * biases[..., None, :] * signal + noise

    below, here, above = covariance(bias + rate / 3 + np.multiply.outer([-0.5, 0, 0.5], slope))
    change = np.linalg.solve(here, above - below)
    error = (modes @ np.einsum("kij,kji->k", change, change) / 2) ** -0.5
    # Averaged over the shells, B² = ⟨B⟩² + f_NL² Var(slope).
    weights = (signal[:, 0] / np.einsum("kii->ki", here)) ** 2
    squares = np.einsum("kii->ki", (seen - noise) / signal)
    weights = weights * modes[:, None] / (modes @ weights)
    slope, f_nl = slope - np.sum(weights * slope, 0), error * _GRID[:, None, None]
    level = np.sum(weights * squares, 0) - f_nl**2 * np.sum(weights * slope**2, 0)
    theories = covariance(np.sqrt(np.maximum(level, 0)) + f_nl * slope)
    chi2 = (np.einsum("fkij,kji->fk", np.linalg.inv(theories), seen) + np.linalg.slogdet(theories)[1]) @ modes
    chi2 += (_GRID / _PRIOR) ** 2
    return float(np.average(_GRID, weights=np.exp((chi2.min() - chi2) / 2)))


def _noise(probes: Sequence[Probe], values: Parameters, shells: Binning) -> np.ndarray:
    """N in each shell."""
    mesh, names = shells.mesh, [probe.tracer.name for probe in probes]
    poisson = np.transpose(
        [shells.mean(probe.noise_power() + np.zeros(mesh.modes.shape, mesh.dtype)) for probe in probes]
    )
    levels = [max(values[f"{name}.stochasticity"], _LEAST_NOISE) for name in names]
    correlation = np.eye(len(names))
    for i, name in enumerate(names[1:], 1):
        shared = (1 - _LEAST_NOISE) * values[f"{name}.noise_correlation"]
        correlation[i, :i] = correlation[:i, i] = shared * correlation[i - 1, :i]
    spread = np.sqrt(poisson * levels)
    return spread[:, :, None] * spread[:, None, :] * correlation


def _squeezed(mesh: Mesh, field: np.ndarray, k_long: float, k_max: float) -> np.ndarray:
    """How the small scales' square, tidal field and shift follow the largest scales, beyond the others.

    Those products trace s and φ in other proportions than the counts do. Each is regressed on the counts with
    weights that fall as 1 / k², as the potential does, and without. The difference has no cosmic variance.
    """
    bins, lowest = Binning(mesh, np.array([0, k_long])), mesh.box.k_range[0]
    weighted = product(field, radial(mesh, lambda k: (lowest / np.maximum(k, lowest)) ** 2))
    short = product(field, radial(mesh, lambda k: (k > k_long / 2) & (k < mesh.box.nyquist)))
    found = []
    for each in quadratic_fields(mesh, short, 0.7 / k_max):
        scale = np.sqrt(bins.power(field) / bins.power(each))
        slopes = [bins.power(long, each) / bins.power(long, field) for long in (weighted, field)]
        found.append((scale * (slopes[0] - slopes[1]))[0])
    return np.array(found)
