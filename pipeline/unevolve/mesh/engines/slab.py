"""The default engine: real fields split along x, modes along y."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from unevolve.mesh import memory
from unevolve.mesh.box import Block, Box, Shape, split
from unevolve.mesh.fft.passes import ColumnPass, RealPass, complex_type
from unevolve.mesh.fft.transpose import Rows, Transpose
from unevolve.mesh.paint.assignment import GhostAssignment
from unevolve.mesh.protocol import Orders, Particles

#: For each factor along x: for each factor along y: the fields' numbers, each with its coefficients along z.
_Schedule = list[tuple[np.ndarray, list[tuple[np.ndarray, list[tuple[int, np.ndarray]]]]]]


class SlabMesh:
    """Implements `Mesh`. Derivatives with the same factor along x share that pass and its transpose."""

    def __init__(self, box: Box, comm: MPI.Intracomm, dtype: np.dtype) -> None:
        self.box, self.comm, self.dtype = box, comm, np.dtype(dtype)
        nx, ny, nz = box.shape
        half, me = box.mode_shape[2], comm.rank
        x_edges, y_edges = split(nx, comm.size), split(ny, comm.size)
        self.cells = Block((int(x_edges[me]), 0, 0), (int(np.diff(x_edges)[me]), ny, nz))
        self.modes = Block((0, int(y_edges[me]), 0), (nx, int(np.diff(y_edges)[me]), half))
        self._transpose = Transpose(comm, x_edges, y_edges, 2 * half)
        self._mode_rows = Rows(np.arange(nx) * self.modes.shape[1] * 2 * half, np.full(nx, 2 * half))
        self._x, self._y = ColumnPass(nx, half, self.dtype), ColumnPass(ny, half, self.dtype)
        self._z = RealPass(self._y, nz)
        self._ones = np.ones(nx, self.dtype)
        self._schedules: dict[tuple, _Schedule] = {}

    def resized(self, shape: Shape) -> SlabMesh:
        return self if shape == self.box.shape else SlabMesh(Box(self.box.size, shape), self.comm, self.dtype)

    def r2c(self, field: np.ndarray) -> np.ndarray:
        return self.r2c_derivatives([field], [(0, 0, 0)])

    def c2r(self, modes: np.ndarray) -> np.ndarray:
        return self.c2r_derivatives(modes, [(0, 0, 0)])[0]

    def c2r_derivatives(
        self, modes: np.ndarray, orders: Sequence[Orders], four_point: bool = False
    ) -> list[np.ndarray]:
        x, y, transpose = self._x, self._y, self._transpose
        self.modes.require(modes)
        numbers = np.ascontiguousarray(modes, complex_type(self.dtype)).reshape(-1).view(self.dtype)
        fields = [memory.empty(self.cells.shape, self.dtype) for _ in orders]
        buffer = transpose.buffer(self.dtype)
        for x_factor, branches in self._schedule(orders, four_point, forward=False):
            for start, count in x.batches(self.modes.shape[1]):
                x.load(numbers, self._mode_rows, start, count, x_factor)
                x.backward()
                x.unload(buffer, transpose.y_planes, start, count, self._ones)
            transpose.exchange(buffer, to_y_planes=False)
            for start, count in y.batches(self.cells.shape[0]):
                for y_factor, leaves in branches:
                    y.load(buffer, transpose.x_planes, start, count, y_factor)
                    y.backward()
                    for number, coefficients in leaves:
                        self._z.to_real(coefficients, fields[number][start : start + count])
        return fields

    def r2c_derivatives(
        self, fields: Sequence[np.ndarray], orders: Sequence[Orders], four_point: bool = False
    ) -> np.ndarray:
        x, y, transpose = self._x, self._y, self._transpose
        self.cells.require(*fields)
        modes = memory.empty(self.modes.shape, complex_type(self.dtype))
        numbers = modes.reshape(-1).view(self.dtype)
        buffer = transpose.buffer(self.dtype)
        for i, (x_factor, branches) in enumerate(self._schedule(orders, four_point, forward=True)):
            for start, count in y.batches(self.cells.shape[0]):
                for j, (y_factor, leaves) in enumerate(branches):
                    for k, (number, coefficients) in enumerate(leaves):
                        self._z.to_modes(coefficients, fields[number][start : start + count], add=k > 0)
                    y.forward()
                    y.unload(buffer, transpose.x_planes, start, count, y_factor, add=j > 0)
            transpose.exchange(buffer, to_y_planes=True)
            for start, count in x.batches(self.modes.shape[1]):
                x.load(buffer, transpose.y_planes, start, count, self._ones)
                x.forward()
                x.unload(numbers, self._mode_rows, start, count, x_factor, add=i > 0)
        return modes

    def route(self, particles: Particles, window: str) -> GhostAssignment:
        return GhostAssignment(self, particles, window)

    def _schedule(self, orders: Sequence[Orders], four_point: bool, forward: bool) -> _Schedule:
        key = (tuple(orders), four_point, forward)
        if key not in self._schedules:

            def real_factor(axis: int, order: int) -> np.ndarray:
                return (self.box.derivative(axis, order, four_point) / 1j**order).real.astype(self.dtype)

            tree: dict[int, dict[int, list[tuple[int, np.ndarray]]]] = {}
            for number, (a, b, c) in enumerate(orders):
                # The z pass takes all powers of i, so that the other two multiply by real numbers.
                factor = 1j ** (a + b) * self.box.derivative(2, c, four_point)
                factor = factor.conj() / self.box.cells if forward else factor
                tree.setdefault(a, {}).setdefault(b, []).append(
                    (number, self._z.coefficients(factor, forward))
                )
            self._schedules[key] = [
                (real_factor(0, a), [(real_factor(1, b), leaves) for b, leaves in branches.items()])
                for a, branches in tree.items()
            ]
        return self._schedules[key]
