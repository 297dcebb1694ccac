"""Moves a distributed array from one set of blocks to another, such as from slabs to pencils."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

from unevolve.mesh import traffic
from unevolve.mesh.box import Block

_TAG = 7201


def move_block(values: np.ndarray, source: Block, target: Block, comm: MPI.Intracomm) -> np.ndarray:
    """A copy of this rank's `target` block of an array, of which each rank holds its `source` block."""
    values = np.ascontiguousarray(values)
    moved = np.empty(target.shape, values.dtype)
    sources, targets = zip(*comm.allgather((source, target)), strict=True)
    incoming, outgoing = list(_overlaps(target, sources, values)), list(_overlaps(source, targets, values))
    requests = [comm.Irecv([moved, 1, part], peer, _TAG) for peer, part in incoming]
    requests += [comm.Isend([values, 1, part], peer, _TAG) for peer, part in outgoing]
    MPI.Request.Waitall(requests)
    sent = [part.size for peer, part in outgoing if peer != comm.rank]
    traffic.record(sum(sent), len(sent))
    for _, part in incoming + outgoing:
        part.Free()
    return moved


def _overlaps(mine: Block, others: Sequence[Block], like: np.ndarray) -> Iterator[tuple[int, MPI.Datatype]]:
    """Each rank whose block meets `mine`, with the datatype that picks the shared part out of `mine`."""
    starts, shapes = np.array([(block.start, block.shape) for block in others]).swapaxes(0, 1)
    low = np.maximum(starts, mine.start)
    sides = np.minimum(starts + shapes, np.add(mine.start, mine.shape)) - low
    element = from_numpy_dtype(like.dtype)
    for peer in np.flatnonzero((sides > 0).all(axis=1)):
        corner = low[peer] - mine.start
        yield int(peer), element.Create_subarray(mine.shape, sides[peer].tolist(), corner.tolist()).Commit()
    element.Free()
