"""Paint and readout with ghost cells, for any engine whose blocks span the z axis."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from unevolve.mesh import memory, threads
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
        self._scatter(self._paint, self._lattice, self._polynomial, patch, self._or_empty(mass), self._mass)
        return self._patch.fold(patch)

    def readout(self, field: np.ndarray) -> np.ndarray:
        values = memory.empty(self._shape, self._dtype)
        self._gather(self._readout, self._lattice, self._patch.unfold(field), values)
        return values

    def readout_gradient(
        self, field: np.ndarray, mass: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> list[np.ndarray]:
        slopes = [memory.empty(self._shape, self._dtype) for _ in range(3)]
        self._slopes(field, slopes, mass, values, add=False)
        return slopes

    def add_gradient(
        self,
        field: np.ndarray,
        slopes: Sequence[np.ndarray],
        mass: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> None:
        self._slopes(field, slopes, mass, values, add=True)

    def add_derivatives(self, field: np.ndarray, values: Sequence[np.ndarray]) -> None:
        (patch, lattice), values = self._wide, self._writable(values)
        potential = patch.unfold(field)
        # With a short stencil or few particles, it is cheaper to take differences only where they are.
        if self._stencil.support == 2 or self._mass > 2:
            self._gather(self._forces.differences, lattice, potential, values)
        else:
            self._gather(self._forces.readout, lattice, self._bundle(potential, potential), values)

    def paint_with_dipoles(self, moments: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        patch, lattice = self._wide
        bundle = memory.zeros(bundle_shape(patch.shape), self._dtype)
        self._scatter(self._forces.paint, lattice, tuple(map(self._checked, moments)), self._mass, bundle)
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
        self._gather(
            self._forces.gradient, lattice, bundle, self._writable(values), moments, self._writable(slopes)
        )

    def _slopes(
        self, field: np.ndarray, slopes: Sequence[np.ndarray], mass: np.ndarray | None,
        values: np.ndarray | None, add: bool
    ) -> None:  # fmt: skip
        outputs = (
            self._writable(slopes),
            self._or_empty(None) if values is None else self._writable([values])[0],
        )
        self._gather(
            self._gradient, self._lattice, self._patch.unfold(field), self._or_empty(mass), *outputs, add
        )

    def _gather(self, sweep: Callable[..., None], lattice: tuple, *rest: Any) -> None:
        """Run a sweep that only reads the mesh."""
        rows, size = self._shape[1], math.prod(self._shape)
        threads.shares(lambda j: sweep((*lattice, j.start, j.stop - j.start), *rest), rows, size)

    def _scatter(self, sweep: Callable[..., None], lattice: tuple, *rest: Any) -> None:
        """Run one that adds to it. Threads take the even strips and then the odd, and so never meet."""
        rows, count = self._shape[1], threads.count_for(math.prod(self._shape))
        if count > 1:
            y, cell = self._origin[1], self._mesh.box.cell_size[1]
            low, high = _extent(np.zeros(1), self._displacement[1])
            apart = high - low + (self._stencil.support + 1) * cell
            # Strips are whole rows, so one may be a row narrower than the mean. NaN leaves one thread.
            count = int(
                np.fmax(np.minimum(np.ptp(y) / (2 * (apart + np.ptp(y) / max(rows - 1, 1))), count), 1)
            )
        if count == 1:
            return sweep((*lattice, 0, rows), *rest)
        edges = [rows * strip // (2 * count) for strip in range(2 * count + 1)]

        def paint(odd: int, thread: int) -> None:
            first, stop = edges[2 * thread + odd :][:2]
            sweep((*lattice, first, stop - first), *rest)

        for odd in (0, 1):
            threads.each(functools.partial(paint, odd), count)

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
    ends = np.array(threads.sweep(lambda part: (part.min(), part.max()), displacement.reshape(-1)), float)
    return np.array([origin.min() + ends.min(), origin.max() + ends.max()])


def _reach(extent: np.ndarray) -> tuple[int, int] | None:
    if extent.size == 0:
        return 0, 0
    low, high = extent
    if not abs(low) + abs(high) < 2**22:
        return None
    slack = 1e-6 * (1 + abs(low) + abs(high))  # the kernels round differently
    return math.floor(low - slack), math.floor(high + slack) - math.floor(low - slack) + 1
