"""The default engine: real fields split along x, modes along y."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from unevolve.mesh import memory, threads
from unevolve.mesh.box import Block, Box, Shape, split
from unevolve.mesh.fft.passes import ColumnPass, RealPass, complex_type
from unevolve.mesh.fft.transpose import Rows, Transpose
from unevolve.mesh.fourier import divide_by_k2, k2_tables
from unevolve.mesh.paint.assignment import GhostAssignment
from unevolve.mesh.protocol import Orders, Particles

#: For each factor along y: the fields' numbers, each with its coefficients along z.
_Branches = list[tuple[np.ndarray, list[tuple[int, np.ndarray]]]]
#: Those for each factor along x.
_Schedule = list[tuple[np.ndarray, _Branches]]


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
        count = threads.count_for(math.prod(self.cells.shape))
        #: Each thread has tiles of its own.
        self._x, self._y = (
            [ColumnPass(n, half, self.dtype, count > 1) for _ in range(count)] for n in (nx, ny)
        )
        self._z = [RealPass(columns, nz) for columns in self._y]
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
        transpose = self._transpose
        self.modes.require(modes)
        numbers = np.ascontiguousarray(modes, complex_type(self.dtype)).reshape(-1).view(self.dtype)
        fields = [memory.empty(self.cells.shape, self.dtype) for _ in orders]
        buffer = transpose.buffer(self.dtype)

        def along_x(factor: np.ndarray, thread: int, start: int, count: int) -> None:
            x = self._x[thread]
            x.load(numbers, self._mode_rows, start, count, factor)
            x.backward()
            x.unload(buffer, transpose.y_planes, start, count, self._ones)

        for x_factor, branches in self._schedule(orders, four_point, forward=False):
            _in_batches(partial(along_x, x_factor), self._x, self.modes.shape[1])
            self._to_cells(buffer, branches, fields)
        return fields

    def r2c_derivatives(
        self, fields: Sequence[np.ndarray], orders: Sequence[Orders], four_point: bool = False
    ) -> np.ndarray:
        transpose = self._transpose
        self.cells.require(*fields)
        modes = memory.empty(self.modes.shape, complex_type(self.dtype))
        numbers = modes.reshape(-1).view(self.dtype)
        buffer = transpose.buffer(self.dtype)

        def along_x(factor: np.ndarray, add: bool, thread: int, start: int, count: int) -> None:
            x = self._x[thread]
            x.load(buffer, transpose.y_planes, start, count, self._ones)
            x.forward()
            x.unload(numbers, self._mode_rows, start, count, factor, add)

        for i, (x_factor, branches) in enumerate(self._schedule(orders, four_point, forward=True)):
            self._from_cells(fields, branches, buffer)
            _in_batches(partial(along_x, x_factor, i > 0), self._x, self.modes.shape[1])
        return modes

    def potential(self, field: np.ndarray, factor: float, sharpening: float = 0.0) -> np.ndarray:
        """The modes never leave the cache, which spares three sweeps and the memory of two meshes."""
        self.cells.require(field)
        rows, buffer = self._transpose.y_planes, self._transpose.buffer(self.dtype)
        (kx, ky, kz), scale, zero = k2_tables(self, sharpening), self.dtype.type(factor), self.dtype.type(0)

        def along_x(thread: int, start: int, count: int) -> None:
            x, planes = self._x[thread], ky[:, start : start + count].copy()
            x.load(buffer, rows, start, count, self._ones)
            x.forward()
            divide_by_k2(scale, x.after, zero, x.after, planes, kx, kz, x.before[:count])
            if start == self.modes.start[1] == 0:
                x.before[0, 0, :2] = 0
            x.backward()
            x.unload(buffer, rows, start, count, self._ones)

        self._from_cells([field], self._schedule([(0, 0, 0)], False, forward=True)[0][1], buffer)
        del field  # its memory serves for the answer, if the caller has let go of it
        _in_batches(along_x, self._x, self.modes.shape[1])
        answer = memory.empty(self.cells.shape, self.dtype)
        self._to_cells(buffer, self._schedule([(0, 0, 0)], False, forward=False)[0][1], [answer])
        return answer

    def route(self, particles: Particles, window: str) -> GhostAssignment:
        return GhostAssignment(self, particles, window)

    def _to_cells(self, buffer: np.ndarray, branches: _Branches, fields: Sequence[np.ndarray]) -> None:
        """After the pass along x: the transpose, and the passes along y and z."""

        def along_y_and_z(thread: int, start: int, count: int) -> None:
            y, z = self._y[thread], self._z[thread]
            for factor, leaves in branches:
                y.load(buffer, self._transpose.x_planes, start, count, factor)
                y.backward()
                for number, coefficients in leaves:
                    z.to_real(coefficients, fields[number][start : start + count])

        self._transpose.exchange(buffer, to_y_planes=False)
        _in_batches(along_y_and_z, self._y, self.cells.shape[0])

    def _from_cells(self, fields: Sequence[np.ndarray], branches: _Branches, buffer: np.ndarray) -> None:
        """The adjoint of `_to_cells`."""

        def along_z_and_y(thread: int, start: int, count: int) -> None:
            y, z = self._y[thread], self._z[thread]
            for j, (factor, leaves) in enumerate(branches):
                for k, (number, coefficients) in enumerate(leaves):
                    z.to_modes(coefficients, fields[number][start : start + count], add=k > 0)
                y.forward()
                y.unload(buffer, self._transpose.x_planes, start, count, factor, add=j > 0)

        _in_batches(along_z_and_y, self._y, self.cells.shape[0])
        self._transpose.exchange(buffer, to_y_planes=True)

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
                    (number, self._z[0].coefficients(factor, forward))
                )
            self._schedules[key] = [
                (real_factor(0, a), [(real_factor(1, b), leaves) for b, leaves in branches.items()])
                for a, branches in tree.items()
            ]
        return self._schedules[key]


def _in_batches(work: Callable[[int, int, int], None], passes: Sequence[ColumnPass], planes: int) -> None:
    """Call work(thread, start, count) for each batch of planes. A thread takes the next one that is left."""
    left = deque(passes[0].batches(planes))

    def take(thread: int) -> None:
        while True:
            try:
                batch = left.popleft()
            except IndexError:
                return
            work(thread, *batch)

    threads.each(take, len(passes))
