"""Carries the linear model from a small calibration box to the data's own.

What a MAP does to a mode depends on that mode's surroundings, and hardly on the size of the box. So the mean
whitened power of the MAP in a bin, y = 2 Θ E / K, and its response to the relative bandpowers δΘ / Θ, are the
same in both boxes, and its variance falls as 1 / K. A parameter's score is a sum over the volume, and a
summary is an average over it.

The small box may lack some of the first bins. Those then share one of its bins, and each is given that
bin's own response.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from unevolve.estimator.ensemble import Ensemble, Vector
from unevolve.estimator.layout import Layout
from unevolve.estimator.multifidelity import FidelityStep
from unevolve.mesh.bins import bin_of
from unevolve.store.schemas import Bins


class Transfer:
    """The maps between the vectors of the two boxes.

    Args:
        full: The layout in the data's box, whose volume is `ratio` times the small one's.
        bins: The small box's.
    """

    def __init__(self, full: Layout, bins: Bins, ratio: float) -> None:
        modes, power = np.array([bins["modes"], bins["fiducial"]], float)
        self.full, self.ratio, self._modes, self._power = full, ratio, modes, power
        #: The small bin that holds each full one; the same as a matrix; and each one's share of its modes.
        self._home = np.minimum(bin_of(np.array(bins["edges"]), full.k), len(modes) - 1)
        self._inside = np.eye(len(modes))[self._home]
        self._shares = self._inside.T * full.modes / (full.modes @ self._inside)[:, None]
        self._gain = (full.modes / full.bandpowers) / (modes / power)[self._home]
        others = np.append(np.full(len(full.parameters), ratio), np.ones(full.summaries))
        #: Takes the mean of the statistics, or a shift of it, to the full box.
        self.matrix = block_diag(self._gain[:, None] * self._inside, np.diag(others))
        #: Takes a small box's departure from the mean to one that a full box might have.
        self.shrinking = self.matrix * np.sqrt(
            np.append(modes / (full.modes @ self._inside), 0 * others + 1 / ratio)
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each full bin, the value of the small one that holds it."""
        return values[self._home]

    def ensemble(self, small: Ensemble, vector: Vector, bandpowers: np.ndarray) -> Ensemble:
        """That of the full box, which has this `vector` and these `bandpowers`; but see `split`."""
        return replace(
            small,
            vector=vector,
            bandpowers=bandpowers,
            by_band=self.response(small.by_band),
            derivatives={name: each @ self.matrix.T for name, each in small.derivatives.items()},
            mean=self.matrix @ small.mean,
            residuals=small.residuals @ self.shrinking.T,
            known=self.noise(small.known),
        )

    def response(self, small: np.ndarray) -> np.ndarray:
        full, bands = self.full, self.full.bands
        averaged = self._power[:, None] * self._shares / full.bandpowers
        response = self.matrix @ small @ block_diag(averaged, np.eye(small.shape[1] - len(self._power)))
        own = (np.diag(small)[: len(self._power)] * self._power)[self._home] * self._gain
        response[:bands, :bands] += (
            own[:, None] * (np.eye(bands) - self._inside @ self._shares) / full.bandpowers
        )
        return response

    def scatter(self, small: np.ndarray) -> np.ndarray:
        """The covariance of one full box's statistics, from that of a small one's."""
        return self.shrinking @ small @ self.shrinking.T + self.split(np.diag(small))

    def split(self, variance: np.ndarray) -> np.ndarray:
        """How bins that share a small one scatter among themselves, given the small box's variances."""
        full, bands, count = self.full, self.full.bands, len(self._modes)
        together, scatter = full.modes @ self._inside, np.zeros((len(self.matrix),) * 2)
        per_mode = (variance[:count] * self._modes)[self._home]
        apart = np.diag(1 / full.modes) - (self._inside / together) @ self._inside.T
        scatter[:bands, :bands] += np.outer(self._gain, self._gain) * per_mode * apart
        return scatter

    def noise(self, small: np.ndarray) -> np.ndarray:
        """The covariance of a mean or a shift that was measured in the small box. It does not shrink."""
        return self.matrix @ small @ self.matrix.T

    def step(self, small: FidelityStep, unpaired: bool) -> FidelityStep:
        """The mean below an `unpaired` step no longer cancels, as the full box has a mean of its own."""
        noise, zero = self.noise(small.noise), 0 * small.noise
        doubt = noise if unpaired else self.noise(small.doubt + zero)
        return FidelityStep(
            small.count,
            self.matrix @ small.shift,
            noise,
            self.scatter(small.scatter + zero),
            doubt,
            self.ratio * small.chi2,
        )
