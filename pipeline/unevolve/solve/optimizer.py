"""What the optimisers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypedDict

import numpy as np

from unevolve.solve.posterior import Objective


class Learnt(TypedDict, total=False):
    """The plain values of an optimiser's state. Each method has some of these."""

    scale: float
    #: Of conjugate gradients: whether there is a direction.
    directed: bool
    #: Of L-BFGS: its pairs' slots from the oldest, and the products of their steps and changes of gradient.
    order: list[int]
    sy: list[list[float]]
    yy: list[list[float]]


#: With them, real fields or modes.
State = tuple[Learnt, dict[str, np.ndarray]]
Reader = Callable[[str], np.ndarray]
#: Linear, symmetric and positive. It may return its argument.
Operator = Callable[[np.ndarray], np.ndarray]


class Optimizer(ABC):
    def __init__(self, objective: Objective, start: np.ndarray, history: int, precondition: Operator) -> None:
        self.objective, self.precondition = objective, precondition
        self.current = objective(start)
        #: A good first step, in units of the preconditioned gradient.
        self.scale = 0.5

    @abstractmethod
    def step(self) -> bool:
        """Move `current` downhill; False if no way down was found."""

    def reconditioned(self) -> None:  # noqa: B027
        """Called when the preconditioner has changed."""

    def state(self) -> State:
        """What has been learnt besides the current point."""
        return {"scale": self.scale}, {}

    def restore(self, meta: Learnt, read: Reader) -> None:
        self.scale = meta["scale"]
