"""When to stop: once every score has settled, which can be long after χ² has."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

_FEWEST = 3
#: A row that moves no score by this many σ is held to the accuracy of one that does.
_FAINTEST_ROW = 0.02


@dataclass
class Stability:
    """Scores have settled if they stayed within `tolerance` σ of their values over the latest iterations.

    That stretch is a fixed share of all iterations, so it grows where convergence is slow. For a Fisher row,
    `base` has the scores before the injection, and the tolerance is a share of their largest change.
    """

    tolerance: float
    #: K of each bin, times the share of the box that is observed.
    modes: np.ndarray
    base: np.ndarray | None = None
    #: The bins' scores after each iteration.
    history: list[list[float]] = field(default_factory=list)
    #: The parameters' scores cost several models each, so they are taken only once the bins' have settled.
    parameters: list[float] = field(default_factory=list)
    parameters_iteration: int = 0

    def update(
        self, scores: np.ndarray, parameter_scores: Callable[[], tuple[np.ndarray, np.ndarray]] | None
    ) -> bool:
        """Take one iteration's scores, and say whether all have settled."""
        self.history.append(scores.tolist())
        iteration = len(self.history)
        stretch = max(_FEWEST, iteration // (16 if self.base is None else 8))
        errors = scores * np.sqrt(2 / self.modes)
        if iteration <= stretch or not self._within(np.array(self.history[-stretch - 1 :]), errors, 0):
            return False
        if parameter_scores is None:
            return True
        if iteration < self.parameters_iteration + stretch:
            return False
        latest, errors = parameter_scores()
        earlier, self.parameters, self.parameters_iteration = self.parameters, latest.tolist(), iteration
        return bool(earlier) and self._within(np.array([earlier, latest]), errors, len(scores))

    def _within(self, scores: np.ndarray, errors: np.ndarray, first: int) -> bool:
        def largest(change: np.ndarray) -> float:
            return float(
                np.divide(np.abs(change), errors, out=np.zeros(change.shape), where=errors > 0).max()
            )

        allowed = self.tolerance
        if self.base is not None:
            allowed *= max(largest(scores[-1] - self.base[first : first + len(errors)]), _FAINTEST_ROW)
        return largest(scores - scores[-1]) < allowed
