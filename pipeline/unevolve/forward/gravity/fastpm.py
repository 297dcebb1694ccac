"""The fastpm package as a truth solver. It has no adjoint."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from fastpm import Solver, leapfrog
from nbodykit.cosmology import Cosmology as ClassCosmology

from unevolve.forward.dynamics import Epoch, Motion, lattice
from unevolve.mesh.box import Box, Shape
from unevolve.mesh.engines.pencil_grid import PencilGrid
from unevolve.mesh.engines.pencil_move import move_block
from unevolve.mesh.protocol import Mesh


class _MatterAndLambda(ClassCosmology):
    """fastpm insists on nbodykit's class but reads only Ω_m, so there is no need to run CLASS."""

    Om0 = 1.0

    def __init__(self, omega_m: float) -> None:
        self.__dict__["Om0"] = omega_m


@dataclass(frozen=True)
class FastPMDynamics:
    """Implements `Dynamics`, forward only, on a mesh of either engine."""

    steps: int
    #: The scale factor of the 2LPT initial conditions.
    start: float
    force_mesh: Shape
    _solvers: dict[Mesh, Solver] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __call__(
        self, mesh: Mesh, linear: np.ndarray, epoch: Epoch
    ) -> tuple[Motion, Callable[[Motion], np.ndarray]]:
        solver = self._solver(mesh, epoch)
        modes = solver.pm.create("complex", value=move_block(linear, mesh.modes, solver.pm.modes, mesh.comm))
        # fastpm routes particles afresh for every force, so they can stay on our lattice.
        sites = np.meshgrid(*lattice(mesh, []).origin, indexing="ij", copy=False)
        state = solver.lpt(modes, np.stack(sites, axis=-1, dtype=mesh.dtype).reshape(-1, 3), self.start)
        del modes
        actions = list(leapfrog(np.linspace(self.start, epoch.a, self.steps + 1)))
        # The last force and kick change only the velocities.
        solver.nbody(state, actions[:-2] if epoch.axis is None else actions)

        def component(vectors: np.ndarray, axis: int) -> np.ndarray:
            return vectors[:, axis].copy().reshape(mesh.cells.shape)

        velocity = None
        if epoch.axis is not None:
            cosmology, a = epoch.cosmology, epoch.a
            velocity = component(state.P, epoch.axis)
            velocity /= a**2 * cosmology.expansion(a) * cosmology.growth_rate(a)
        return Motion([component(state.S, axis) for axis in range(3)], velocity), _no_pullback

    def _solver(self, mesh: Mesh, epoch: Epoch) -> Solver:
        cosmology = _MatterAndLambda(epoch.cosmology.omega_m)
        if mesh not in self._solvers:
            solver = self._solvers[mesh] = Solver(PencilGrid(mesh.box, mesh.comm, mesh.dtype), cosmology)
            # The solver's own force mesh can only be a whole multiple of the lattice.
            solver.fpm = PencilGrid(Box(mesh.box.size, self.force_mesh), mesh.comm, mesh.dtype)
        solver = self._solvers[mesh]
        solver.cosmology, solver.a_linear = cosmology, epoch.a
        return solver


def _no_pullback(_: Motion) -> np.ndarray:
    raise TypeError('the fastpm package cannot be differentiated: use model.dynamics = "pm" for a gradient')
