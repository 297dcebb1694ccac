"""The search for a MAP: an optimiser, its stopping rule, and their state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from unevolve.config.sections import OptimizerSection
from unevolve.errors import UnevolveError
from unevolve.solve.conjugate_gradient import ConjugateGradient
from unevolve.solve.gauss_newton import GaussNewton
from unevolve.solve.lbfgs import LBFGS
from unevolve.solve.optimizer import Optimizer, Reader, State
from unevolve.solve.posterior import Evaluation, Objective
from unevolve.solve.stopping import Stability

OPTIMIZERS: dict[str, type[Optimizer]] = {
    "lbfgs": LBFGS,
    "conjugate_gradient": ConjugateGradient,
    "gauss_newton": GaussNewton,
}


class Search:
    """The scores of `parameters` must settle too. `base` makes it a Fisher row: see `Stability`."""

    def __init__(
        self,
        objective: Objective,
        settings: OptimizerSection,
        start: np.ndarray,
        parameters: Sequence[str] = (),
        base: np.ndarray | None = None,
    ) -> None:
        self.objective, self._settings, self._parameters = objective, settings, parameters
        self.optimizer = OPTIMIZERS[settings.method](objective, start, settings.history)
        if not math.isfinite(self.current.chi2):
            error = UnevolveError("χ² is not finite: check the units of the data and of the noise")
            error.collective = True
            raise error
        tolerance = settings.tolerance if base is None else settings.row_tolerance
        self._rule = Stability(tolerance, objective.posterior.modes, base)
        self.converged = self._stuck = False
        self.history: dict[str, list[Any]] = {"chi2": [self.current.chi2], "evaluations": [1]}

    @property
    def current(self) -> Evaluation:
        return self.optimizer.current

    @property
    def finished(self) -> bool:
        return self.converged or self._stuck or self.objective.evaluations >= self._settings.max_evaluations

    def step(self) -> None:
        objective = self.objective
        if not self.optimizer.step():
            # With nothing left of the gradient but round-off, this is the minimum.
            left = objective.dot(self.current.gradient, self.current.gradient)
            self._stuck, self.converged = True, left <= objective.precision * abs(self.current.chi2)
            return
        self.history["chi2"].append(self.current.chi2)
        self.history["evaluations"].append(objective.evaluations)
        self.converged = self._rule.update(
            self.current.scores, self._parameter_scores if self._parameters else None
        )

    def scores(self) -> np.ndarray:
        """E for each bin, then G for each parameter."""
        if not self._parameters:
            return self.current.scores
        known = self._rule.parameters and self._rule.parameters_iteration == len(self._rule.history)
        return np.concatenate(
            [self.current.scores, self._rule.parameters if known else self._parameter_scores()[0]]
        )

    def state(self) -> State:
        """All that `restore` needs, whatever the ranks. Its "point" is the next start."""
        meta, fields = self.optimizer.state()
        rule = {name: getattr(self._rule, name) for name in ("history", "parameters", "parameters_iteration")}
        progress = {"evaluations": self.objective.evaluations, "history": self.history}
        return {"optimizer": meta, "rule": rule, **progress}, {"point": self.current.point, **fields}

    def restore(self, meta: dict[str, Any], read: Reader) -> None:
        self.optimizer.restore(meta["optimizer"], read)
        vars(self._rule).update(meta["rule"])
        self.objective.evaluations += meta["evaluations"]
        self.history = meta["history"]

    def _parameter_scores(self) -> tuple[np.ndarray, np.ndarray]:
        return self.objective.parameter_scores(self.current.point, self._parameters)
