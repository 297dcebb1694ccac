"""Transforms by PFFT, through pmesh. Each derivative is a whole transform."""

from collections.abc import Sequence

import numpy as np

from unevolve.mesh import traffic
from unevolve.mesh.box import along
from unevolve.mesh.engines.pencil_grid import PencilGrid
from unevolve.mesh.protocol import Orders


class PfftTransforms:
    def __init__(self, grid: PencilGrid) -> None:
        self._grid = grid
        self._complex = np.result_type(grid.dtype, np.complex64)

    def to_cells(self, modes: np.ndarray, orders: Sequence[Orders], four_point: bool) -> list[np.ndarray]:
        fields = []
        for order in orders:
            derivative = self._grid.create("complex", value=modes)
            for factor in self._factors(order, four_point):
                derivative.value *= factor
            fields.append(derivative.c2r(out=...).value.copy(order="C"))
            self._count()
        return fields

    def to_modes(
        self, fields: Sequence[np.ndarray], orders: Sequence[Orders], four_point: bool
    ) -> np.ndarray:
        total = np.zeros(self._grid.modes.shape, self._complex)
        for field, order in zip(fields, orders, strict=True):
            modes = self._grid.create("real", value=field).r2c(out=...)
            for factor in self._factors(order, four_point):
                modes.value *= factor.conj()
            total += modes.value
            self._count()
        return total

    def _factors(self, orders: Orders, four_point: bool) -> list[np.ndarray]:
        box, block = self._grid.box, self._grid.modes
        return [
            along(axis, box.derivative(axis, order, four_point)[block.indices(axis)].astype(self._complex))
            for axis, order in enumerate(orders)
            if order
        ]

    def _count(self) -> None:
        """An estimate, as PFFT does not say: a transpose keeps one share of a block and sends the rest."""
        size = np.prod(self._grid.modes.shape) * self._complex.itemsize
        for side in self._grid.ranks:
            traffic.record(int(size * (side - 1) // side), side - 1)
