"""pmesh's ParticleMesh, made right for odd meshes, thin domains and ranks that hold nothing."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from pmesh.domain import GridND, Layout
from pmesh.pm import ParticleMesh

from unevolve.mesh.box import Block, Box, along, rank_grid

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

#: The farthest that a window in use reaches, in cells.
_REACH = 1.5


def block_of(start: np.ndarray, shape: np.ndarray) -> Block:
    """The block that PFFT or a pmesh field describes by arrays."""
    (x, y, z), (nx, ny, nz) = map(int, start), map(int, shape)
    return Block((x, y, z), (nx, ny, nz))


class PencilGrid(ParticleMesh):
    """Ranks form a grid, as square as can be, that splits cells along x and y, and modes along y and z."""

    def __init__(self, box: Box, comm: Intracomm, dtype: np.dtype) -> None:
        self.box = box
        self.ranks = rank_grid(comm.size)
        # PFFT still goes through a transpose along a side of one rank, at half the speed.
        sides = self.ranks[:1] if self.ranks[1] == 1 else self.ranks
        super().__init__(box.shape, box.size, comm, np=list(sides), dtype=dtype)
        #: This rank's coordinates on the grid of ranks.
        self.place: tuple[int, int] = (*map(int, self.procmesh.this), 0)[:2]  # type: ignore[assignment]
        self.cells = block_of(self.partition.local_i_start, self.partition.local_i_shape)
        self.modes = block_of(self.partition.local_o_start, self.partition.local_o_shape)
        self.domain = self._occupied_domains()

    def _occupied_domains(self) -> GridND:
        """pmesh gives the first domain to any rank that holds nothing, and leaves others without an owner."""
        edges = [np.unique(axis) for axis in self.partition.i_edges]
        owners = np.zeros([len(axis) - 1 for axis in edges], np.int32)
        for rank, block in enumerate(self.comm.allgather(self.cells)):
            if all(block.shape):
                owners[tuple(map(np.searchsorted, edges, block.start))] = rank
        domains = GridND(edges, comm=self.comm, DomainAssign=owners.ravel())
        domains.DomainDegenerate = np.zeros(self.comm.size, np.int16)  # looked up by rank
        return domains

    def decompose(self, pos: np.ndarray, smoothing: Any = None, transform: Any = None) -> Layout:
        """pmesh misses a domain when a window spans it and wraps round; then all ranks get all particles."""
        if all(len(axis) == 2 or axis[-1] - np.diff(axis).max() >= _REACH for axis in self.domain.edges):
            return super().decompose(pos, smoothing, transform)
        everyone = np.tile(np.arange(len(pos), dtype=np.int32), self.comm.size)
        return Layout(self.comm, len(pos), np.full(self.comm.size, len(pos), np.int32), everyone)

    def create_coords(self, field_type: Any, return_indices: bool = False) -> list[np.ndarray]:
        """pmesh takes the highest wavenumber of an odd side for its alias, which is larger."""
        if return_indices or getattr(field_type, "__name__", "") != "TransposedComplexField":
            return super().create_coords(field_type, return_indices)
        return [
            along(axis, self.box.wavenumbers(axis)[self.modes.indices(axis)].astype(self.dtype))
            for axis in range(3)
        ]
