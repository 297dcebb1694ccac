"""A statistic from outside the package: the marked power spectrum (White 2016), which stresses the voids.

To use it, add "marked_power.py:MarkedPower" to `estimator.statistics` in a config for cosmology.
"""

import numpy as np

from unevolve import Block, Fields, Nuisance, Statistic

#: The radius in Mpc/h over which a galaxy's surroundings are averaged, and the δ at which its mark halves.
RADIUS, HALVING = 15.0, 2.0


class MarkedPower(Statistic):
    """ln P of m (1 + δ), where the mark m = 1 / (1 + δ_R / HALVING) is high in sparse surroundings."""

    edges = 0, 0.5, 0.75, 1

    def measure(self, fields: Fields) -> Block:
        galaxies = fields.data[0]
        mark = 1 / (1 + np.maximum(galaxies.smoothed(RADIUS), -1) / HALVING)
        marked = galaxies.mesh.r2c(mark * (1 + galaxies.smoothed(0)))
        bins = galaxies.bins(*self.edges)
        return galaxies.block(bins, np.log(bins.power(marked)))

    def nuisance(self, block: Block) -> dict[str, Nuisance]:
        """The marks change the shot noise, so a constant of about 5% of the last bin's power is free."""
        power = np.exp(block.values)
        return {"shot_noise": Nuisance(template=1 / power, deviation=0.05 * power[-1])}
