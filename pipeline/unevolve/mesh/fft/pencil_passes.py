"""The tuned FFTW passes on PFFT's pencils. Derivatives share passes and transposes until they differ."""

from collections.abc import Sequence

import numpy as np

from unevolve.mesh import memory
from unevolve.mesh.engines.pencil_grid import PencilGrid
from unevolve.mesh.fft.passes import ColumnPass, RealPass, complex_type
from unevolve.mesh.fft.pencil_transpose import PlaneTranspose, grid_groups
from unevolve.mesh.fft.transpose import Rows, Transpose
from unevolve.mesh.protocol import Orders


class TunedTransforms:
    def __init__(self, grid: PencilGrid) -> None:
        self._grid, self._dtype = grid, grid.dtype
        box, cells, modes = grid.box, grid.cells, grid.modes
        cell_edges, mode_edges = grid.partition.i_edges, grid.partition.o_edges
        along_x, along_y = grid_groups(grid.comm, grid.place)
        row = 2 * modes.shape[2]
        self._xy = Transpose(along_x, cell_edges[0], mode_edges[1], row)
        self._yz = PlaneTranspose(along_y, cells.shape[0], cell_edges[1], mode_edges[2])
        self._mode_rows = Rows(np.arange(box.shape[0]) * modes.shape[1] * row, np.full(box.shape[0], row))
        self._ones = np.ones(max(box.shape), grid.dtype)

        self._x, self._y = (ColumnPass(n, max(modes.shape[2], 1), grid.dtype) for n in box.shape[:2])
        self._tiles = ColumnPass(max(cells.shape[1], 1), box.mode_shape[2], grid.dtype)
        self._z = RealPass(self._tiles, box.shape[2])
        self._x_batches = self._x.batches(modes.shape[1] * (row > 0))
        self._y_batches = self._y.batches(cells.shape[0] * (row > 0))
        self._z_batches = self._tiles.batches(cells.shape[0] * (cells.shape[1] > 0))

    def to_cells(self, modes: np.ndarray, orders: Sequence[Orders], four_point: bool) -> list[np.ndarray]:
        x, y, xy, yz = self._x, self._y, self._xy, self._yz
        numbers = np.ascontiguousarray(modes, complex_type(self._dtype)).reshape(-1).view(self._dtype)
        fields = [memory.empty(self._grid.cells.shape, self._dtype) for _ in orders]
        first, second = xy.buffer(self._dtype), yz.buffer(self._dtype)
        for x_order, branches in _grouped(orders).items():
            factor = self._real_factor(0, x_order, four_point)
            for batch in self._x_batches:
                x.load(numbers, self._mode_rows, *batch, factor)
                x.backward()
                x.unload(first, xy.y_planes, *batch, self._ones)
            self._exchange_xy(first, to_y_planes=False)
            for y_order, leaves in branches.items():
                factor = self._real_factor(1, y_order, four_point)
                for batch in self._y_batches:
                    y.load(first, xy.x_planes, *batch, factor)
                    y.backward()
                    y.unload(second, yz.columns, *batch, self._ones)
                yz.exchange(second, to_rows=True)
                self._finish_rows(second, [(fields[i], orders[i]) for i in leaves], four_point)
        return fields

    def to_modes(
        self, fields: Sequence[np.ndarray], orders: Sequence[Orders], four_point: bool
    ) -> np.ndarray:
        x, y, xy, yz = self._x, self._y, self._xy, self._yz
        modes = memory.empty(self._grid.modes.shape, complex_type(self._dtype))
        numbers = modes.reshape(-1).view(self._dtype)
        first, second = xy.buffer(self._dtype), yz.buffer(self._dtype)
        for later_x, (x_order, branches) in enumerate(_grouped(orders).items()):
            for later_y, (y_order, leaves) in enumerate(branches.items()):
                self._start_rows(second, [(fields[i], orders[i]) for i in leaves], four_point)
                yz.exchange(second, to_rows=False)
                factor = self._real_factor(1, y_order, four_point)
                for batch in self._y_batches:
                    y.load(second, yz.columns, *batch, self._ones)
                    y.forward()
                    y.unload(first, xy.x_planes, *batch, factor, add=later_y > 0)
            self._exchange_xy(first, to_y_planes=True)
            factor = self._real_factor(0, x_order, four_point)
            for batch in self._x_batches:
                x.load(first, xy.y_planes, *batch, self._ones)
                x.forward()
                x.unload(numbers, self._mode_rows, *batch, factor, add=later_x > 0)
        return modes

    def _finish_rows(
        self, buffer: np.ndarray, leaves: list[tuple[np.ndarray, Orders]], four_point: bool
    ) -> None:
        pieces = self._yz.rows(buffer)
        tables = [self._z.coefficients(self._last_factor(order, four_point), False) for _, order in leaves]
        for start, count in self._z_batches:
            for place, piece in pieces:
                self._tiles.after[:count, :, place] = piece[start : start + count]
            for (field, _), table in zip(leaves, tables, strict=True):
                self._z.to_real(table, field[start : start + count])

    def _start_rows(
        self, buffer: np.ndarray, leaves: list[tuple[np.ndarray, Orders]], four_point: bool
    ) -> None:
        pieces, cells = self._yz.rows(buffer), self._grid.box.cells
        factors = (self._last_factor(order, four_point).conj() / cells for _, order in leaves)
        tables = [self._z.coefficients(factor, True) for factor in factors]
        for start, count in self._z_batches:
            for later, ((field, _), table) in enumerate(zip(leaves, tables, strict=True)):
                self._z.to_modes(table, field[start : start + count], add=later > 0)
            for place, piece in pieces:
                piece[start : start + count] = self._tiles.before[:count, :, place]

    def _exchange_xy(self, buffer: np.ndarray, to_y_planes: bool) -> None:
        if self._grid.modes.shape[2]:  # the same for the whole group
            self._xy.exchange(buffer, to_y_planes)

    def _real_factor(self, axis: int, order: int, four_point: bool) -> np.ndarray:
        return np.real(self._grid.box.derivative(axis, order, four_point) * (-1j) ** order).astype(
            self._dtype
        )

    def _last_factor(self, orders: Orders, four_point: bool) -> np.ndarray:
        """The factor along z, with the powers of i that `_real_factor` leaves out."""
        return self._grid.box.derivative(2, orders[2], four_point) * 1j ** sum(orders[:2])


def _grouped(orders: Sequence[Orders]) -> dict[int, dict[int, list[int]]]:
    """The positions in `orders`, by order along x and then along y."""
    groups: dict[int, dict[int, list[int]]] = {}
    for position, order in enumerate(orders):
        groups.setdefault(order[0], {}).setdefault(order[1], []).append(position)
    return groups
