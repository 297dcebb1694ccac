"""Distributed L-BFGS.

The two-loop recursion runs on a small matrix of products rather than on the vectors. An iteration then sweeps
the history twice, and needs one reduction for all of its products. Each change y of the gradient g is kept as
P y, so that the preconditioner P is applied once in an iteration, to g.
"""

import numpy as np

from unevolve.mesh import memory, threads
from unevolve.mesh.algebra import combine, local_dot, numbers
from unevolve.mesh.compiled import kernel, summing_kernel
from unevolve.solve.linesearch import Step, line_search
from unevolve.solve.optimizer import Learnt, Operator, Optimizer, Reader, State
from unevolve.solve.posterior import Objective

_BLOCK = 4096  # numbers of one vector that stay in cache while the history passes by


class LBFGS(Optimizer):
    def __init__(self, objective: Objective, start: np.ndarray, history: int, precondition: Operator) -> None:
        super().__init__(objective, start, history, precondition)
        #: For each slot, a step s and P y. Below, sy is s · y and yy is y · P y.
        self._pairs = np.empty((history, 2, *start.shape), start.dtype)
        self._rows = numbers(self._pairs).reshape(2 * history, 2 * start.size)
        #: The slots in use, oldest first. They are always the first ones.
        self._order: list[int] = []
        self._sy, self._yy = np.zeros((history, history)), np.zeros((history, history))
        self._with_gradient = np.zeros((history, 2))
        self._conditioned = precondition(self.current.gradient)
        self._project()

    def step(self) -> bool:
        while True:
            direction, slope = self._direction()
            step = line_search(self.objective, self.current, direction, slope)
            if step is not None:
                self._learn(direction, slope, step)
                return True
            if not self._order:
                return False
            self._order.clear()

    def reconditioned(self) -> None:
        self._conditioned = self.precondition(self.current.gradient)
        self._project()

    def state(self) -> State:
        meta = Learnt(scale=self.scale, order=self._order, sy=self._sy.tolist(), yy=self._yy.tolist())
        return meta, {
            f"{kind}{slot}": self._pairs[slot, i] for slot in self._order for i, kind in enumerate("sy")
        }

    def restore(self, meta: Learnt, read: Reader) -> None:
        super().restore(meta, read)
        self._order, self._sy, self._yy = list(meta["order"]), np.array(meta["sy"]), np.array(meta["yy"])
        for slot in self._order:
            for i, kind in enumerate("sy"):
                self._pairs[slot, i] = read(f"{kind}{slot}")
        self._project()

    def _direction(self) -> tuple[np.ndarray, float]:
        """The quasi-Newton step, and its product with the gradient."""
        order, scale, used = self._order, self.scale, len(self._order)
        (sg, yg), sy, yy = self._with_gradient.T, self._sy, self._yy
        alpha, gain = np.zeros(len(sg)), np.zeros(len(sg))
        for i in reversed(order):
            alpha[i] = (sg[i] - sy[i] @ alpha) / sy[i, i]
        for i in order:
            gain[i] = alpha[i] - (scale * (yg[i] - yy[i] @ alpha) + gain @ sy[:, i]) / sy[i, i]
        weights = np.stack([-gain, scale * alpha], axis=1)[:used]

        direction, real = memory.empty_like(self.current.gradient), self._rows.dtype
        rows, gradient = self._rows[: 2 * used], numbers(self._conditioned)
        terms = rows, weights.astype(real).ravel(), gradient, real.type(-scale), numbers(direction)
        threads.shares(lambda i: _weighted_sum(*terms, i.start, i.stop), gradient.size, gradient.size)
        return direction, float((weights * self._with_gradient[:used]).sum() - scale * self._gradient_square)

    def _learn(self, direction: np.ndarray, slope: float, step: Step) -> None:
        before, self.current = self.current, step.end
        conditioned, self._conditioned = self._conditioned, self.precondition(step.end.gradient)
        curvature = step.length * (step.slope - slope)
        if not curvature > 0:
            self._project()
            return
        slot = self._order.pop(0) if len(self._order) == len(self._pairs) else len(self._order)
        self._order.append(slot)
        s, y = self._pairs[slot]
        combine([(step.length, direction)], out=s)
        combine([(1.0, self._conditioned), (-1.0, conditioned)], out=y)
        # The older vectors' products with y follow from those with the two gradients.
        earlier = self._with_gradient.copy()
        earlier[slot] = step.length * slope, self.objective.dot(y, before.gradient)
        self._project()
        with_y = self._with_gradient - earlier
        self._sy[:, slot], self._yy[:, slot], self._yy[slot] = with_y[:, 0], with_y[:, 1], with_y[:, 1]
        self._sy[slot, slot] = curvature
        if self._yy[slot, slot] > 0:  # as it is but for round-off
            self.scale = curvature / self._yy[slot, slot]

    def _project(self) -> None:
        """Take the gradient's products with the history, and with P g."""
        used = len(self._order)
        rows = self._rows[: 2 * used]
        gradient = numbers(self.current.gradient)
        products = np.empty(2 * used + 1)

        def of_share(share: slice) -> np.ndarray:
            sums = np.zeros_like(products)
            _products(rows, gradient, sums, share.start, share.stop)
            return sums

        local = np.sum(threads.shares(of_share, gradient.size, gradient.size), axis=0)
        local[-1] = local_dot(self.current.gradient, self._conditioned)
        self.objective.comm.Allreduce(local, products)
        self._with_gradient[:used], self._gradient_square = products[:-1].reshape(-1, 2), products[-1]


@summing_kernel
def _products(rows: np.ndarray, vector: np.ndarray, out: np.ndarray, first: int, stop: int) -> None:
    for start in range(first, stop, _BLOCK):
        block = vector[start : min(start + _BLOCK, stop)]
        for r in range(0, len(rows), 2):
            s, y, with_s, with_y = rows[r, start:], rows[r + 1, start:], 0.0, 0.0
            for i in range(block.size):
                with_s += np.float64(s[i] * block[i])
                with_y += np.float64(y[i] * block[i])
            out[r] += with_s
            out[r + 1] += with_y


@kernel
def _weighted_sum(
    rows: np.ndarray,
    weights: np.ndarray,
    vector: np.ndarray,
    weight: float,
    out: np.ndarray,
    first: int,
    stop: int,
) -> None:
    for start in range(first, stop, _BLOCK):
        block, source = out[start : min(start + _BLOCK, stop)], vector[start:]
        for i in range(block.size):
            block[i] = weight * source[i]
        for r in range(0, len(rows), 2):
            s, y, a, b = rows[r, start:], rows[r + 1, start:], weights[r], weights[r + 1]
            for i in range(block.size):
                block[i] += a * s[i] + b * y[i]
