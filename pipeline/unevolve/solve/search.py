"""The search for a MAP: an optimiser, its schedule and stopping rule, and their state."""

import math
from collections.abc import Sequence
from typing import NotRequired, TypedDict

import numpy as np

from unevolve.config.sections import OptimizerSection
from unevolve.errors import UnevolveError
from unevolve.mesh.algebra import mode_sum
from unevolve.solve.conjugate_gradient import ConjugateGradient
from unevolve.solve.gauss_newton import GaussNewton
from unevolve.solve.lbfgs import LBFGS
from unevolve.solve.optimizer import Learnt, Optimizer, Reader
from unevolve.solve.posterior import Evaluation, Objective, Posterior
from unevolve.solve.stiffness import Stiffness
from unevolve.solve.stopping import Stability

OPTIMIZERS: dict[str, type[Optimizer]] = {
    "lbfgs": LBFGS,
    "conjugate_gradient": ConjugateGradient,
    "gauss_newton": GaussNewton,
}
#: The first temperature over the mean signal-to-noise ratio.
_HEAT = 3.0
#: The evaluations of each phase but the last, by `optimizer.start`. The first two were tuned on the demo at
#: 128³. Standard reconstruction's phase has no stiffness, which in a short fit costs more than it gains.
_PHASE_EVALUATIONS = {"zero": 7, "data": 6, "standard": 12}
#: The iterations after which a `Flow` is given the present field.
_REFRESH = 4


def temperatures(posterior: Posterior, start: str = "zero") -> list[float]:
    """What the noise is multiplied by in each phase of a search, for this `optimizer.start`.

    Annealing brings the long waves, and so the particles, close to their places while the inflated noise
    keeps the problem nearly linear. A start from the data has the longest already, and needs one phase. One
    from standard reconstruction needs no annealing.
    """
    if start == "standard":
        return [1.0, 1.0]
    mesh, ratio = posterior.mesh, posterior.signal_to_noise
    hottest = _HEAT * mode_sum(mesh, ratio) / max(mode_sum(mesh, ratio / (1 + ratio)), 1e-300)
    phases = [hottest**0.75] if start == "data" else [hottest, math.sqrt(hottest)]
    return [*phases, 1.0] if posterior.model.moves else [1.0]


class _Phase(TypedDict):
    temperatures: list[float]
    end: int
    bands: int
    carries: NotRequired[bool]


class Saved(TypedDict):
    """The plain values of a search's state."""

    optimizer: Learnt
    #: The attributes of its `Stability`.
    rule: dict[str, list[float] | list[list[float]] | int]
    phase: _Phase
    evaluations: int
    history: dict[str, list[float]]


class Search:
    """The scores of `parameters` must settle too. `base` makes it a Fisher row: see `Stability`.

    `saved` has the `state` of an earlier search and a reader of its fields. Its "point" is then the `start`.
    """

    def __init__(
        self,
        objective: Objective,
        settings: OptimizerSection,
        start: np.ndarray,
        parameters: Sequence[str] = (),
        base: np.ndarray | None = None,
        saved: tuple[Saved, Reader] | None = None,
        anneal: bool = True,
    ) -> None:
        self.objective, self._settings, self._parameters = objective, settings, parameters
        tolerance = settings.tolerance if base is None else settings.row_tolerance
        seen = max(noise.observed_fraction for noise in objective.posterior.noises)
        self._rule = Stability(tolerance, seen * objective.posterior.modes, base)
        self.converged = self._stuck = False
        #: Those of this phase and of the ones to come.
        self._temperatures = (
            temperatures(objective.posterior, settings.start) if anneal and base is None else [1.0]
        )
        self.history: dict[str, list[float]] = {"chi2": [], "evaluations": []}
        if saved:
            self._restore(start, *saved)
        else:
            self._begin_phase(start)
            self._record()
        if not math.isfinite(self.current.chi2):
            raise UnevolveError(
                "χ² is not finite: check the units of the data and of the noise"
            ).on_all_ranks()

    @property
    def current(self) -> Evaluation:
        return self.optimizer.current

    @property
    def finished(self) -> bool:
        return self.converged or self._stuck or self.objective.evaluations >= self._settings.max_evaluations

    def step(self) -> None:
        objective, moved = self.objective, self.optimizer.step()
        if moved:
            self._record()
        if moved and self._stiffness.flow and len(self.history["chi2"]) % _REFRESH == 0:
            self._stiffness.flow.follow(self.current.point)
            self.optimizer.reconditioned()
        if len(self._temperatures) > 1:
            if not moved or objective.evaluations >= self._phase_end:
                point, self._temperatures = self.current.point, self._temperatures[1:]
                del self.optimizer  # and its history, before the next is made
                self._begin_phase(point)
        elif moved:
            parameter_scores = self._parameter_scores if self._parameters else None
            self.converged = self._rule.update(self.current.scores, parameter_scores)
        else:
            # With nothing left of the gradient but round-off, this is the minimum.
            left = objective.dot(self.current.gradient, self.current.gradient)
            self._stuck, self.converged = True, left <= objective.precision * abs(self.current.chi2)

    def scores(self) -> np.ndarray:
        """E for each bin, then G for each parameter."""
        if not self._parameters:
            return self.current.scores
        known = self._rule.parameters and self._rule.parameters_iteration == len(self._rule.history)
        return np.concatenate(
            [self.current.scores, self._rule.parameters if known else self._parameter_scores()[0]]
        )

    def state(self) -> tuple[Saved, dict[str, np.ndarray]]:
        """All that another search needs to go on from here, whatever its ranks."""
        meta, fields = self.optimizer.state()
        fields |= {f"stiffness{band}": field for band, field in enumerate(self._stiffness.fields)}
        fields |= {"carried": self._stiffness.flow.point} if self._stiffness.flow else {}
        rule = {name: getattr(self._rule, name) for name in ("history", "parameters", "parameters_iteration")}
        phase = _Phase(
            temperatures=self._temperatures,
            end=self._phase_end,
            bands=len(self._stiffness.fields),
            carries=bool(self._stiffness.flow),
        )
        saved = Saved(
            optimizer=meta,
            rule=rule,
            phase=phase,
            evaluations=self.objective.evaluations,
            history=self.history,
        )
        return saved, {"point": self.current.point, **fields}

    def _begin_phase(self, start: np.ndarray, stiffness: Stiffness | None = None) -> None:
        objective, settings = self.objective, self._settings
        objective.temperature = self._temperatures[0]
        self._phase_end = objective.evaluations + _PHASE_EVALUATIONS[settings.start]
        if stiffness is None and settings.start == "standard" and len(self._temperatures) > 1:
            stiffness = Stiffness(objective.posterior, objective.temperature, [])
        self._stiffness = stiffness or Stiffness.at(objective.posterior, objective.temperature, start)
        self.optimizer = OPTIMIZERS[settings.method](objective, start, settings.history, self._stiffness)

    def _restore(self, start: np.ndarray, meta: Saved, read: Reader) -> None:
        phase, self.history = meta["phase"], meta["history"]
        self._temperatures = phase["temperatures"]
        fields = [read(f"stiffness{i}") for i in range(phase["bands"])]
        carried = read("carried") if phase.get("carries") else None
        self._begin_phase(start, Stiffness(self.objective.posterior, self._temperatures[0], fields, carried))
        self.optimizer.restore(meta["optimizer"], read)
        vars(self._rule).update(meta["rule"])
        # The count goes on from where it was, so that a restart does not move the end of a phase.
        self.objective.evaluations, self._phase_end = meta["evaluations"], phase["end"]

    def _record(self) -> None:
        self.history["chi2"].append(self.current.cold_chi2)
        self.history["evaluations"].append(self.objective.evaluations)

    def _parameter_scores(self) -> tuple[np.ndarray, np.ndarray]:
        return self.objective.parameter_scores(self.current.point, self._parameters)
