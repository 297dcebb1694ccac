"""Friends-of-friends groups of particles that are spread over ranks.

Each rank takes a slab along x, and copies of the particles just above it. It links its own with a sweep over
thin columns. Pieces of one group on several ranks then agree on a name: the least id among its members.
"""

from typing import NamedTuple

import numpy as np

from unevolve.mesh.compiled import inlined, kernel
from unevolve.mesh.exchange import least_ids, passed, scatter_rows
from unevolve.parallel import Intracomm


class Groups(NamedTuple):
    """This rank's share of the groups, which may lie anywhere in the box."""

    name: np.ndarray
    members: np.ndarray
    #: The mean of each column of the particles' rows.
    mean: np.ndarray


def friends_of_friends(
    comm: Intracomm, rows: np.ndarray, ids: np.ndarray, size: tuple[float, ...], length: float, least: int
) -> Groups:
    """The groups of `least` or more members, in a periodic box. Collective.

    `rows` starts with x, y and z, which are wrapped in place; further columns are averaged too. `ids` are
    distinct. Particles within `length` of each other are friends.
    """
    for axis, side in enumerate(size):
        _wrap(rows[:, axis], side)
    slabs = max(1, min(comm.size, int(size[0] / length)))
    width = size[0] / slabs
    rows, ids = scatter_rows(comm, np.minimum(rows[:, 0] / width, slabs - 1).astype(np.int16), rows, ids)
    start = comm.rank * width
    own, lent = len(ids), np.flatnonzero(rows[:, 0] <= start + length)
    copies = passed(comm, rows[lent], (comm.rank - 1) % slabs)
    copies[:, 0] += size[0] * (comm.rank == slabs - 1)
    root = _roots(np.concatenate([rows[:, :3], copies[:, :3]]), start, width, size, length)
    names = least_ids(comm, root, ids, lent, slabs)

    members = np.bincount(root[:own], minlength=len(root))
    wanted = members >= least
    wanted[root[lent]] = wanted[root[own:]] = True
    inside = np.flatnonzero(wanted[root[:own]])
    roots, pieces = _merged(root[inside], np.ones(len(inside), np.int64), rows[inside].astype(float), size)
    home = names[roots] % comm.size
    name, counts, means = scatter_rows(comm, home, names[roots], *pieces)
    name, (counts, means) = _merged(name, counts, means, size)
    return Groups(name[counts >= least], counts[counts >= least], means[counts >= least])


def _merged(
    labels: np.ndarray, counts: np.ndarray, rows: np.ndarray, size: tuple[float, ...]
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Each distinct label, with its total count and the mean of its rows across the box's faces."""
    distinct, first, place = np.unique(labels, return_index=True, return_inverse=True)
    totals, means = np.bincount(place, counts, len(distinct)), rows[first]
    for column in range(rows.shape[1]):
        offset = rows[:, column] - means[place, column]
        if column < 3:
            offset -= size[column] * np.round(offset / size[column])
        means[:, column] += np.bincount(place, counts * offset, len(distinct)) / totals
    means[:, :3] %= size
    return distinct, (totals.astype(np.int64), means)


def _roots(
    points: np.ndarray, start: float, width: float, size: tuple[float, ...], length: float
) -> np.ndarray:
    """For each point, the index of one that stands for its group. Periodic in y and z only."""
    nx, ny = int(width / length) + 3, max(1, int(size[1] / length))
    x = np.clip((points[:, 0].astype(float) - start) / length, 0, nx - 1).astype(np.int64)
    column = x * ny + np.minimum(points[:, 1].astype(float) * (ny / size[1]), ny - 1).astype(np.int64)
    order = np.argsort(column + points[:, 2] / np.float64(2 * size[2]))
    edges = np.concatenate([[0], np.cumsum(np.bincount(column, minlength=(nx + 1) * ny))])
    del x, column
    parent = np.arange(len(points))
    _link(points[order], edges, nx, ny, size[1], size[2], length, parent)
    root = np.empty_like(parent)
    root[order] = order[parent]
    return root


@kernel
def _wrap(values: np.ndarray, side: float) -> None:
    for i in range(len(values)):
        values[i] -= side * np.floor(values[i] / side)
        if values[i] >= side:  # rounded up
            values[i] = 0


@inlined
def _find(parent: np.ndarray, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def _link(
    points: np.ndarray, edges: np.ndarray, nx: int, ny: int, side_y: float, side_z: float, length: float,
    parent: np.ndarray
) -> None:  # fmt: skip
    """Points are sorted by column, and by z within each."""
    for x, y in np.ndindex(nx, ny):
        first, last = edges[x * ny + y], edges[x * ny + y + 1]
        for dx, dy in ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1)):
            other = (x + dx) * ny + (y + dy) % ny
            begin, end = edges[other], edges[other + 1]
            if first == last or begin == end:
                continue
            for image in (0.0, side_z, -side_z):
                if points[last - 1, 2] + image + length < 0 or points[first, 2] + image - length > side_z:
                    continue
                low = begin
                for i in range(first, last):
                    z = points[i, 2] + image
                    while low < end and points[low, 2] < z - length:
                        low += 1
                    for j in range(low, end):
                        along = points[j, 2] - z
                        if along > length:
                            break
                        across = abs(np.float64(points[j, 1]) - points[i, 1])
                        square = min(across, side_y - across) ** 2 + along**2
                        if square + (np.float64(points[j, 0]) - points[i, 0]) ** 2 <= length**2:
                            a, b = _find(parent, i), _find(parent, j)
                            parent[max(a, b)] = min(a, b)
    for i in range(len(parent)):
        parent[i] = parent[parent[i]]  # a parent comes first, and so has its root already
