"""A rank's private patch of the mesh, reaching as far as its particles do.

Particles never move between ranks. Each rank paints on its patch, and the parts of it that others own are
sent to them; for a readout they come the other way. A patch may overlap any number of ranks.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from unevolve.errors import UnevolveError
from unevolve.mesh import memory, threads, traffic
from unevolve.mesh.fft.transpose import row_type
from unevolve.mesh.protocol import Mesh

_Slices = tuple[slice, ...]
_TAG = 7101


class Patch:
    def __init__(self, mesh: Mesh, reach: Sequence[tuple[int, int] | None], support: int) -> None:
        """`reach` has, for x and y, the first and the number of cells where stencils start; None for all."""
        self._mesh, self._margin = mesh, support - 1
        sides = mesh.box.shape
        reach = [
            r if r is None or r[1] + self._margin < n else None for r, n in zip(reach, sides, strict=False)
        ]
        self._wraps = [axis for axis, r in enumerate([*reach, None]) if r is None]
        #: For each axis, the unwrapped index of the first cell, and the number of cells where stencils start.
        self.start, self.span = zip(
            *(r or (0, n) for r, n in zip([*reach, None], sides, strict=True)), strict=True
        )
        # Kernels touch four cells of a row at once, which is up to two more than a stencil has.
        self.shape = (self.span[0] + self._margin, self.span[1] + self._margin, sides[2] + self._margin + 2)
        if math.prod(self.shape) >= 2**32:
            raise UnevolveError("one rank's part of the mesh exceeds 2³² cells: use more ranks")

        held = [sides[d] if d in self._wraps else self.shape[d] * (self.span[d] > 0) for d in (0, 1)]
        mine = np.array([self.start[:2], held, mesh.cells.start[:2], mesh.cells.shape[:2]], np.int64)
        mine[3] *= 0 not in mesh.cells.shape
        table = np.empty((mesh.comm.size, 4, 2), np.int64)
        mesh.comm.Allgather(mine, table)
        self._abroad = [(peer, patch) for peer, patch, _ in self._overlaps(mine[None, :2], table[:, 2:])]
        self._hosted = [(peer, cells) for peer, _, cells in self._overlaps(table[:, :2], mine[None, 2:])]

    def zeros(self) -> np.ndarray:
        return memory.zeros(self.shape, self._mesh.dtype)

    def fold(self, patch: np.ndarray) -> np.ndarray:
        """The sum of all ranks' patches on this rank's block. Overwrites `patch`."""
        for inside, outside in self._seams():
            patch[inside] += patch[outside]
        field = memory.empty(self._mesh.cells.shape, patch.dtype)
        pieces = sorted(self._exchange(patch, self._abroad, field, self._hosted), key=lambda p: -p[1].size)
        if pieces and pieces[0][1].size == field.size:
            threads.assign(field, pieces.pop(0)[1])
        else:
            field.fill(0)
        for cells, piece in pieces:
            field[cells] += piece
        return field

    def unfold(self, field: np.ndarray) -> np.ndarray:
        """The field on this rank's patch: the adjoint of `fold`."""
        patch = memory.empty(self.shape, self._mesh.dtype)
        for cells, piece in self._exchange(
            field.astype(patch.dtype, copy=False), self._hosted, patch, self._abroad
        ):
            threads.assign(patch[cells], piece)
        patch[:, :, self._mesh.box.shape[2] + self._margin :] = 0
        for inside, outside in self._seams():
            patch[outside] = patch[inside]
        return patch

    def _seams(self) -> Iterator[tuple[_Slices, _Slices]]:
        """Cells of the box, and their periodic images in the margin. A tiny box has several."""
        for axis in self._wraps:
            n, before = self._mesh.box.shape[axis], (slice(None),) * axis
            for image in range(n, n + self._margin, n):
                depth = min(n, n + self._margin - image)
                yield (*before, slice(depth)), (*before, slice(image, image + depth))

    def _overlaps(self, patches: np.ndarray, blocks: np.ndarray) -> Iterator[tuple[int, _Slices, _Slices]]:
        """Each rectangle that a patch and a block share: the peer, and its place in each of the two."""
        patches, blocks = np.broadcast_arrays(patches, blocks)
        sides = np.array(self._mesh.box.shape[:2])
        row = slice(self._mesh.box.shape[2])
        for image in itertools.product((0, 1), repeat=2):
            start = patches[:, 0] % sides - image * sides
            low, high = np.maximum(start, blocks[:, 0]), np.minimum(start + patches[:, 1], blocks.sum(axis=1))
            for peer in np.flatnonzero((low < high).all(axis=1)):
                places = [
                    map(slice, low[peer] - at, high[peer] - at) for at in (start[peer], blocks[peer, 0])
                ]
                yield int(peer), (*places[0], row), (*places[1], row)

    def _exchange(
        self,
        source: np.ndarray,
        sends: list[tuple[int, _Slices]],
        target: np.ndarray,
        receipts: list[tuple[int, _Slices]],
    ) -> list[tuple[_Slices, np.ndarray]]:
        """Send pieces of `source`. Returns the pieces for `target`, each with its place."""
        comm = self._mesh.comm
        kind = row_type(source.dtype, self._mesh.box.shape[2])
        own = (source[cells] for peer, cells in sends if peer == comm.rank)
        pieces, requests = [], []
        for peer, cells in receipts:
            piece = next(own) if peer == comm.rank else memory.empty_like(target[cells])
            pieces.append((cells, piece))
            if peer != comm.rank:
                requests.append(comm.Irecv([piece, kind], peer, _TAG))
        outgoing = [
            (peer, memory.empty_like(source[cells]), cells) for peer, cells in sends if peer != comm.rank
        ]
        for peer, piece, cells in outgoing:
            piece[...] = source[cells]
            requests.append(comm.Isend([piece, kind], peer, _TAG))
            traffic.record(piece.nbytes, 1)
        MPI.Request.Waitall(requests)
        return pieces
