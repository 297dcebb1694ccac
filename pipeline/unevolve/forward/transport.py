"""Carries weighted tracers from their initial positions to the mesh on which they are observed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from unevolve.forward.cone import to_redshift_space
from unevolve.forward.dynamics import Dynamics, Epoch, Motion, lattice
from unevolve.forward.gravity.lpt import LPT
from unevolve.forward.gravity.zeldovich import observed_zeldovich
from unevolve.forward.memo import AFRESH, Memo
from unevolve.mesh import memory
from unevolve.mesh.algebra import combine, product, total
from unevolve.mesh.fourier import cell_window, mu_squared
from unevolve.mesh.protocol import Mesh, Particles

#: Each tracer's w − 1, as modes or as a real field; None for matter.
Weights = Sequence[np.ndarray | None]
#: From the gradient by each density to those by the linear modes and by the weights.
Pullback = Callable[[Sequence[np.ndarray]], tuple[np.ndarray, Weights]]
#: Paints tracer number i in place of the model, or returns None. Takes the mesh of the particles' lattice,
#: the particles and their masses, and gives 1 + δ under the CIC window on the output mesh.
#: In linear theory there are no particles, and the masses are 1 + δ on the nodes.
Painter = Callable[[int, Mesh, Particles | None, np.ndarray | None], np.ndarray | None]
#: For each `model.assignment`: the window, and its power of sinc(kΔ/2) as painted and after the correction.
#: The data have CIC's. A fit for the BAO does as well without the correction, and its four transforms.
ASSIGNMENTS = {"cic": ("cic", 2, 2), "tsc": ("tsc", 3, 2), "raw_tsc": ("tsc", 3, 3)}


class Kinematics(NamedTuple):
    epoch: Epoch
    growth_rate: float


class Transport(Protocol):
    #: The mesh of the linear field, and that of the densities.
    source: Mesh
    mesh: Mesh
    #: Whether matter leaves its initial place.
    moves: bool
    memo: Memo

    def __call__(
        self, linear: np.ndarray, weights: Weights, kinematics: Kinematics, painter: Painter | None = None,
        in_cells: bool = False
    ) -> tuple[list[np.ndarray], Pullback]:  # fmt: skip
        """The modes of each tracer's density. With `in_cells`, what was painted is left as a real field."""

    def correction(self) -> np.ndarray | float:
        """The factor that the densities still need, left for the model to apply with its own."""

    def window(self) -> np.ndarray | float:
        """The response of a corrected density to a faint linear wave, without bias or redshift space."""


class LinearTransport:
    """Linear theory, in which nothing moves: δ = s + (w − 1) + f μ² s."""

    moves, memo = False, AFRESH

    def __init__(self, mesh: Mesh) -> None:
        self.source = self.mesh = mesh
        self._mu2: dict[int, np.ndarray] = {}

    def __call__(
        self, linear: np.ndarray, weights: Weights, kinematics: Kinematics, painter: Painter | None = None,
        in_cells: bool = False
    ) -> tuple[list[np.ndarray], Pullback]:  # fmt: skip
        axis = kinematics.epoch.axis

        def kaiser(modes: np.ndarray) -> np.ndarray:
            if axis is None:
                return modes
            if axis not in self._mu2:
                self._mu2[axis] = mu_squared(self.mesh, axis)
            return combine([(1.0, modes), (kinematics.growth_rate, product(modes, self._mu2[axis]))])

        matter = kaiser(linear)
        densities = [matter if weight is None else total([matter, weight]) for weight in weights]
        for number, density in enumerate(densities if painter else []):
            painted = painter and painter(number, self.mesh, None, _one_plus(self.mesh.c2r(density)))
            if painted is not None:
                densities[number] = self.mesh.r2c(painted)
        return densities, lambda bars: (kaiser(total(bars)), bars)

    def correction(self) -> float:
        return 1.0

    def window(self) -> float:
        return 1.0


class ParticleTransport:
    """Particles start on the nodes of `source`, move, and are painted on `mesh` by one of `ASSIGNMENTS`."""

    moves = True

    def __init__(
        self, source: Mesh, mesh: Mesh, dynamics: Dynamics, assignment: str, memo: Memo = AFRESH
    ) -> None:
        self.memo = memo
        self.source, self.mesh, self._dynamics = source, mesh, dynamics
        self._window, self._painted, self._left = ASSIGNMENTS[assignment]

    def __call__(
        self, linear: np.ndarray, weights: Weights, kinematics: Kinematics, painter: Painter | None = None,
        in_cells: bool = False
    ) -> tuple[list[np.ndarray], Pullback]:  # fmt: skip
        source, mesh = self.source, self.mesh
        positions, back = self._displacement(linear, kinematics)
        particles = lattice(source, positions)
        routed = mesh.route(particles, self._window)
        as_modes = [w is not None and np.iscomplexobj(w) for w in weights]
        masses = [w if w is None else _one_plus(source.c2r(w) if np.iscomplexobj(w) else w) for w in weights]

        def density(number: int, mass: np.ndarray | None) -> np.ndarray:
            painted = painter(number, source, particles, mass) if painter else None
            if painted is None:
                return routed.paint(mass) if in_cells else mesh.r2c(routed.paint(mass))
            return (mesh.r2c(painted) / self.correction()).astype(linear.dtype)

        def pullback(bars: Sequence[np.ndarray]) -> tuple[np.ndarray, Weights]:
            positions_bar: list[np.ndarray] = []
            weights_bar = []
            for bar, mass, spectral in zip(bars, masses, as_modes, strict=True):
                field = mesh.c2r(bar) if np.iscomplexobj(bar) else bar
                mass_bar = None if mass is None else memory.empty_like(mass)
                if positions_bar:
                    routed.add_gradient(field, positions_bar, mass, mass_bar)
                else:
                    positions_bar = routed.readout_gradient(field, mass, mass_bar)
                weights_bar.append(source.r2c(mass_bar) if mass_bar is not None and spectral else mass_bar)
            del field
            return back(positions_bar), weights_bar

        return [density(number, mass) for number, mass in enumerate(masses)], pullback

    def _displacement(
        self, linear: np.ndarray, kinematics: Kinematics
    ) -> tuple[list[np.ndarray], Callable[[list[np.ndarray]], np.ndarray]]:
        """As it is observed."""
        source = self.source
        if self._dynamics == LPT(1):
            return observed_zeldovich(source, linear, *kinematics)
        motion, back = self.memo.operator("motion", lambda: self._dynamics(source, linear, kinematics.epoch))
        positions, back_to_motion = in_redshift_space(source, motion, kinematics)
        return positions, lambda bar: back(back_to_motion(bar))

    def correction(self) -> np.ndarray | float:
        return 1.0 if self._left == self._painted else cell_window(self.mesh, self._left - self._painted)

    def window(self) -> np.ndarray:
        return cell_window(self.mesh, self._left)


def in_redshift_space(
    mesh: Mesh, motion: Motion, kinematics: Kinematics
) -> tuple[list[np.ndarray], Callable[[list[np.ndarray]], Motion]]:
    """The displacement that is observed, ψ + f (v · r̂) r̂, and its pullback."""
    epoch, rate = kinematics
    positions, axis = list(motion.displacement), epoch.axis
    if epoch.cone and motion.velocities and rate:
        moved, unshift = to_redshift_space(epoch.cone, mesh, positions, motion.velocities, rate)

        def pullback(bar: list[np.ndarray]) -> Motion:
            displacement_bar, velocities_bar = unshift(bar)
            return Motion(displacement_bar, None, velocities_bar)

        return moved, pullback
    if axis is not None and motion.velocity is not None:
        positions[axis] = combine([(1.0, positions[axis]), (rate, motion.velocity)])
    return positions, lambda bar: Motion(bar, None if axis is None else combine([(rate, bar[axis])]))


def _one_plus(field: np.ndarray) -> np.ndarray:
    return np.add(field, 1, out=memory.empty_like(field))
