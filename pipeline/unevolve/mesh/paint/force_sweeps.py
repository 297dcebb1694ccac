"""The compiled loops of particle-mesh forces, and of their adjoint.

Forces are four-point derivatives, so their stencils start `REACH` nodes early in a patch. A bundle is such a
patch without that rim, and with a scalar and a vector on each node: one sweep then does the work of four.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from unevolve.mesh.compiled import inlined, kernel
from unevolve.mesh.lanes import at, join, load4, load8, load12, prefetch, quarters, store, thirds, weave
from unevolve.mesh.paint.stencils import (
    CHUNK,
    DX,
    DY,
    INTERLEAVE,
    MASS,
    RESULTS,
    SUMS,
    TZ,
    WEIGHTS,
    WX,
    WY,
    axis_weights,
    buffers,
    emit,
    locate,
    node_slopes,
    node_weights,
    row_weights,
    sum_z,
    take,
)

#: How many nodes a four-point derivative reads on either side.
REACH = 2
_AHEAD = 16


class ForceSweeps(NamedTuple):
    differences: Any
    paint: Any
    readout: Any
    gradient: Any


def bundle_shape(patch_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Rows are padded to whole vectors, with a spare node since sweeps load three at once."""
    nx, ny, nz = (n - 2 * REACH for n in patch_shape)
    return nx, ny, -(-(nz - 1) // 8) * 8, 4


@inlined
def _difference(patch: np.ndarray, cell: int, step: int) -> Any:
    near = load4(patch, cell + step) - load4(patch, cell - step)
    return near * 8 - (load4(patch, cell + 2 * step) - load4(patch, cell - 2 * step))


@inlined
def _differences(patch: np.ndarray, cell: int, step: int) -> Any:
    near = load8(patch, cell + step) - load8(patch, cell - step)
    return near * 8 - (load8(patch, cell + 2 * step) - load8(patch, cell - 2 * step))


@inlined
def _add(patch: np.ndarray, cell: int, value: Any) -> None:
    store(patch, cell, load8(patch, cell) + value)


@inlined
def _spread(patch: np.ndarray, cell: int, step: int, value: Any) -> None:
    """The adjoint of `_differences`."""
    _add(patch, cell + step, value * 8)
    _add(patch, cell - step, value * -8)
    _add(patch, cell + 2 * step, value * -1)
    _add(patch, cell - 2 * step, value)


@kernel
def pack(scalar: np.ndarray, potential: np.ndarray, scales: Any, bundle: np.ndarray) -> None:
    """Fill a bundle with one patch and the derivatives of another."""
    plane, row = scalar.shape[1] * scalar.shape[2], scalar.shape[2]
    nx, ny, nz, _ = bundle.shape
    for i, j in np.ndindex((nx, ny)):
        for k in range(0, nz, 8):
            cell = (i + REACH) * plane + (j + REACH) * row + k + REACH
            nodes = weave(
                load8(scalar, cell),
                _differences(potential, cell, plane) * scales[0],
                _differences(potential, cell, row) * scales[1],
                _differences(potential, cell, 1) * scales[2],
            )
            store(bundle, 4 * ((i * ny + j) * nz + k), nodes)


@kernel
def unpack(bundle: np.ndarray, scales: Any, scalar: np.ndarray, potential: np.ndarray) -> None:
    """The adjoint of `pack`, added to both patches."""
    plane, row = scalar.shape[1] * scalar.shape[2], scalar.shape[2]
    nx, ny, nz, _ = bundle.shape
    line = np.zeros(nz + 24, bundle.dtype)
    for i, j in np.ndindex((nx, ny)):
        start = (i + REACH) * plane + (j + REACH) * row
        for k in range(0, nz, 8):
            value, x, y, z = quarters(bundle, 4 * ((i * ny + j) * nz + k))
            _add(scalar, start + k + REACH, value)
            _spread(potential, start + k + REACH, plane, x * scales[0])
            _spread(potential, start + k + REACH, row, y * scales[1])
            store(line, k + 2 * REACH, z)
        # Spread along z, each store would half cover the next load.
        for k in range(0, nz + 2 * REACH, 8):
            _add(potential, start + k, _differences(line, k + REACH, -1) * scales[2])


@inlined
def _take_moments(moments: Any, start: int, count: int, scratch: np.ndarray) -> None:
    for axis in range(3):
        take(moments[axis], start, count, scratch, MASS + (1 + axis) * CHUNK)


@inlined
def _moments(scratch: np.ndarray, p: int) -> Any:
    """One, and the three moments, of eight particles."""
    first = MASS + p
    one, x = load8(scratch, first), load8(scratch, first + CHUNK)
    return one, x, load8(scratch, first + 2 * CHUNK), load8(scratch, first + 3 * CHUNK)


@inlined
def _sum_nodes(support: int, nodes: Any, weights: Any) -> Any:
    low, middle, high = thirds(nodes)
    value = low * weights[0] + middle * weights[1]
    return value if support == 2 else value + high * weights[2]


@inlined
def _emit_vector(scratch: np.ndarray, count: int, values: Any, start: int) -> None:
    for p in range(0, count, 8):
        parts = quarters(scratch, SUMS + 4 * p)
        for axis in range(3):
            store(scratch, RESULTS + axis * CHUNK + p, parts[1 + axis])
    for axis in range(3):
        emit(scratch, axis, count, values[axis], start, np.True_)


@inlined
def _fetch(bundle: np.ndarray, first: np.ndarray, p: int, plane: int, row: int) -> None:
    """Ask for the nodes that a particle's neighbour in the next row of the lattice is likely to add."""
    for u in range(3):
        prefetch(bundle, 4 * np.intp(at(first, p)) + u * plane + 3 * row + 4)


@functools.cache
def force_sweeps(support: int) -> ForceSweeps:
    """The loops for one width of stencil, which is a constant so that they unroll."""

    @kernel
    def differences(lattice: Any, patch: np.ndarray, values: Any) -> None:
        """Add the readout of four-point derivatives."""
        first, scratch = buffers(patch)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], values[0].shape
        inset = REACH * (plane + row + 1)
        for i, row_number in np.ndindex((shape[0], lattice[8])):
            j = lattice[7] + row_number
            for k in range(0, shape[2], CHUNK):
                count = locate(lattice, patch, i, j, k, first, scratch)
                row_weights(support, scratch, count)
                for p in range(count):
                    # On a fine force mesh these rows are seldom in cache.
                    later = np.intp(at(first, min(p + _AHEAD, count - 1))) + inset
                    for u in range(-REACH, support + REACH):
                        for v in range(support):
                            prefetch(patch, later + u * plane + v * row)
                    corner, weight = np.intp(at(first, p)) + inset, at(scratch, WEIGHTS + p)
                    along_x = _difference(patch, corner, plane) * weight
                    along_y = _difference(patch, corner, row) * weight
                    along_z = _difference(patch, corner, 1) * weight
                    for u in range(support):
                        for v in range(u == 0, support):
                            cell = corner + u * plane + v * row
                            weight = at(scratch, WEIGHTS + (3 * u + v) * CHUNK + p)
                            along_x = along_x + _difference(patch, cell, plane) * weight
                            along_y = along_y + _difference(patch, cell, row) * weight
                            along_z = along_z + _difference(patch, cell, 1) * weight
                    store(scratch, SUMS + 4 * p, along_x)
                    store(scratch, SUMS + 4 * (CHUNK + p), along_y)
                    store(scratch, SUMS + 4 * (2 * CHUNK + p), along_z)
                for axis in range(3):
                    scale = lattice[6][axis][0] / 12
                    for p in range(0, count, 8):
                        wz = node_weights(support, load8(scratch, TZ + p))
                        store(scratch, RESULTS + p, scale * sum_z(support, scratch, axis, p, wz))
                    emit(scratch, 0, count, values[axis], (i * shape[1] + j) * shape[2] + k, np.True_)

    @kernel
    def paint(lattice: Any, moments: Any, unit: float, bundle: np.ndarray) -> None:
        """Add a unit mass and three moments for each particle."""
        first, scratch = buffers(bundle)
        plane, row, shape = 4 * bundle.shape[1] * bundle.shape[2], 4 * bundle.shape[2], moments[0].shape
        for i, row_number in np.ndindex((shape[0], lattice[8])):
            j = lattice[7] + row_number
            for k in range(0, shape[2], CHUNK):
                count = locate(lattice, bundle, i, j, k, first, scratch)
                row_weights(support, scratch, count)
                _take_moments(moments, (i * shape[1] + j) * shape[2] + k, count, scratch)
                for p in range(0, count, 8):
                    one, x, y, z = _moments(scratch, p)
                    store(scratch, SUMS + 4 * p, weave(one, x, y, z) * unit)
                for phase in range(INTERLEAVE):
                    for p in range(phase, count, INTERLEAVE):
                        _fetch(bundle, first, p, plane, row)
                        corner, load = 4 * np.intp(at(first, p)), load4(scratch, SUMS + 4 * p)
                        wz = node_weights(support, at(scratch, TZ + p))
                        pair, third = join(load * wz[0], load * wz[1]), load * wz[2]
                        for u in range(support):
                            for v in range(support):
                                cell = corner + u * plane + v * row
                                weight = at(scratch, WEIGHTS + (3 * u + v) * CHUNK + p)
                                _add(bundle, cell, pair * weight)
                                if support == 3:
                                    store(bundle, cell + 8, load4(bundle, cell + 8) + third * weight)

    @kernel
    def readout(lattice: Any, bundle: np.ndarray, values: Any) -> None:
        """Add the readout of the vector."""
        first, scratch = buffers(bundle)
        plane, row, shape = 4 * bundle.shape[1] * bundle.shape[2], 4 * bundle.shape[2], values[0].shape
        for i, row_number in np.ndindex((shape[0], lattice[8])):
            j = lattice[7] + row_number
            for k in range(0, shape[2], CHUNK):
                count = locate(lattice, bundle, i, j, k, first, scratch)
                row_weights(support, scratch, count)
                for p in range(count):
                    _fetch(bundle, first, p, plane, row)
                    corner = 4 * np.intp(at(first, p))
                    value = load12(bundle, corner) * at(scratch, WEIGHTS + p)
                    for u in range(support):
                        for v in range(u == 0, support):
                            weight = at(scratch, WEIGHTS + (3 * u + v) * CHUNK + p)
                            value = value + load12(bundle, corner + u * plane + v * row) * weight
                    wz = node_weights(support, at(scratch, TZ + p))
                    store(scratch, SUMS + 4 * p, _sum_nodes(support, value, wz))
                _emit_vector(scratch, count, values, (i * shape[1] + j) * shape[2] + k)

    @kernel
    def gradient(lattice: Any, bundle: np.ndarray, values: Any, moments: Any, slopes: Any) -> None:
        """The same; and add to `slopes` the gradient of the readout of scalar + moments · vector."""
        first, scratch = buffers(bundle)
        plane, row, shape = 4 * bundle.shape[1] * bundle.shape[2], 4 * bundle.shape[2], values[0].shape
        for i, row_number in np.ndindex((shape[0], lattice[8])):
            j = lattice[7] + row_number
            for k in range(0, shape[2], CHUNK):
                count = locate(lattice, bundle, i, j, k, first, scratch)
                start = (i * shape[1] + j) * shape[2] + k
                axis_weights(support, scratch, count, True)
                for p in range(count):
                    _fetch(bundle, first, p, plane, row)
                    corner = 4 * np.intp(at(first, p))
                    along_x = along_y = value = load12(bundle, corner)
                    for u in range(support):
                        cells = load12(bundle, corner + u * plane)
                        line, slope = cells * at(scratch, WY + p), cells * at(scratch, DY + p)
                        for v in range(1, support):
                            cells = load12(bundle, corner + u * plane + v * row)
                            line = line + cells * at(scratch, WY + v * CHUNK + p)
                            slope = slope + cells * at(scratch, DY + v * CHUNK + p)
                        weight, rate = at(scratch, WX + u * CHUNK + p), at(scratch, DX + u * CHUNK + p)
                        along_x = line * rate + along_x if u else line * rate
                        along_y = slope * weight + along_y if u else slope * weight
                        value = line * weight + value if u else line * weight
                    t, to = at(scratch, TZ + p), SUMS + 4 * p
                    wz, dz = node_weights(support, t), node_slopes(support, t)
                    store(scratch, to, _sum_nodes(support, value, wz))
                    store(scratch, to + 4 * CHUNK, _sum_nodes(support, along_x, wz))
                    store(scratch, to + 8 * CHUNK, _sum_nodes(support, along_y, wz))
                    store(scratch, to + 12 * CHUNK, _sum_nodes(support, value, dz))
                _emit_vector(scratch, count, values, start)
                _take_moments(moments, start, count, scratch)
                for axis in range(3):
                    for p in range(0, count, 8):
                        scalar, x, y, z = quarters(scratch, SUMS + 4 * ((1 + axis) * CHUNK + p))
                        m = _moments(scratch, p)
                        total = scalar + m[1] * x + m[2] * y + m[3] * z
                        store(scratch, RESULTS + p, lattice[6][axis][0] * total)
                    emit(scratch, 0, count, slopes[axis], start, np.True_)

    return ForceSweeps(differences, paint, readout, gradient)
