"""The FastPM integrator (Feng, Chu, Seljak & McDonald 2016): the built-in truth solver, and a model.

The adjoint retraces the trajectory backwards instead of storing it, so its memory does not depend on the
number of steps.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from unevolve.forward.dynamics import Epoch, Motion, lattice
from unevolve.forward.gravity.lpt import Flow, flows
from unevolve.mesh import memory
from unevolve.mesh.algebra import add_to, combine, product
from unevolve.mesh.box import Shape
from unevolve.mesh.protocol import Mesh

Vectors = list[np.ndarray]


@dataclass(frozen=True)
class Leapfrog:
    """The coefficients of the steps, which make linear growth exact however few they are.

    Momentum is a² (dx/dt) / H0, and force is (ik/k²) δ.
    """

    #: The 2LPT displacement and momentum at the start.
    start: tuple[Flow, Flow]
    #: Each step's kick, and the drift after it.
    steps: list[tuple[float, float]]
    #: The kick that brings momenta to the output time, and the factor that makes them `Motion.velocity`.
    last_kick: float
    to_velocity: float
    #: On a light cone: for each of its distances, the share of the positions after each drift and of the
    #: momenta after each kick in what is seen. The first rows are for the start.
    shares: tuple[np.ndarray, np.ndarray] | None = None


def leapfrog(epoch: Epoch, start: float, steps: int) -> Leapfrog:
    cosmology = epoch.cosmology
    unit = cosmology.growth(epoch.a)

    def growth(a: Any) -> Any:
        return cosmology.growth(a) / unit

    def momentum(a: Any) -> Any:
        """That of the growing mode."""
        return a**2 * cosmology.expansion(a) * cosmology.growth_rate(a) * growth(a)

    end = epoch.cone.times[0] if epoch.cone else epoch.a
    times = np.linspace(start, end, steps + 1)
    halves = [start, *np.sqrt(times[:-1] * times[1:]), end]
    shares = None
    if epoch.cone:
        # Drifts are linear in the growth, and kicks in the growing mode's momentum.
        seen = epoch.cone.times
        speed = seen**2 * cosmology.expansion(seen) * cosmology.growth_rate(epoch.a)
        of_drifts = _hats(growth(seen), growth(times))
        shares = np.vstack([of_drifts, 0 * seen]), _hats(momentum(seen), momentum(np.array(halves))) / speed
    kicks = [
        (momentum(b) - momentum(a)) / growth(t) for (a, b), t in zip(pairwise(halves), times, strict=True)
    ]
    drifts = [
        (growth(b) - growth(a)) / momentum(t) for (a, b), t in zip(pairwise(times), halves[1:], strict=False)
    ]
    second = cosmology.growth2(start) / unit**2
    second_momentum = start**2 * cosmology.expansion(start) * cosmology.growth_rate2(start) * second
    return Leapfrog(
        start=(Flow(growth(start), second), Flow(momentum(start), second_momentum)),
        steps=list(zip(kicks, drifts, strict=False)),
        last_kick=kicks[-1],
        to_velocity=1 / momentum(epoch.a),
        shares=shares,
    )


def _hats(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The weight of each node in a linear interpolation to `values`."""
    return np.array([np.interp(values, nodes, unit) for unit in np.eye(len(nodes))])


@dataclass(frozen=True)
class ParticleMesh:
    """Implements `Dynamics`. The four-point derivatives and the defaults are those of the fastpm package."""

    steps: int
    #: The scale factor of the 2LPT initial conditions.
    start: float
    force_mesh: Shape
    window: str = "cic"
    #: The power of the cell window by which the force is deconvolved.
    sharpening: float = 0.0
    _meshes: dict[Mesh, Mesh] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __call__(
        self, mesh: Mesh, linear: np.ndarray, epoch: Epoch
    ) -> tuple[Motion, Callable[[Motion], np.ndarray]]:
        plan, axis = leapfrog(epoch, self.start, self.steps), epoch.axis
        (x, p), back = flows(mesh, linear, plan.start, four_point=True)
        steps = plan.steps if axis is None and not epoch.cone else [*plan.steps, (plan.last_kick, 0.0)]

        def cross(step: int, targets: Sequence[Vectors], sources: Sequence[Vectors]) -> None:
            """Add what crosses the light cone in a step: positions, then momenta. It is its own adjoint."""
            for shares, target, source in zip(plan.shares or (), targets, sources, strict=False):
                if epoch.cone and shares[step].any():
                    share = epoch.cone.spread(mesh, shares[step])
                    _advance(target, 1.0, (product(component, share) for component in source))

        seen = [[memory.zeros(mesh.cells.shape, mesh.dtype) for _ in range(3)] for _ in plan.shares or ()]
        cross(0, seen, (x, p))
        for step, (kick, drift) in enumerate(steps, 1):
            self._kick(mesh, x, p, kick)
            _advance(x, drift, p)
            cross(step, seen, (x, p))

        def pullback(bar: Motion) -> np.ndarray:
            # With momenta reversed, the same drifts and kicks lead back to the start.
            position = [combine([(1.0, c)]) for c in x]
            x_bar = [combine([(0.0 if seen else 1.0, c)]) for c in bar.displacement]
            seen_bar = [bar.displacement, *([bar.velocities] if bar.velocities else [])]
            momentum = [combine([(-1.0, p.pop(0))]) for _ in range(3)]
            p_bar = [memory.zeros(mesh.cells.shape, mesh.dtype) for _ in range(3)]
            if axis is not None and bar.velocity is not None:
                add_to(p_bar[axis], plan.to_velocity, bar.velocity)
            for step, (kick, drift) in reversed(list(enumerate(steps, 1))):
                cross(step, (x_bar, p_bar), seen_bar)
                _advance(position, drift, momentum)
                _advance(p_bar, drift, x_bar)
                self._unkick(mesh, position, momentum, kick, x_bar, p_bar)
            del position, momentum
            cross(0, (x_bar, p_bar), seen_bar)
            return back([x_bar, p_bar])

        if seen:
            return Motion(seen[0], None, seen[1]), pullback
        return Motion(x, None if axis is None else combine([(plan.to_velocity, p[axis])])), pullback

    def _kick(self, mesh: Mesh, x: Vectors, p: Vectors, kick: float) -> None:
        grid = self._grid(mesh)
        particles = grid.route(lattice(mesh, x), self.window)
        particles.add_derivatives(grid.potential(particles.paint(), kick, self.sharpening), p)

    def _unkick(
        self, mesh: Mesh, x: Vectors, p: Vectors, kick: float, x_bar: Vectors, p_bar: Vectors
    ) -> None:
        """Kick the reversed momenta `p`, and add the adjoint of the kick to `x_bar`."""
        grid = self._grid(mesh)
        particles = grid.route(lattice(mesh, x), self.window)
        # Poisson's equation is its own adjoint.
        potential, density_bar = (
            grid.potential(source, kick, self.sharpening) for source in particles.paint_with_dipoles(p_bar)
        )
        particles.add_derivatives_and_gradient(potential, p, p_bar, density_bar, x_bar)

    def _grid(self, mesh: Mesh) -> Mesh:
        if mesh not in self._meshes:
            self._meshes[mesh] = mesh.resized(self.force_mesh)
        return self._meshes[mesh]


def _advance(vectors: Vectors, step: float, rates: Iterable[np.ndarray]) -> None:
    for component, rate in zip(vectors, rates, strict=True):
        add_to(component, step, rate)
