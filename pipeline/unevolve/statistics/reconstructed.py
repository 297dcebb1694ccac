"""The multipoles that the BAO are fitted to: the MAP's, and those of the fields that it is compared with."""

import numpy as np

from unevolve.bao.fields import Sample, bins_of
from unevolve.bao.multipoles import multipoles
from unevolve.bao.window import ELLS
from unevolve.mesh.algebra import mean
from unevolve.shifts.standard import DESI_RADIUS
from unevolve.statistics.base import Block, Fields, Statistic


class GalaxyMultipoles(Statistic):
    """P₀, P₂ and P₄ of all tracers together, before reconstruction."""

    def field(self, sample: Sample, fields: Fields) -> np.ndarray:
        return sample.field([modes for _, modes in fields.tracers], self.radius(sample))

    def radius(self, sample: Sample) -> float | None:
        return None

    def measure(self, fields: Fields) -> Block:
        sample = Sample([probe for probe, _ in fields.tracers], fields.values, fields.power)
        bins = bins_of(sample.mesh)
        power = multipoles(bins, self.field(sample, fields), sample.sight)
        return Block(power.ravel(), np.tile(bins.edges[1:], len(ELLS)))


class StandardMultipoles(GalaxyMultipoles):
    """The same after standard reconstruction with DESI's smoothing."""

    def radius(self, sample: Sample) -> float:
        return DESI_RADIUS


class TunedStandardMultipoles(GalaxyMultipoles):
    """The same with the smoothing that suits the galaxies' density."""

    def radius(self, sample: Sample) -> float:
        return sample.tuned_radius()


class MapMultipoles(GalaxyMultipoles):
    """Those of the MAP. In a survey they are scaled as if it filled the box."""

    reads_map = True

    def field(self, sample: Sample, fields: Fields) -> np.ndarray:
        window = sample.window()
        return sample.mesh.c2r(fields.linear.modes) / (1.0 if window is None else mean(sample.mesh, window))
