"""A map of ∫ W(χ) δ dχ along the line of sight, as in weak lensing."""

from collections.abc import Callable

import numpy as np

from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.forward.observables.base import Observable
from unevolve.io.tables.text import read_columns
from unevolve.mesh.box import along
from unevolve.mesh.protocol import Mesh
from unevolve.parallel import on_root


class Projection(Observable):
    flat = True

    def __init__(self, mesh: Mesh, config: Config, tracer: DataSection) -> None:
        self.mesh, axis = mesh, config.model.axis
        nodes = np.arange(mesh.box.shape[axis]) * mesh.box.cell_size[axis]
        # The integral is the box's depth times the mean of W δ, which is the k = 0 plane of its modes.
        kernel = mesh.box.size[axis] * on_root(mesh.comm, lambda: _read_kernel(tracer, nodes))
        self._kernel = along(axis, kernel[mesh.cells.slices[axis]]).astype(mesh.dtype)
        self._plane = along(axis, mesh.modes.indices(axis) == 0)
        self._gain = along(axis, np.abs(np.fft.fft(kernel, norm="forward"))[mesh.modes.slices[axis]])

    def __call__(self, density: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        return self._weighted(density) * self._plane, lambda bar: self._weighted(bar * self._plane)

    def gain(self) -> np.ndarray:
        return self._gain

    def _weighted(self, modes: np.ndarray) -> np.ndarray:
        field = self.mesh.c2r(modes)
        field *= self._kernel
        return self.mesh.r2c(field)


def _read_kernel(tracer: DataSection, nodes: np.ndarray) -> np.ndarray:
    """W at the nodes, from a table of distance into the box (Mpc/h) and W (h/Mpc); zero beyond the table."""
    if tracer.kernel is None:
        raise InputError(f"a projection needs {tracer.section}.kernel: a table of distance and weight")
    table = read_columns(tracer.kernel)
    if table.shape[1] < 2 or len(table) < 2 or not np.isfinite(table[:, :2]).all():
        raise InputError(
            f"{tracer.kernel} must have two or more rows of two numbers: distance (Mpc/h) and weight"
        )
    distance, weight = table[np.argsort(table[:, 0]), :2].T
    if (np.diff(distance) == 0).any():
        raise InputError(f"{tracer.kernel} gives one distance twice: keep one row for each")
    kernel = np.interp(nodes, distance, weight, left=0, right=0)
    if not kernel.any():
        raise InputError(
            f"{tracer.kernel} is zero all through the box: "
            f"give distances from its near face, 0 to {nodes[-1]:g} Mpc/h"
        )
    return kernel
