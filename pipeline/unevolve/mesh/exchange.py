"""Moves rows of tables between ranks. With one rank it needs no MPI."""

import math
from typing import Any

import numpy as np

from unevolve.mesh import traffic


def scatter_rows(comm: Any, home: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to rank `home[i]`. Rows arrive in the order of their senders."""
    if comm.size == 1:
        return list(arrays)
    from unevolve.mesh.fft.transpose import row_type

    sent, order = np.bincount(home, minlength=comm.size), np.argsort(home, kind="stable")
    received, arrived = np.empty_like(sent), []
    comm.Alltoall(sent, received)
    leaving = np.delete(sent, comm.rank)
    for rows in arrays:
        width = math.prod(rows.shape[1:]) * rows.itemsize
        arrived.append(np.empty((received.sum(), *rows.shape[1:]), rows.dtype))
        kind = row_type(np.dtype(np.float32), width // 4)  # only the bytes matter
        comm.Alltoallv([rows[order], sent, kind], [arrived[-1], received, kind])
        traffic.record(leaving.sum() * width, np.count_nonzero(leaving))
    return arrived


def passed(comm: Any, rows: np.ndarray, to: int) -> np.ndarray:
    """What this rank gets, when each sends all its `rows` to one other."""
    return scatter_rows(comm, np.full(len(rows), to), rows)[0]


def least_ids(comm: Any, root: np.ndarray, ids: np.ndarray, lent: np.ndarray, slabs: int) -> np.ndarray:
    """Names groups that may span ranks, each of which holds one of a ring of `slabs`.

    Args:
        root: The piece of a group that each point is in: first this rank's own, then the copies that it has
            from the rank above.
        ids: Of its own points.
        lent: Those of them that the rank below has copies of.

    Returns:
        For each piece, the least id in its whole group.
    """
    below, above = (comm.rank - 1) % slabs, (comm.rank + 1) % slabs
    names = np.full(len(root), np.iinfo(np.int64).max)
    np.minimum.at(names, root[: len(ids)], ids)
    ends, changed = (root[lent], root[len(ids) :]), True
    while changed:
        before = [names[end] for end in ends]
        np.minimum.at(names, ends[1], passed(comm, before[0], below))
        np.minimum.at(names, ends[0], passed(comm, names[ends[1]], above))
        same = all(np.array_equal(old, names[end]) for old, end in zip(before, ends, strict=True))
        changed = bool(comm.allreduce(not same))
    return names
