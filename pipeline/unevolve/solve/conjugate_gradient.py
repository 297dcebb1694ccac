"""Nonlinear conjugate gradients (Hestenes and Stiefel), which needs a third of L-BFGS's vectors."""

import numpy as np

from unevolve.mesh.algebra import combine
from unevolve.solve.linesearch import line_search
from unevolve.solve.optimizer import Learnt, Optimizer, Reader, State

#: Conjugacy needs a step to end where the slope is at most this share of its first value.
_FLATNESS = 0.1


class ConjugateGradient(Optimizer):
    _direction: np.ndarray | None = None

    def step(self) -> bool:
        objective, start = self.objective, self.current
        direction = self._direction
        if direction is None or not (slope := objective.dot(direction, start.gradient)) < 0:
            direction = combine([(-1.0, self.precondition(start.gradient))])
            slope = objective.dot(direction, start.gradient)
        step = line_search(objective, start, direction, slope, self.scale)
        if step is None:
            return False
        if abs(step.slope) > -_FLATNESS * slope:
            stretch = min(slope / (slope - step.slope), 4.0) if step.slope > slope else 4.0
            step = line_search(objective, start, direction, slope, step.length * stretch) or step

        self.current, self.scale, gradient = step.end, step.length, step.end.gradient
        conditioned = self.precondition(gradient)
        gain = objective.dot(conditioned, gradient) - objective.dot(conditioned, start.gradient)
        beta = max(gain / (step.slope - slope), 0.0) if step.slope > slope else 0.0
        self._direction = combine([(-1.0, conditioned), (beta, direction)])
        return True

    def state(self) -> State:
        fields = {} if self._direction is None else {"direction": self._direction}
        return Learnt(scale=self.scale, directed=bool(fields)), fields

    def restore(self, meta: Learnt, read: Reader) -> None:
        super().restore(meta, read)
        self._direction = read("direction") if meta["directed"] else None
