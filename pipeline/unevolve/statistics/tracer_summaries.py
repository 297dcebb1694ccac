"""Statistics that fix the bias and nuisance parameters, and leave the bandpowers free.

Each is a logarithm or a ratio, so that most of its cosmic variance cancels:

- the power above the last bin measures the stochasticity;
- in a survey, the power of the far half over the near half's measures how the bias changes with distance;
- the quadrupole over the monopole measures the fingers of God;
- the skew spectra measure the nonlinear bias.
"""

import numpy as np

from unevolve.config.statistics import shares_noise
from unevolve.mesh.algebra import mean
from unevolve.mesh.spectra import Binning
from unevolve.statistics.base import Block, Field, Fields, Statistic, joined
from unevolve.statistics.spectra import CrossSpectra

#: The edges of the power within the bandpowers' range, which gives a first guess of the bias.
INNER = 0, 0.4, 0.7, 1


class TracerSummaries(Statistic):
    def measure(self, fields: Fields) -> Block:
        return joined([*map(summaries, tapered(fields)), *shared_noise(fields)])

    def bin_edges(self, k_max: float, nyquist: float) -> list[np.ndarray]:
        return [k_max * np.array(INNER), *_edges(k_max, nyquist)]


def _edges(k: float, nyquist: float) -> tuple[np.ndarray, np.ndarray]:
    """Those of the power above the last bin, and of the quadrupole. The skew spectra have its first two."""
    return np.linspace(k, nyquist, 4), np.array([0, k / 2, k, (k + nyquist) / 2, nyquist])


def tapered(fields: Fields) -> list[Field]:
    """Each tracer's data as they were fitted, with FKP weights."""
    return [Field(probe, probe.tapered(modes), fields.k_max) for probe, modes in fields.tracers]


def shared_noise(fields: Fields) -> list[Block]:
    return [CrossSpectra().measure(fields)] if shares_noise(fields.fitted, len(fields.tracers)) else []


def summaries(field: Field) -> Block:
    """Those of one tracer."""
    mesh = field.mesh
    outer, whole = _edges(field.k_max, mesh.box.nyquist)
    blocks = [field.log_power(Binning(mesh, outer))]
    if (distance := field.probe.geometry.distance(mesh)) is not None:
        blocks.append(_far_over_near(field, distance))
    if field.probe.frame.redshift_space:
        blocks.append(field.quadrupole(Binning(mesh, whole)))
    return joined([*blocks, field.skew_spectra(Binning(mesh, whole[:3]))])


def _far_over_near(field: Field, distance: np.ndarray) -> Block:
    mesh, bins = field.mesh, field.bins(0.25, 1)
    weight = field.probe.taper() ** 2
    far = distance > mean(mesh, weight * distance) / mean(mesh, weight)
    delta = mesh.c2r(field.modes)
    return field.block(
        bins, np.log(bins.power(mesh.r2c(delta * far)) / bins.power(mesh.r2c(delta * ~far))), 8
    )
