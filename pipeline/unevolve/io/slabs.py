"""Moves a distributed array between the ranks' blocks and whole x planes, which are contiguous on disk."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from unevolve.mesh.box import Block, Shape, split

if TYPE_CHECKING:
    from mpi4py.MPI import Datatype, Intracomm


def slab_of(shape: Shape, comm: Intracomm) -> Block:
    """The x planes that this rank reads or writes."""
    first, last = map(int, split(shape[0], comm.size)[comm.rank : comm.rank + 2])
    return Block((first, 0, 0), (last - first, shape[1], shape[2]))


def redistribute(local: np.ndarray, held: Block, wanted: Block, comm: Intracomm) -> np.ndarray:
    """The block `wanted` of an array of which each rank has `held`. Collective; may return `local` itself."""
    from mpi4py import MPI

    local = np.ascontiguousarray(local)
    layout = comm.allgather((held, wanted))
    if all(have == want for have, want in layout):
        return local
    result = np.empty(wanted.shape, local.dtype)
    item = MPI.BYTE.Create_contiguous(local.itemsize)
    sent = [_overlap(item, held, want) for _, want in layout]
    received = [_overlap(item, wanted, have) for have, _ in layout]

    def message(array: np.ndarray, parts: list[Datatype | None]) -> list:
        counts = [int(part is not None) for part in parts]
        return [array.reshape(-1).view(np.uint8), counts, [0] * comm.size, [p or MPI.BYTE for p in parts]]

    comm.Alltoallw(message(local, sent), message(result, received))
    for datatype in filter(None, [item, *sent, *received]):
        datatype.Free()
    return result


def _overlap(item: Datatype, own: Block, other: Block) -> Datatype | None:
    """The part of an array of the block `own` that lies in `other`."""
    low = np.maximum(own.start, other.start)
    high = np.minimum(np.add(own.start, own.shape), np.add(other.start, other.shape))
    if (high <= low).any():
        return None
    return item.Create_subarray(own.shape, (high - low).tolist(), (low - own.start).tolist()).Commit()
