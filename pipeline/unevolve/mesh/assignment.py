"""Compiled paint and readout, for any engine whose blocks span the z axis."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from unevolve.mesh import memory
from unevolve.mesh.compiled import inlined, kernel
from unevolve.mesh.ghosts import Patch
from unevolve.mesh.lanes import lane, load4, store, total
from unevolve.mesh.protocol import Mesh, Particles


class Window(NamedTuple):
    support: int
    #: A particle at x cells starts its stencil on node floor(x + shift); t is the remainder.
    shift: float
    #: The coefficients of t², t and 1 in the weight of each of four nodes.
    polynomial: tuple[tuple[float, ...], ...]


WINDOWS = {
    "cic": Window(2, 0.0, ((0, 0, 0, 0), (-1, 1, 0, 0), (1, 0, 0, 0))),
    "tsc": Window(3, -0.5, ((0.5, -1, 0.5, 0), (-1, 1, 0, 0), (0.5, 0.5, 0, 0))),
}
_CHUNK = 256
# Neighbours on the lattice touch overlapping cells, and a load stalls behind a store that half covers it.
_INTERLEAVE = 8


class GhostAssignment:
    """Implements `Assignment`."""

    def __init__(self, mesh: Mesh, particles: Particles, window: str) -> None:
        support, shift, polynomial = WINDOWS[window]
        self._paint, self._readout, self._gradient = _kernels(support)
        self._dtype, box = mesh.dtype, mesh.box
        self._shape = tuple(len(origin) for origin in particles.origin)
        self._mass = mesh.dtype.type(box.cells / particles.count)
        displacement = [self._checked(d) for d in particles.displacement]
        origin = [q / cell + shift for q, cell in zip(particles.origin, box.cell_size, strict=True)]
        reach = [
            None
            if mesh.cells.shape[d] == box.shape[d]
            else _reach(origin[d], displacement[d], box.cell_size[d])
            for d in (0, 1)
        ]
        self._patch = patch = Patch(mesh, reach, support)
        # Whole cells are kept apart from their fractions, so that single precision serves on any mesh.
        sites = [
            np.array([q // 1 - first, q % 1], mesh.dtype)
            for q, first in zip(origin, patch.start, strict=True)
        ]
        axes = [[1 / box.cell_size[d], box.shape[d], patch.span[d] - 1] for d in range(3)]
        self._arguments = (
            *displacement,
            *sites,
            np.array(axes, mesh.dtype),
            np.array(polynomial, mesh.dtype),
        )

    def paint(self, mass: np.ndarray | None = None) -> np.ndarray:
        patch = self._patch.zeros()
        self._paint(*self._arguments, patch, self._masses(mass), self._mass)
        return self._patch.fold(patch)

    def readout(self, field: np.ndarray) -> np.ndarray:
        values = memory.empty(self._shape, self._dtype)
        self._readout(*self._arguments, self._patch.unfold(field), values)
        return values

    def readout_gradient(self, field: np.ndarray, mass: np.ndarray | None = None) -> list[np.ndarray]:
        slopes = [memory.empty(self._shape, self._dtype) for _ in range(3)]
        self._gradient(*self._arguments, self._patch.unfold(field), self._masses(mass), *slopes)
        return slopes

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if values.shape != self._shape:
            raise ValueError(f"an array of shape {values.shape} does not match the lattice, {self._shape}")
        return np.ascontiguousarray(values, self._dtype)

    def _masses(self, mass: np.ndarray | None) -> np.ndarray:
        return np.empty((0, 0, 0), self._dtype) if mass is None else self._checked(mass)


def _reach(origin: np.ndarray, displacement: np.ndarray, cell: float) -> tuple[int, int] | None:
    if displacement.size == 0:
        return 0, 0
    low, high = (
        origin.min() + float(displacement.min()) / cell,
        origin.max() + float(displacement.max()) / cell,
    )
    if not abs(low) + abs(high) < 2**22:
        return None
    slack = 1e-6 * (1 + abs(low) + abs(high))  # the kernels round differently
    return math.floor(low - slack), math.floor(high + slack) - math.floor(low - slack) + 1


@inlined
def _locate_axis(
    moved: Any, whole: Any, part: Any, axis: Any, index: np.ndarray, rest: np.ndarray, p: int
) -> None:
    per_length, cells, last = axis
    position = part + moved * per_length
    node = np.floor(position)
    rest[p] = position - node
    node += whole
    node -= cells * np.floor(node / cells)
    node = node if node > 0 else last - last  # also catches NaN: no position may leave the patch
    index[p] = np.int32(node if node < last else last)


@kernel
def _locate(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, qx: np.ndarray, qy: np.ndarray, qz: np.ndarray, axes: np.ndarray,
    i: int, j: int, k: int, index: np.ndarray, rest: np.ndarray,
) -> int:  # fmt: skip
    """The first node and the remainder along each axis, for a chunk of a lattice row. Returns its length."""
    count = min(_CHUNK, x.shape[2] - k)
    for d, moved, sites, site in ((0, x, qx, i), (1, y, qy, j)):
        axis, row, nodes, rests = (axes[d, 0], axes[d, 1], axes[d, 2]), moved[i, j, k:], index[d], rest[d]
        whole, part = sites[0, site], sites[1, site]
        for p in range(count):
            _locate_axis(row[p], whole, part, axis, nodes, rests, p)
    axis, row, nodes, rests = (axes[2, 0], axes[2, 1], axes[2, 2]), z[i, j, k:], index[2], rest[2]
    wholes, parts = qz[0, k:], qz[1, k:]
    for p in range(count):
        _locate_axis(row[p], wholes[p], parts[p], axis, nodes, rests, p)
    return count


@inlined
def _stencil(
    index: np.ndarray, rest: np.ndarray, p: Any, plane: int, row: int, a: Any, b: Any, c: Any
) -> Any:
    """A particle's first cell in the flat patch, and its weights along each axis."""
    tx, ty, tz = rest[0, p], rest[1, p], rest[2, p]
    first = index[0, p] * plane + index[1, p] * row + index[2, p]
    return first, (a * tx + b) * tx + c, (a * ty + b) * ty + c, (a * tz + b) * tz + c


@functools.cache
def _kernels(support: int) -> tuple[Any, Any, Any]:
    """The loops for one width of stencil, which is a constant in them so that they unroll."""

    @kernel
    def paint(
        x: Any, y: Any, z: Any, qx: Any, qy: Any, qz: Any, axes: Any, polynomial: Any,
        patch: np.ndarray, mass: np.ndarray, unit: float,
    ) -> None:  # fmt: skip
        index, rest = np.empty((3, _CHUNK), np.int32), np.empty((3, _CHUNK), x.dtype)
        a, b, c = load4(polynomial, 0), load4(polynomial, 4), load4(polynomial, 8)
        plane, row = patch.shape[1] * patch.shape[2], patch.shape[2]
        for i, j in np.ndindex(x.shape[:2]):
            for k in range(0, x.shape[2], _CHUNK):
                count = _locate(x, y, z, qx, qy, qz, axes, i, j, k, index, rest)
                for phase in range(_INTERLEAVE):
                    for p in range(phase, count, _INTERLEAVE):
                        first, wx, wy, wz = _stencil(index, rest, np.uintp(p), plane, row, a, b, c)
                        wz = wz * (unit * mass[i, j, k + p] if mass.size else unit)
                        for v in range(support):
                            line = wz * lane(wy, v)
                            for u in range(support):
                                cell = first + u * plane + v * row
                                store(patch, cell, load4(patch, cell) + line * lane(wx, u))

    @kernel
    def readout(
        x: Any, y: Any, z: Any, qx: Any, qy: Any, qz: Any, axes: Any, polynomial: Any,
        patch: np.ndarray, values: np.ndarray,
    ) -> None:  # fmt: skip
        index, rest = np.empty((3, _CHUNK), np.int32), np.empty((3, _CHUNK), x.dtype)
        a, b, c = load4(polynomial, 0), load4(polynomial, 4), load4(polynomial, 8)
        plane, row, zero = patch.shape[1] * patch.shape[2], patch.shape[2], a * 0
        for i, j in np.ndindex(x.shape[:2]):
            for k in range(0, x.shape[2], _CHUNK):
                out = values[i, j, k:]
                for p in range(_locate(x, y, z, qx, qy, qz, axes, i, j, k, index, rest)):
                    first, wx, wy, wz = _stencil(index, rest, p, plane, row, a, b, c)
                    value = zero
                    for u in range(support):
                        line = load4(patch, first + u * plane) * lane(wy, 0)
                        for v in range(1, support):
                            line = line + load4(patch, first + u * plane + v * row) * lane(wy, v)
                        value = value + line * lane(wx, u)
                    out[p] = total(value * wz)

    @kernel
    def gradient(
        x: Any, y: Any, z: Any, qx: Any, qy: Any, qz: Any, axes: Any, polynomial: Any,
        patch: np.ndarray, mass: np.ndarray, gx: np.ndarray, gy: np.ndarray, gz: np.ndarray,
    ) -> None:  # fmt: skip
        index, rest = np.empty((3, _CHUNK), np.int32), np.empty((3, _CHUNK), x.dtype)
        a, b, c = load4(polynomial, 0), load4(polynomial, 4), load4(polynomial, 8)
        plane, row, zero, twice = patch.shape[1] * patch.shape[2], patch.shape[2], a * 0, a + a
        per_x, per_y, per_z = axes[0, 0], axes[1, 0], axes[2, 0]
        for i, j in np.ndindex(x.shape[:2]):
            for k in range(0, x.shape[2], _CHUNK):
                out_x, out_y, out_z = gx[i, j, k:], gy[i, j, k:], gz[i, j, k:]
                count = _locate(x, y, z, qx, qy, qz, axes, i, j, k, index, rest)
                for p in range(count):
                    first, wx, wy, wz = _stencil(index, rest, p, plane, row, a, b, c)
                    dx, dy, dz = twice * rest[0, p] + b, twice * rest[1, p] + b, twice * rest[2, p] + b
                    along_x = along_y = value = zero
                    for u in range(support):
                        cells = load4(patch, first + u * plane)
                        line, slope = cells * lane(wy, 0), cells * lane(dy, 0)
                        for v in range(1, support):
                            cells = load4(patch, first + u * plane + v * row)
                            line, slope = line + cells * lane(wy, v), slope + cells * lane(dy, v)
                        along_x, along_y = along_x + line * lane(dx, u), along_y + slope * lane(wx, u)
                        value = value + line * lane(wx, u)
                    out_x[p], out_y[p] = total(along_x * wz) * per_x, total(along_y * wz) * per_y
                    out_z[p] = total(value * dz) * per_z
                if mass.size:
                    weight = mass[i, j, k:]
                    for out in (out_x, out_y, out_z):
                        for p in range(count):
                            out[p] *= weight[p]

    return paint, readout, gradient
