"""What every dynamics takes and gives.

Each operator in this package returns its value and a pullback: a function that applies the adjoint of its
derivative at that point. A pullback can be called once, so it may work in the memory that it has kept. A name
that ends in `_bar` is the gradient with respect to the name before it.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.forward.cone import Cone
from unevolve.mesh.box import along
from unevolve.mesh.protocol import Mesh, Particles


@dataclass(frozen=True)
class Epoch:
    cosmology: Cosmology
    #: The scale factor of the output, at which the linear field is given too.
    a: float
    #: The line of sight, where velocities along it are wanted.
    axis: int | None = None
    #: In a survey each particle is given at its own time, and with all its velocity.
    cone: Cone | None = None

    def growth(self) -> np.ndarray:
        """At each of the cone's distances: the growth factor and the growth rate, over those at `a`."""
        return _growth(self)


@lru_cache(maxsize=8)
def _growth(epoch: Epoch) -> np.ndarray:
    assert epoch.cone is not None
    cosmology, times = epoch.cosmology, epoch.cone.times
    return np.array([of(times) / of(epoch.a) for of in (cosmology.growth, cosmology.growth_rate)])


class Motion(NamedTuple):
    """What has become of the particle that started on each node, in Mpc/h."""

    displacement: list[np.ndarray]
    #: v / (a H f) along the line of sight: the shift in redshift space for each unit of growth rate.
    velocity: np.ndarray | None = None
    #: On a light cone, the same along each axis. f is still that at the epoch's `a`.
    velocities: list[np.ndarray] | None = None


class Dynamics(Protocol):
    def __call__(
        self, mesh: Mesh, linear: np.ndarray, epoch: Epoch
    ) -> tuple[Motion, Callable[[Motion], np.ndarray]]:
        """Evolve the linear modes. The pullback takes the gradient by each part of the motion."""


def lattice(mesh: Mesh, displacement: list[np.ndarray]) -> Particles:
    """One particle from each node of the mesh."""
    origin = [mesh.cells.indices(axis) * cell for axis, cell in enumerate(mesh.box.cell_size)]
    return Particles(origin, displacement, mesh.box.cells)


def sublattices(mesh: Mesh) -> Iterator[Particles]:
    """Eight shifted lattices, which together have 2³ evenly spread points in each cell."""
    for signs in itertools.product((-0.25, 0.25), repeat=3):
        offsets = np.multiply(signs, mesh.box.cell_size)
        yield lattice(mesh, [np.full(mesh.cells.shape, offset, mesh.dtype) for offset in offsets])


def as_observed(particles: Particles, corner: np.ndarray) -> list[np.ndarray]:
    """Their coordinates from an observer, who sees node (0, 0, 0) at `corner`."""
    axes = enumerate(zip(particles.origin, particles.displacement, strict=True))
    return [moved + along(axis, start + corner[axis]).astype(moved.dtype) for axis, (start, moved) in axes]
