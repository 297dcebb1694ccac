"""Statistics of a data vector that fix the tracer model. Data and mocks are measured alike.

Each is a logarithm or a ratio, so that most of its cosmic variance cancels:

- the power above the last bin tells the stochasticity;
- in a survey, the power of the far half over the near half's tells how the bias changes with distance;
- the quadrupole over the monopole tells the fingers of God;
- the field's correlations with δ², with the tidal K² and with the shift ψ·∇δ tell the nonlinear bias.
"""

from typing import NamedTuple

import numpy as np

from unevolve.forward.lpt import second_order_source
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.fourier import over_k2, radial
from unevolve.mesh.protocol import GRADIENT
from unevolve.mesh.spectra import Binning
from unevolve.survey.probe import Probe

#: The radius by which the factors of the quadratic fields are smoothed, times the last bin's k.
_RADIUS = 1.5
#: Where the mesh ends soon after the bins, the summaries' own last bin starts at this share of its reach.
_LATEST = 0.8


class Summaries(NamedTuple):
    values: np.ndarray
    #: Rough ones, as for a Gaussian field.
    errors: np.ndarray


def inner_power(probe: Probe, data: np.ndarray, k_max: float) -> Summaries:
    """ln P in three bins within the bandpowers' range. It sets the bias, given the fiducial."""
    return _log_power(probe, probe.tapered(data), _reach(probe, k_max) * np.array([0, 0.4, 0.7, 1]))


def summaries(probe: Probe, data: np.ndarray, k_max: float) -> Summaries:
    """Those that leave the bandpowers free."""
    mesh, k = probe.mesh, _reach(probe, k_max)
    data = probe.tapered(data)
    parts = [_log_power(probe, data, np.linspace(k, mesh.box.nyquist, 4))]
    if (distance := probe.geometry.distance(mesh)) is not None:
        parts.append(_far_over_near(probe, data, distance, k))
    if probe.frame.redshift_space:
        bins = Binning(mesh, np.array([0, k / 2, k, (k + mesh.box.nyquist) / 2, mesh.box.nyquist]))
        ratio = 5 * bins.power(probe.geometry.quadrupole(mesh, data), data) / bins.power(data)
        parts.append(_kept(probe, bins, ratio, 10))

    bins = Binning(mesh, np.array([0, k / 2, k]))
    smooth = product(data, radial(mesh, lambda each: np.exp(-((each * _RADIUS / k) ** 2) / 2)))
    potential = over_k2(mesh, [(1.0, smooth)])
    square = mesh.r2c(mesh.c2r(smooth) ** 2)
    tidal = 2 / 3 * square - 2 * second_order_source(mesh, potential)[0]
    flows = zip(
        mesh.c2r_derivatives(potential, GRADIENT), mesh.c2r_derivatives(smooth, GRADIENT), strict=True
    )
    # With δ² added, the shift is the divergence of ψδ, and has little in common with the other two.
    shift = square - mesh.r2c(np.sum([psi * slope for psi, slope in flows], axis=0))
    for field in (square, tidal, shift):
        correlation = bins.power(data, field) / np.sqrt(bins.power(data) * bins.power(field))
        parts.append(_kept(probe, bins, correlation, 2))
    return Summaries(*map(np.concatenate, zip(*parts, strict=True)))


def _far_over_near(probe: Probe, data: np.ndarray, distance: np.ndarray, k: float) -> Summaries:
    mesh, weight = probe.mesh, probe.taper() ** 2
    far, field = distance > mean(mesh, weight * distance) / mean(mesh, weight), mesh.c2r(data)
    bins = Binning(mesh, np.array([k / 4, k]))
    return _kept(
        probe, bins, np.log(bins.power(mesh.r2c(field * far)) / bins.power(mesh.r2c(field * ~far))), 8
    )


def _reach(probe: Probe, k_max: float) -> float:
    return min(k_max, _LATEST * probe.mesh.box.nyquist)


def _log_power(probe: Probe, data: np.ndarray, edges: np.ndarray) -> Summaries:
    bins = Binning(probe.mesh, edges)
    return _kept(probe, bins, np.log(bins.power(data)), 2)


def _kept(probe: Probe, bins: Binning, values: np.ndarray, variance: float) -> Summaries:
    """The bins that have modes. `variance` is that of one mode."""
    used = np.flatnonzero(bins.modes[:-1])
    return Summaries(values[used], np.sqrt(variance / (bins.modes[used] * probe.observed_fraction)))
