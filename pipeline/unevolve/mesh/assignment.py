"""Paint and readout with ghost cells, for any engine whose blocks span the z axis."""

import math
from collections.abc import Sequence

import numpy as np

from unevolve.mesh import memory
from unevolve.mesh.ghosts import Patch
from unevolve.mesh.protocol import Mesh, Particles
from unevolve.mesh.stencils import DIFFERENCE_REACH, STENCILS, kernels


class GhostAssignment:
    """Implements `Assignment`."""

    def __init__(self, mesh: Mesh, particles: Particles, window: str) -> None:
        self._mesh, self._origin, self._stencil = mesh, particles.origin, STENCILS[window]
        self._paint, self._readout, self._gradient, self._differences = kernels(self._stencil.support)
        self._dtype, box = mesh.dtype, mesh.box
        self._shape = tuple(len(origin) for origin in particles.origin)
        self._mass = mesh.dtype.type(box.cells / particles.count)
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
        self._readout(self._lattice, self._patch.unfold(field), values, False)
        return values

    def readout_gradient(self, field: np.ndarray, mass: np.ndarray | None = None) -> list[np.ndarray]:
        slopes = [memory.empty(self._shape, self._dtype) for _ in range(3)]
        patch = self._patch.unfold(field)
        self._gradient(self._lattice, patch, self._or_empty(mass), tuple(slopes), self._or_empty(None), False)
        return slopes

    def add_readout(
        self,
        field: np.ndarray,
        values: np.ndarray | None = None,
        slopes: Sequence[np.ndarray] = (),
        mass: np.ndarray | None = None,
    ) -> None:
        self._require_writable([values, *slopes])
        patch, values = self._patch.unfold(field), self._or_empty(values)
        if slopes:
            self._gradient(self._lattice, patch, self._or_empty(mass), tuple(slopes), values, True)
        else:
            self._readout(self._lattice, patch, values, True)

    def add_derivatives(self, field: np.ndarray, values: Sequence[np.ndarray]) -> None:
        self._require_writable(values)
        patch, lattice = self._lay_out(DIFFERENCE_REACH)
        self._differences(lattice, patch.unfold(field), tuple(values))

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

    def _require_writable(self, arrays: Sequence[np.ndarray | None]) -> None:
        if any(self._checked(array) is not array for array in arrays if array is not None):
            raise ValueError("a readout can be added only to contiguous arrays of the mesh's precision")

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
