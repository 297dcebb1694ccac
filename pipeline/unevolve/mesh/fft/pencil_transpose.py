"""The second transpose of a pencil transform, and the groups of ranks that both transposes run in."""

import itertools

import numpy as np
from mpi4py import MPI

from unevolve.mesh import memory, traffic
from unevolve.mesh.fft.transpose import Rows, row_type


def _free(_comm: MPI.Comm, _key: int, groups: tuple[MPI.Comm, ...]) -> None:
    for group in groups:
        group.Free()


_GROUPS = MPI.Comm.Create_keyval(delete_fn=_free)


def grid_groups(comm: MPI.Intracomm, place: tuple[int, int]) -> tuple[MPI.Intracomm, MPI.Intracomm]:
    """The ranks in line with this one along each side of the grid.

    Communicators are scarce, so all meshes on `comm` share one pair, which is freed with it.
    """
    if comm.Get_attr(_GROUPS) is None:
        comm.Set_attr(_GROUPS, (comm.Split(place[1], place[0]), comm.Split(place[0], place[1])))
    return comm.Get_attr(_GROUPS)  # type: ignore[return-value]


class PlaneTranspose:
    """Turns `planes` complex [y, z] planes that are split along z into ones split along y, and back.

    One buffer holds the block that stays on this rank, then the messages of each side.
    """

    def __init__(self, comm: MPI.Intracomm, planes: int, y_edges: np.ndarray, z_edges: np.ndarray) -> None:
        self._comm, self._planes, me = comm, planes, comm.rank
        ny, nz = np.diff(y_edges), np.diff(z_edges)
        self._ny, self._z_edges = ny[me], z_edges
        # Counted in units of one complex number from each plane.
        self._unit = unit = 2 * planes
        others = np.arange(comm.size) != me
        self._counts = np.array([ny * nz[me] * others, ny[me] * nz * others])
        self._offsets = np.cumsum(self._counts, axis=1) - self._counts
        self._bounds = np.cumsum([ny[me] * nz[me], *self._counts.sum(axis=1)]) * unit
        self._starts = np.where(others, self._bounds[:2, None] + self._offsets * unit, 0)

        peer, row = np.repeat(np.arange(comm.size), ny), 2 * nz[me]
        #: The planes with all of y, and this rank's part of z.
        self.columns = Rows(
            self._starts[0, peer] + (np.arange(len(peer)) - y_edges[peer]) * row, ny[peer] * row
        )

    def buffer(self, dtype: np.dtype) -> np.ndarray:
        return memory.empty((int(self._bounds[2]),), dtype)

    def rows(self, buffer: np.ndarray) -> list[tuple[slice, np.ndarray]]:
        """The planes with all of z, in pieces: each one's place along a row of real numbers, and its view."""
        pieces = []
        for start, (low, high) in zip(self._starts[1], itertools.pairwise(2 * self._z_edges), strict=True):
            shape = self._planes, self._ny, high - low
            pieces.append((slice(low, high), buffer[start : start + np.prod(shape)].reshape(shape)))
        return pieces

    def exchange(self, buffer: np.ndarray, to_rows: bool) -> None:
        if self._comm.size == 1 or self._planes == 0:
            return
        kind = row_type(buffer.dtype, self._unit)
        sides = [
            [
                buffer[self._bounds[side] : self._bounds[side + 1]],
                (self._counts[side], self._offsets[side]),
                kind,
            ]
            for side in (0, 1)
        ]
        source = 0 if to_rows else 1
        self._comm.Alltoallv(sides[source], sides[1 - source])
        sent = self._counts[source]
        traffic.record(sent.sum() * self._unit * buffer.itemsize, int(np.count_nonzero(sent)))
