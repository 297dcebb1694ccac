"""Multipoles and skew spectra: of the data, as a standard analysis measures them, and of the MAP.

The MAP's show what its model has failed to undo. The score G of a bias parameter is the sum of such a skew
spectrum over all k, but real galaxies differ from any bias expansion on the scale of a cell.
"""

from itertools import pairwise

import numpy as np

from unevolve.mesh.spectra import Binning
from unevolve.statistics.base import Block, Field, Fields, Statistic, joined

_HALVES, _THIRDS = (0, 0.5, 1), (0, 0.4, 0.7, 1)


class Monopole(Statistic):
    """ln P₀."""

    edges = (0, *np.linspace(0.2, 1, 9))

    def measure(self, fields: Fields) -> Block:
        return joined(each.log_power(each.bins(*self.edges)) for each in fields.data)


class Quadrupole(Statistic):
    """P₂ / P₀."""

    edges = 0, 0.35, 0.55, 0.8, 1

    def measure(self, fields: Fields) -> Block:
        return joined(each.quadrupole(each.bins(*self.edges)) for each in fields.data)


class Hexadecapole(Statistic):
    """P₄ / P₀, by the Legendre polynomials' P₂² = 1/5 + (2/7) P₂ + (18/35) P₄."""

    edges = _HALVES

    def measure(self, fields: Fields) -> Block:
        blocks = []
        for each in fields.data:
            bins = each.bins(*self.edges)
            weighted = 17.5 * bins.power(each.along_sight) - 5 * bins.power(each.along_sight, each.modes)
            blocks.append(each.block(bins, weighted / bins.power(each.modes) - 3.5))
        return joined(blocks)


class SkewSpectra(Statistic):
    edges = _THIRDS

    def measure(self, fields: Fields) -> Block:
        return joined(each.skew_spectra(each.bins(*self.edges)) for each in fields.data)


class AnisotropicSkewSpectrum(Statistic):
    """The correlation of P₂(μ) δ with δ²."""

    needs_hod = True
    edges = _HALVES

    def measure(self, fields: Fields) -> Block:
        return joined(map(_anisotropic, fields.data))


class CrossSpectra(Statistic):
    """The correlation of each tracer with the one before, which measures `noise_correlation`."""

    edges = _THIRDS

    def measure(self, fields: Fields) -> Block:
        blocks = []
        for (probe, one), (other_probe, other) in pairwise(fields.tracers):
            field = Field(probe, probe.tapered(one), fields.k_max)
            bins = Binning(probe.mesh, fields.k_max * np.array(self.edges))
            found = field.correlation(bins, field.modes, other_probe.tapered(other))
            blocks.append(found._replace(errors=found.errors * (1 - found.values**2) / np.sqrt(2)))
        return joined(blocks)


class MapSkewSpectra(Statistic):
    reads_map = True
    edges = _HALVES

    def measure(self, fields: Fields) -> Block:
        return fields.linear.skew_spectra(fields.linear.bins(*self.edges))


class MapAnisotropicSkewSpectrum(Statistic):
    reads_map = needs_hod = True
    edges = _HALVES

    def measure(self, fields: Fields) -> Block:
        return _anisotropic(fields.linear)


class MapQuadrupole(Statistic):
    """P₂ / 5 P₀."""

    reads_map = True
    edges = _THIRDS

    def measure(self, fields: Fields) -> Block:
        found = fields.linear.quadrupole(fields.linear.bins(*self.edges))
        return found._replace(values=found.values / 5)


def _anisotropic(field: Field) -> Block:
    return field.correlation(field.bins(*_HALVES), field.along_sight, field.quadratic[0])
