"""What mocks of higher fidelity, paired with cheap ones, say about the noise bias.

b is the cheap mocks' mean, plus the mean step from cheap to fine, plus that from fine to finest. A pair
shares its long waves and its noise, so a step scatters far less than a mock does. The last step also stands
for the error that is left: the steps still to come add up to about as much if errors fall as the spacing
squared.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unevolve.estimator.ensemble import Mocks
from unevolve.estimator.linear import Estimator
from unevolve.estimator.moments import with_parameters
from unevolve.estimator.shrinkage import shrunk_covariance

Metas = Sequence[Mapping[str, Any]]
#: A bin is trusted while the last step, less twice its own noise, moves it by under this many σ.
SETTLED = 0.5
#: The prior guess of a step's variance, over a mock's.
_STEP_VARIANCE = 0.01


@dataclass(frozen=True, eq=False)
class Refinement:
    """The metas of mocks 0, 1, ... at each fidelity."""

    cheap: Metas
    fine: Metas
    finest: Metas

    def steps(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """How a stored quantity changes from cheap to fine, and from fine to finest, in each pair."""
        first, last = (
            np.array([np.subtract(high[name], low[name]) for low, high in zip(lows, highs, strict=False)])
            for lows, highs in ((self.cheap, self.fine), (self.fine, self.finest))
        )
        return first, last

    def shift(self, name: str) -> np.ndarray:
        first, last = self.steps(name)
        return first.mean(0) + last.mean(0)

    def step_covariance(self, mocks: Mocks, response: np.ndarray, fix_bandpowers: bool) -> np.ndarray:
        """The scatter of one pair's step: that of the small scales which cheap mocks lack."""
        layout, first = mocks.layout, self.steps("scores")[0]
        target = _STEP_VARIANCE * mocks.scatter**2 / layout.observed_fraction
        of_bands = shrunk_covariance(first[:, : layout.bands], target, layout.bins)
        return with_parameters(mocks, response, of_bands, first, fix_bandpowers)

    def correction(self, step_covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of `Moments.corrected`."""
        last = self.steps("scores")[1].mean(0)
        return self.shift("scores"), step_covariance, step_covariance / len(self.fine) + np.outer(last, last)

    def summary(
        self, estimator: Estimator, step_covariance: np.ndarray, edges: Sequence[float]
    ) -> dict[str, Any]:
        """The keys `k_trusted` and `convergence` of result.json. Shifts are in σ, without the last step."""
        layout, weights = estimator.layout, estimator.weights
        last = weights @ self.steps("scores")[1].mean(0)
        variance = np.diag(estimator.covariance) - last**2
        error = np.sqrt(np.where(variance > 0, variance, np.inf))  # what is held fixed does not move
        noise = np.sqrt(np.diag(estimator.propagate(step_covariance)) / len(self.finest)) / error
        last, bins = last / error, layout.bins
        moved = np.flatnonzero((np.abs(last) - 2 * noise >= SETTLED)[:bins])
        return {
            "k_trusted": edges[moved[0] if moved.size else -1],
            "convergence": {
                "correction": (weights @ self.shift("scores") / error)[:bins],
                "last_step": last[:bins],
                "step_noise": noise[:bins],
                "parameter_last_step": dict(zip(layout.parameters, last[layout.bands :], strict=True)),
                "limit": SETTLED,
                "pairs": {"fine": len(self.fine), "finest": len(self.finest)},
            },
        }
