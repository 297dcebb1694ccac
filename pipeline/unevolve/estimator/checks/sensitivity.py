"""The error of a mean pull, and so the smallest bias that a validation can find."""

import math
from typing import NamedTuple

from unevolve.results.validation import Sensitivity


class MeanPullVariance(NamedTuple):
    """Its parts, in units of the quoted variance.

    Attributes:
        trials: The scatter of the validation mocks, over their number.
        calibration: The Monte Carlo error of the run's own mocks, which all validation mocks share.
        fixed: What they share and no mock lowers.
    """

    trials: float
    calibration: float
    fixed: float = 0.0

    @property
    def error(self) -> float:
        return math.sqrt(sum(self))

    def sensitivity(self, threshold: float, count: int) -> Sensitivity:
        """With T, C and F the three parts, a bias is found above z √V, where V = T + C + F.

        Half of that takes n T / (V/4 − C − F) validation mocks, or (T + C) / (V/4 − F) times as many of both
        kinds of mock.

        Args:
            threshold: z, the significance at which a mean pull draws a warning.
            count: n, the number of validation mocks so far.
        """
        goal, shared = sum(self) / 4, self.calibration + self.fixed
        more = math.ceil(count * self.trials / (goal - shared)) - count if goal > shared else None
        factor = (self.trials + self.calibration) / (goal - self.fixed) if goal > self.fixed else None
        return Sensitivity(
            detectable_bias=threshold * self.error,
            floor=threshold * math.sqrt(shared),
            more_trials_to_halve=more,
            factor_to_halve=factor,
        )
