"""Gauss-Newton: each step solves the linearised problem roughly, by linear conjugate gradients."""

from unevolve.mesh import memory
from unevolve.mesh.algebra import add_to, combine
from unevolve.solve.linesearch import line_search
from unevolve.solve.optimizer import Optimizer

#: The inner solve ends when its residual has shrunk by this factor, or after this many products.
_FORCING, _PRODUCTS = 0.3, 20


class GaussNewton(Optimizer):
    def step(self) -> bool:
        objective, start = self.objective, self.current
        hessian = objective.gauss_newton(start.point)
        solution = memory.zeros(start.point.shape, start.point.dtype)
        residual = combine([(-1.0, start.gradient)])
        direction = combine([(1.0, self.precondition(residual))])
        first = square = objective.dot(residual, direction)
        for _ in range(_PRODUCTS):
            if not square > _FORCING**2 * first:
                break
            bent = hessian(direction)
            length = square / objective.dot(direction, bent)
            add_to(solution, length, direction)
            add_to(residual, -length, bent)
            conditioned = self.precondition(residual)
            square, before = objective.dot(residual, conditioned), square
            combine([(square / before, direction), (1.0, conditioned)], out=direction)
        del hessian
        step = line_search(objective, start, solution, objective.dot(solution, start.gradient))
        if step is not None:
            self.current = step.end
        return step is not None
