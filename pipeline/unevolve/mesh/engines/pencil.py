"""The pmesh engine: PFFT's pencils, which go on scaling where ranks outnumber the mesh's planes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from unevolve.mesh.box import Box, Shape
from unevolve.mesh.engines.pencil_assignment import PmeshAssignment
from unevolve.mesh.engines.pencil_grid import PencilGrid
from unevolve.mesh.fft.pencil_passes import TunedTransforms
from unevolve.mesh.fft.pencil_pfft import PfftTransforms
from unevolve.mesh.fourier import over_k2
from unevolve.mesh.paint.assignment import GhostAssignment
from unevolve.mesh.protocol import Assignment, Orders, Particles


class PencilMesh:
    """Implements `Mesh`.

    With `kernels = "pmesh"`, PFFT transforms and pmesh routes, paints and reads out. With "tuned", the slab
    engine's kernels do that work on the same blocks.
    """

    def __init__(self, box: Box, comm: MPI.Intracomm, dtype: np.dtype, kernels: str = "tuned") -> None:
        self.box, self.comm, self.dtype, self.kernels = box, comm, np.dtype(dtype), kernels
        self._grid = PencilGrid(box, comm, self.dtype)
        self.cells, self.modes = self._grid.cells, self._grid.modes
        self._transforms = TunedTransforms(self._grid) if kernels == "tuned" else PfftTransforms(self._grid)

    def resized(self, shape: Shape) -> PencilMesh:
        if shape == self.box.shape:
            return self
        return PencilMesh(Box(self.box.size, shape), self.comm, self.dtype, self.kernels)

    def r2c(self, field: np.ndarray) -> np.ndarray:
        return self.r2c_derivatives([field], [(0, 0, 0)])

    def c2r(self, modes: np.ndarray) -> np.ndarray:
        return self.c2r_derivatives(modes, [(0, 0, 0)])[0]

    def c2r_derivatives(
        self, modes: np.ndarray, orders: Sequence[Orders], four_point: bool = False
    ) -> list[np.ndarray]:
        self.modes.require(modes)
        return self._transforms.to_cells(modes, orders, four_point)

    def r2c_derivatives(
        self, fields: Sequence[np.ndarray], orders: Sequence[Orders], four_point: bool = False
    ) -> np.ndarray:
        self.cells.require(*fields)
        return self._transforms.to_modes(fields, orders, four_point)

    def potential(self, field: np.ndarray, factor: float, sharpening: float = 0.0) -> np.ndarray:
        return self.c2r(over_k2(self, [(factor, self.r2c(field))], sharpening))

    def route(self, particles: Particles, window: str) -> Assignment:
        if self.kernels == "tuned":
            return GhostAssignment(self, particles, window)
        return PmeshAssignment(self._grid, particles, window)
