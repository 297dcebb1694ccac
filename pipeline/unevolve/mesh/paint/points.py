"""Paints a catalogue: points that have no lattice and may start on any rank."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from unevolve.mesh.exchange import scatter_rows
from unevolve.mesh.protocol import Assignment, Mesh, Particles


def paint_points(
    mesh: Mesh, positions: np.ndarray, weights: np.ndarray | None = None, window: str = "cic"
) -> np.ndarray:
    """The summed weight in each cell, from every rank's [n, 3] finite positions in Mpc/h."""
    points = np.empty((len(positions), 4))
    points[:, :3] = positions
    points[:, :3] %= mesh.box.size
    points[:, 3] = 1 if weights is None else weights
    points = _send_home(mesh, points)
    return _routed(mesh, points, window).paint(points[:, 3].astype(mesh.dtype)[None, None])


def read_points(mesh: Mesh, field: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A field at positions that all ranks know, by CIC."""
    positions, values = positions % mesh.box.size, np.zeros(len(positions))
    cells = positions / mesh.box.cell_size - mesh.cells.start
    mine = np.all((cells >= 0) & (cells < mesh.cells.shape), axis=1)
    values[mine] = _routed(mesh, positions[mine], "cic").readout(field).ravel()
    return mesh.comm.allreduce(values)


def read_at_home(mesh: Mesh, field: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every rank's rows, which start with x, y and z, on the ranks that hold them; and the field at each."""
    rows = _send_home(mesh, np.c_[rows[:, :3] % mesh.box.size, rows[:, 3:]])
    return rows, _routed(mesh, rows, "cic").readout(field).ravel()


def read_own_points(mesh: Mesh, fields: Sequence[np.ndarray], positions: np.ndarray) -> np.ndarray:
    """Fields at this rank's [n, 3] positions, wherever those lie, by CIC: a column for each field."""
    comm, count = mesh.comm, len(positions)
    rows = _send_home(mesh, np.c_[positions % mesh.box.size, np.full(count, comm.rank), np.arange(count)])
    routed = _routed(mesh, rows, "cic")
    replies = np.column_stack([rows[:, 4], *(routed.readout(field).ravel() for field in fields)])
    (replies,) = scatter_rows(comm, rows[:, 3].astype(int), replies)
    values = np.empty((count, len(fields)))
    values[replies[:, 0].astype(int)] = replies[:, 1:]
    return values


def _routed(mesh: Mesh, points: np.ndarray, window: str) -> Assignment:
    # Measured from the block's corner, positions lose less to single precision.
    corner = np.multiply(mesh.cells.start, mesh.box.cell_size)
    origin = [corner[:1], corner[1:2], np.full(len(points), corner[2])]
    x, y, z = (column.astype(mesh.dtype)[None, None] for column in (points[:, :3] - corner).T)
    return mesh.route(Particles(origin, [x, y, z], mesh.box.cells), window)


def _send_home(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    comm = mesh.comm
    if comm.size == 1:
        return points
    blocks = {rank: block for rank, block in enumerate(comm.allgather(mesh.cells)) if 0 not in block.shape}
    x_starts, y_starts = (np.unique([block.start[axis] for block in blocks.values()]) for axis in (0, 1))
    owners = np.zeros((len(x_starts), len(y_starts)), np.int32)
    for rank, block in blocks.items():
        owners[np.searchsorted(x_starts, block.start[0]), np.searchsorted(y_starts, block.start[1])] = rank
    cell = points[:, :2] / mesh.box.cell_size[:2]
    home = owners[
        np.searchsorted(x_starts, cell[:, 0], "right") - 1, np.searchsorted(y_starts, cell[:, 1], "right") - 1
    ]

    return scatter_rows(comm, home, points)[0]
