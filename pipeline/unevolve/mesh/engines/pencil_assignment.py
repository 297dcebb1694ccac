"""Paint and readout by pmesh itself, which sends each particle to every rank that its window touches."""

from collections.abc import Sequence

import numpy as np
from pmesh.pm import RealField

from unevolve.mesh import traffic
from unevolve.mesh.box import along
from unevolve.mesh.engines.pencil_grid import PencilGrid
from unevolve.mesh.fft.pencil_pfft import PfftTransforms
from unevolve.mesh.protocol import GRADIENT, Particles


class PmeshAssignment:
    def __init__(self, grid: PencilGrid, particles: Particles, window: str) -> None:
        self._grid, self._window = grid, window
        self._shape = particles.displacement[0].shape
        self._unit_mass = grid.box.cells / particles.count
        positions = np.empty((*self._shape, 3))
        for axis in range(3):
            positions[..., axis] = along(axis, particles.origin[axis]) + particles.displacement[axis]
        positions = positions.reshape(-1, 3)
        self._layout = grid.decompose(positions, smoothing=window)
        self._positions = self._send(positions)

    def paint(self, mass: np.ndarray | None = None) -> np.ndarray:
        masses = 1.0 if mass is None else self._send(mass.ravel())
        density = self._grid.paint(self._positions, mass=masses, resampler=self._window)
        return np.multiply(density.value, self._unit_mass, order="C")

    def readout(self, field: np.ndarray) -> np.ndarray:
        return self._read(self._grid.create("real", value=field), None)

    def readout_gradient(
        self, field: np.ndarray, mass: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> list[np.ndarray]:
        real = self._grid.create("real", value=field)
        slopes = [self._read(real, axis) for axis in range(3)]
        if values is not None:
            values[...] = self._read(real, None)
        if mass is not None:
            for slope in slopes:
                slope *= mass
        return slopes

    def add_gradient(
        self,
        field: np.ndarray,
        slopes: Sequence[np.ndarray],
        mass: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> None:
        for total, slope in zip(slopes, self.readout_gradient(field, mass, values), strict=True):
            total += slope

    def add_derivatives(self, field: np.ndarray, values: Sequence[np.ndarray]) -> None:
        for total, derivative in zip(values, self._derivatives(field), strict=True):
            total += self.readout(derivative)

    def paint_with_dipoles(self, moments: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        transforms = PfftTransforms(self._grid)
        modes = transforms.to_modes([self.paint(moment) for moment in moments], GRADIENT, True)
        return self.paint(), transforms.to_cells(modes, [(0, 0, 0)], False)[0]

    def add_derivatives_and_gradient(
        self,
        field: np.ndarray,
        values: Sequence[np.ndarray],
        moments: Sequence[np.ndarray],
        scalar: np.ndarray,
        slopes: Sequence[np.ndarray],
    ) -> None:
        for total, derivative, moment in zip(values, self._derivatives(field), moments, strict=True):
            total += self.readout(derivative)
            self.add_gradient(derivative, slopes, moment)
        self.add_gradient(scalar, slopes)

    def _derivatives(self, field: np.ndarray) -> list[np.ndarray]:
        transforms = PfftTransforms(self._grid)
        return transforms.to_cells(transforms.to_modes([field], [(0, 0, 0)], False), GRADIENT, True)

    def _read(self, real: RealField, gradient: int | None) -> np.ndarray:
        shares = real.readout(self._positions, resampler=self._window, gradient=gradient)
        self._count(self._layout.recvcounts, shares.itemsize)
        return self._layout.gather(shares).astype(self._grid.dtype, copy=False).reshape(self._shape)

    def _send(self, values: np.ndarray) -> np.ndarray:
        self._count(self._layout.sendcounts, values.itemsize * int(np.prod(values.shape[1:])))
        return self._layout.exchange(values, pack=False)

    def _count(self, particles_to: np.ndarray, bytes_each: int) -> None:
        others = np.delete(particles_to, self._grid.comm.rank)
        traffic.record(int(others.sum(dtype=np.int64)) * bytes_each, int(np.count_nonzero(others)))
