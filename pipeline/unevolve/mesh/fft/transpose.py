"""The MPI transpose between the two sides of a slab transform."""

import functools
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from unevolve.mesh import memory, traffic


class Rows(NamedTuple):
    """Where a stack of planes lies in a flat real array: row j of plane i is at first[j] + i * stride[j]."""

    first: np.ndarray
    stride: np.ndarray


@functools.cache
def row_type(dtype: np.dtype, length: int) -> MPI.Datatype:
    """Messages are counted in rows, which keeps MPI's 32-bit counts small on any mesh."""
    return (MPI.FLOAT if dtype == np.float32 else MPI.DOUBLE).Create_contiguous(length).Commit()


class Transpose:
    """Turns an [x, y, row] array that is split along x into one that is split along y, and back.

    Both sides live in one buffer, already in the order of the messages, and share the block that stays on
    this rank. So nothing is packed or copied but what leaves the rank.
    """

    def __init__(self, comm: MPI.Intracomm, x_edges: np.ndarray, y_edges: np.ndarray, row: int) -> None:
        self._comm, self._row = comm, row
        nx, ny = np.diff(x_edges), np.diff(y_edges)
        me = comm.rank
        own = nx[me] * ny[me]
        others = np.arange(comm.size) != me
        self._x_counts, self._y_counts = nx[me] * ny * others, nx * ny[me] * others
        self._x_offsets = np.cumsum(self._x_counts) - self._x_counts
        self._y_offsets = np.cumsum(self._y_counts) - self._y_counts
        self._x_start, self._y_start = int(own) * row, int(own + self._x_counts.sum()) * row
        self._size = self._y_start + int(self._y_counts.sum()) * row

        peer = np.repeat(np.arange(comm.size), ny)
        block = np.where(others, self._x_start + self._x_offsets * row, 0)[peer]
        #: This rank's x planes, whose rows run along all y.
        self.x_planes = Rows(block + (np.arange(len(peer)) - y_edges[peer]) * row, ny[peer] * row)
        peer = np.repeat(np.arange(comm.size), nx)
        block = np.where(others, self._y_start + self._y_offsets * row, 0)[peer]
        #: This rank's y planes, whose rows run along all x.
        self.y_planes = Rows(
            block + (np.arange(len(peer)) - x_edges[peer]) * ny[me] * row, np.full(len(peer), row)
        )

    def buffer(self, dtype: np.dtype) -> np.ndarray:
        return memory.empty((self._size,), dtype)

    def exchange(self, buffer: np.ndarray, to_y_planes: bool) -> None:
        if self._comm.size == 1:
            return
        kind = row_type(buffer.dtype, self._row)
        x_side = [buffer[self._x_start : self._y_start], (self._x_counts, self._x_offsets), kind]
        y_side = [buffer[self._y_start :], (self._y_counts, self._y_offsets), kind]
        self._comm.Alltoallv(*((x_side, y_side) if to_y_planes else (y_side, x_side)))
        counts = self._x_counts if to_y_planes else self._y_counts
        traffic.record(counts.sum() * self._row * buffer.itemsize, np.count_nonzero(counts))
