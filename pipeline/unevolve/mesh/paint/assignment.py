"""Paint and readout with ghost cells, for any engine whose blocks span the z axis."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from unevolve.mesh import memory
from unevolve.mesh.paint.force_sweeps import REACH, bundle_shape, force_sweeps, pack, unpack
from unevolve.mesh.paint.ghosts import Patch
from unevolve.mesh.paint.stencils import STENCILS
from unevolve.mesh.paint.sweeps import sweeps
from unevolve.mesh.protocol import Mesh, Particles


class GhostAssignment:
    """Implements `Assignment`."""

    def __init__(self, mesh: Mesh, particles: Particles, window: str) -> None:
        self._mesh, self._origin, self._stencil = mesh, particles.origin, STENCILS[window]
        self._paint, self._readout, self._gradient = sweeps(self._stencil.support)
        self._forces = force_sweeps(self._stencil.support)
        self._dtype, box = mesh.dtype, mesh.box
        self._shape = tuple(len(origin) for origin in particles.origin)
        self._mass = mesh.dtype.type(box.cells / particles.count)
        self._scales = tuple(mesh.dtype.type(1 / (12 * cell)) for cell in box.cell_size)
        self._polynomial = np.array(self._stencil.polynomial, mesh.dtype)
        self._displacement = [self._checked(d) for d in particles.displacement]
        #: Along x and y, the least and greatest position in cells; None where this rank has the whole axis.
        self._extent = [
            None
            if mesh.cells.shape[d] == box.shape[d]
            else _extent(particles.origin[d], self._displacement[d]) / box.cell_size[d]
            for d in (0, 1)
        ]
        self._patch, self._lattice = self._lay_out(0)

    def paint(self, mass: np.ndarray | None = None) -> np.ndarray:
        patch = self._patch.zeros()
        self._paint(self._lattice, self._polynomial, patch, self._or_empty(mass), self._mass)
        return self._patch.fold(patch)

    def readout(self, field: np.ndarray) -> np.ndarray:
        values = memory.empty(self._shape, self._dtype)
        self._readout(self._lattice, self._patch.unfold(field), values)
        return values

    def readout_gradient(self, field: np.ndarray, mass: np.ndarray | None = None) -> list[np.ndarray]:
        slopes = [memory.empty(self._shape, self._dtype) for _ in range(3)]
        self._gradient(self._lattice, self._patch.unfold(field), self._or_empty(mass), tuple(slopes), False)
        return slopes

    def add_gradient(
        self, field: np.ndarray, slopes: Sequence[np.ndarray], mass: np.ndarray | None = None
    ) -> None:
        patch = self._patch.unfold(field)
        self._gradient(self._lattice, patch, self._or_empty(mass), self._writable(slopes), True)

    def add_derivatives(self, field: np.ndarray, values: Sequence[np.ndarray]) -> None:
        (patch, lattice), values = self._wide, self._writable(values)
        potential = patch.unfold(field)
        # With a short stencil or few particles, it is cheaper to take differences only where they are.
        if self._stencil.support == 2 or self._mass > 2:
            self._forces.differences(lattice, potential, values)
        else:
            self._forces.readout(lattice, self._bundle(potential, potential), values)

    def paint_with_dipoles(self, moments: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        patch, lattice = self._wide
        bundle = memory.zeros(bundle_shape(patch.shape), self._dtype)
        self._forces.paint(lattice, tuple(map(self._checked, moments)), self._mass, bundle)
        density, dipoles = patch.zeros(), patch.zeros()
        unpack(bundle, self._scales, density, dipoles)
        return patch.fold(density), patch.fold(dipoles)

    def add_derivatives_and_gradient(
        self,
        field: np.ndarray,
        values: Sequence[np.ndarray],
        moments: Sequence[np.ndarray],
        scalar: np.ndarray,
        slopes: Sequence[np.ndarray],
    ) -> None:
        (patch, lattice), moments = self._wide, tuple(map(self._checked, moments))
        bundle = self._bundle(patch.unfold(scalar), patch.unfold(field))
        self._forces.gradient(lattice, bundle, self._writable(values), moments, self._writable(slopes))

    def _bundle(self, scalar: np.ndarray, potential: np.ndarray) -> np.ndarray:
        bundle = memory.empty(bundle_shape(scalar.shape), self._dtype)
        pack(scalar, potential, self._scales, bundle)
        return bundle

    @functools.cached_property
    def _wide(self) -> tuple[Patch, tuple]:
        return self._lay_out(REACH)

    def _lay_out(self, wider: int) -> tuple[Patch, tuple]:
        """The patch for stencils with `wider` more nodes on each side, and how the kernels index it."""
        box, real, shift = self._mesh.box, self._dtype.type, self._stencil.shift - wider
        reach = [None if extent is None else _reach(extent + shift) for extent in self._extent]
        patch = Patch(self._mesh, reach, self._stencil.support + 2 * wider)
        origin = [q / cell + shift for q, cell in zip(self._origin, box.cell_size, strict=True)]
        # Whole cells are kept apart from their fractions, so that single precision serves on any mesh.
        sites = [
            np.array([q // 1 - first, q % 1], real) for q, first in zip(origin, patch.start, strict=True)
        ]
        axes = tuple(
            (real(1 / cell), real(side), real(1 / side), real(span - 1))
            for cell, side, span in zip(box.cell_size, box.shape, patch.span, strict=True)
        )
        return patch, (*self._displacement, *sites, axes)

    def _writable(self, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        if any(self._checked(array) is not array for array in arrays):
            raise ValueError("a readout can be added only to contiguous arrays of the mesh's precision")
        return tuple(arrays)

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if values.shape != self._shape:
            raise ValueError(f"an array of shape {values.shape} does not match the lattice, {self._shape}")
        return np.require(values, self._dtype, ["C", "W", "A"])

    def _or_empty(self, values: np.ndarray | None) -> np.ndarray:
        return np.empty((0, 0, 0), self._dtype) if values is None else self._checked(values)


def _extent(origin: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    if displacement.size == 0:
        return np.empty(0)
    return np.array([origin.min() + float(displacement.min()), origin.max() + float(displacement.max())])


def _reach(extent: np.ndarray) -> tuple[int, int] | None:
    if extent.size == 0:
        return 0, 0
    low, high = extent
    if not abs(low) + abs(high) < 2**22:
        return None
    slack = 1e-6 * (1 + abs(low) + abs(high))  # the kernels round differently
    return math.floor(low - slack), math.floor(high + slack) - math.floor(low - slack) + 1
