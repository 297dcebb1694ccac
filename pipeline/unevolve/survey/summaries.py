"""Statistics of a data vector that fix the tracer model. Data and mocks are measured alike.

Each is a logarithm or a ratio, so that most of its cosmic variance cancels:

- the power above the last bin tells the stochasticity;
- in a survey, the power of the far half over the near half's tells how the bias changes with distance;
- the quadrupole over the monopole tells the fingers of God;
- the field's correlations with δ², with the tidal K² and with the shift ψ·∇δ tell the nonlinear bias.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from unevolve.forward.lpt import second_order_source
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.fourier import over_k2, radial
from unevolve.mesh.protocol import GRADIENT, Mesh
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
    #: The upper edge of each one's bin.
    k: np.ndarray
    #: Whether they feel where the satellites are, which the bias expansion does not describe.
    fragile: np.ndarray | bool = False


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
    parts += [_skew(probe, bins, data, field) for field in quadratic_fields(mesh, data, _RADIUS / k)]
    return joined(parts)


def spectra(probe: Probe, data: np.ndarray, k_max: float) -> Summaries:
    """What a standard analysis measures: multipoles and skew spectra, up to the last bin."""
    mesh, k, data = probe.mesh, _reach(probe, k_max), probe.unsmoothed(data)
    parts = [_log_power(probe, data, k * np.array([0, *np.linspace(0.2, 1, 9)]))]
    fields = quadratic_fields(mesh, data, _RADIUS / k)
    parts += [_skew(probe, Binning(mesh, k * np.array([0, 0.4, 0.7, 1])), data, field) for field in fields]
    if probe.frame.redshift_space:
        along_sight, bins = (
            probe.geometry.quadrupole(mesh, data),
            Binning(mesh, k * np.array([0, 0.35, 0.55, 0.8, 1])),
        )
        parts.append(_kept(probe, bins, 5 * bins.power(along_sight, data) / bins.power(data), 10))
        bins = Binning(mesh, np.array([0, k / 2, k]))
        # P₂² = 1/5 + (2/7) P₂ + (18/35) P₄.
        fourth = (17.5 * bins.power(along_sight) - 5 * bins.power(along_sight, data)) / bins.power(data) - 3.5
        parts += [
            _kept(probe, bins, fourth, 18),
            _skew(probe, bins, along_sight, fields[0])._replace(fragile=True),
        ]
    return joined(parts)


def of_map(probe: Probe, linear: np.ndarray, k_max: float) -> Summaries:
    """The skew spectra and the quadrupole of the MAP, which show what its model has failed to undo.

    At the MAP, the score G of a bias is the sum over all k of such a skew spectrum. Real galaxies differ from
    any bias expansion on the scale of a cell, so only the larger scales are kept.
    """
    mesh, k = probe.mesh, _reach(probe, k_max)
    bins, fields = Binning(mesh, np.array([0, k / 2, k])), quadratic_fields(mesh, linear, _RADIUS / k)
    parts = [_skew(probe, bins, linear, field) for field in fields]
    if probe.frame.redshift_space:
        along_sight, three = (
            probe.geometry.quadrupole(mesh, linear),
            Binning(mesh, k * np.array([0, 0.4, 0.7, 1])),
        )
        parts += [
            _skew(probe, bins, along_sight, fields[0])._replace(fragile=True),
            _kept(probe, three, three.power(along_sight, linear) / three.power(linear), 1),
        ]
    return joined(parts)


def joined(parts: Iterable[Summaries]) -> Summaries:
    whole = (part._replace(fragile=np.broadcast_to(part.fragile, len(part.k))) for part in parts)
    return Summaries(*map(np.concatenate, zip(*whole, strict=True)))


def _skew(probe: Probe, bins: Binning, data: np.ndarray, field: np.ndarray) -> Summaries:
    return _kept(probe, bins, bins.power(data, field) / np.sqrt(bins.power(data) * bins.power(field)), 2)


def quadratic_fields(
    mesh: Mesh, data: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modes of δ², K² and the shift, from the data smoothed by this radius."""
    smooth = product(data, radial(mesh, lambda k: np.exp(-((k * radius) ** 2) / 2)))
    potential = over_k2(mesh, [(1.0, smooth)])
    square = mesh.r2c(mesh.c2r(smooth) ** 2)
    tidal = 2 / 3 * square - 2 * second_order_source(mesh, potential)[0]
    flows = zip(
        mesh.c2r_derivatives(potential, GRADIENT), mesh.c2r_derivatives(smooth, GRADIENT), strict=True
    )
    # With δ² added, the shift is the divergence of ψδ, and has little in common with the other two.
    shift = square - mesh.r2c(np.sum([psi * slope for psi, slope in flows], axis=0))
    return square, tidal, shift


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
    errors = np.sqrt(variance / (bins.modes[used] * probe.observed_fraction))
    return Summaries(values[used], errors, bins.edges[used + 1])
