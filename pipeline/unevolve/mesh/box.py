"""The geometry of a periodic box, and of the part of its mesh that one rank holds."""

import math
from dataclasses import dataclass

import numpy as np

Shape = tuple[int, int, int]


@dataclass(frozen=True)
class Box:
    """A periodic box of `size` Mpc/h, with node i of each axis at i times the cell size."""

    size: tuple[float, float, float]
    shape: Shape

    @property
    def volume(self) -> float:
        return math.prod(self.size)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_size(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.size, self.shape, strict=True))

    @property
    def mode_shape(self) -> Shape:
        """The stored modes: the last axis keeps k ≥ 0 only."""
        return self.shape[0], self.shape[1], self.shape[2] // 2 + 1

    @property
    def k_range(self) -> tuple[float, float]:
        """The least and the greatest |k| > 0 on the mesh, in h/Mpc."""
        corner = math.hypot(*(np.abs(self.wavenumbers(axis)).max() for axis in range(3)))
        return 2 * math.pi / max(self.size), corner

    @property
    def nyquist(self) -> float:
        """That of the coarsest axis, in h/Mpc."""
        return math.pi / max(self.cell_size)

    def harmonics(self, axis: int) -> np.ndarray:
        """The signed whole number of waves across the box, for each stored index of an axis."""
        n = self.shape[axis]
        index = np.arange(self.mode_shape[axis])
        return np.where(2 * index > n, index - n, index)

    def wavenumbers(self, axis: int) -> np.ndarray:
        return self.harmonics(axis) * (2 * math.pi / self.size[axis])

    def derivative(self, axis: int, order: int, four_point: bool = False) -> np.ndarray:
        """The Fourier factor of a derivative along an axis: spectral, or repeated four-point differences."""
        k = self.wavenumbers(axis)
        if four_point:
            cell = self.cell_size[axis]
            k = (8 * np.sin(k * cell) - np.sin(2 * k * cell)) / (6 * cell)
        # An odd factor has no real value on the Nyquist plane.
        undefined = (order % 2 == 1) & (2 * self.harmonics(axis) == self.shape[axis])
        return np.where(undefined, 0, 1j**order * k**order)


@dataclass(frozen=True)
class Block:
    """A rank's part of a global C-ordered [x, y, z] array. Any side may be zero."""

    start: Shape
    shape: Shape

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(first, first + n) for first, n in zip(self.start, self.shape, strict=True))

    def indices(self, axis: int) -> np.ndarray:
        return self.start[axis] + np.arange(self.shape[axis])

    def require(self, *arrays: np.ndarray) -> None:
        """Kernels do not check bounds."""
        for array in arrays:
            if array.shape != self.shape:
                raise ValueError(f"an array of shape {array.shape} is not this rank's block, {self.shape}")


def along(axis: int, values: np.ndarray) -> np.ndarray:
    """A one-dimensional array, shaped to broadcast along one axis of a mesh."""
    return values.reshape([-1 if other == axis else 1 for other in range(3)])


def split(length: int, parts: int) -> np.ndarray:
    """The `parts + 1` edges that share out `length` items as evenly as can be."""
    return np.array([-(-length * part // parts) for part in range(parts + 1)])


def refined(shape: Shape, factor: float) -> Shape:
    x, y, z = (round(side * factor) for side in shape)
    return x, y, z


def rank_grid(ranks: int) -> tuple[int, int]:
    """As square as can be. The longer side is along x, where derivatives share more of their transposes."""
    across = max(side for side in range(1, math.isqrt(ranks) + 1) if ranks % side == 0)
    return ranks // across, across
