"""The compiled loops of paint and readout.

Each takes a chunk of a lattice row at a time. Cells and weights are first found for the whole chunk, in a
loop that vectorises over particles. Then each particle touches the mesh a z row at a time, as a short vector.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from unevolve.mesh.compiled import inlined, kernel
from unevolve.mesh.lanes import at, load4, load8, prefetch, quarters, store

#: How many nodes a four-point derivative reads on either side.
DIFFERENCE_REACH = 2
_CHUNK, _AHEAD = 256, 16
# Neighbours on the lattice touch overlapping cells, and a load stalls behind a store that half covers it.
_INTERLEAVE = 8
# Where a chunk's values lie in the scratch array: remainders, weights, sums along z, results, masses.
_TX, _TY, _TZ, _WEIGHTS, _SUMS, _RESULTS, _MASS = (n * _CHUNK for n in (0, 1, 2, 3, 15, 27, 31))
_WX, _DX, _WY, _DY = (_WEIGHTS + n * _CHUNK for n in (0, 3, 6, 9))
_HALF, _ONE, _ZERO = np.float32(0.5), np.float32(1), np.float32(0)


class Stencil(NamedTuple):
    support: int
    #: A particle at x cells starts its stencil on node floor(x + shift); t is the remainder.
    shift: float
    #: The coefficients of t², t and 1 in the weight of each of four nodes.
    polynomial: tuple[tuple[float, ...], ...]


STENCILS = {
    "cic": Stencil(2, 0.0, ((0, 0, 0, 0), (-1, 1, 0, 0), (1, 0, 0, 0))),
    "tsc": Stencil(3, -0.5, ((0.5, -1, 0.5, 0), (-1, 1, 0, 0), (0.5, 0.5, 0, 0))),
}


@inlined
def _weights(support: int, t: Any) -> Any:
    if support == 2:
        return _ONE - t, t, t - t
    return _HALF * (_ONE - t) * (_ONE - t), _HALF + t * (_ONE - t), _HALF * t * t


@inlined
def _slopes(support: int, t: Any) -> Any:
    if support == 2:
        return t - t - _ONE, t - t + _ONE, t - t
    return t - _ONE, _ONE - t - t, t


@inlined
def _node(moved: Any, whole: Any, part: Any, axis: Any) -> Any:
    """The first node of a stencil within the patch, and the remainder."""
    per_length, cells, per_cells, last = axis
    position = part + moved * per_length
    below = np.floor(position)
    node = below + whole
    node -= cells * np.floor((node + _HALF) * per_cells)
    node = node if node > _ZERO else _ZERO  # also catches NaN: no position may leave the patch
    return np.int32(node if node < last else last), position - below


@kernel
def _locate(
    lattice: Any, patch: np.ndarray, i: int, j: int, k: int, first: np.ndarray, scratch: np.ndarray
) -> int:
    """The first cell in the flat patch, and the remainders, for a chunk of a row. Returns its length."""
    x, y, z, qx, qy, qz, (along_x, along_y, along_z) = lattice
    plane, row = np.int32(patch.shape[1] * patch.shape[2]), np.int32(patch.shape[2])
    x_row, y_row, z_row, wholes, parts = x[i, j, k:], y[i, j, k:], z[i, j, k:], qz[0, k:], qz[1, k:]
    x_whole, x_part, y_whole, y_part = qx[0, i], qx[1, i], qy[0, j], qy[1, j]
    count = min(_CHUNK, len(x_row))
    for p in range(count):
        u, scratch[_TX + p] = _node(x_row[p], x_whole, x_part, along_x)
        v, scratch[_TY + p] = _node(y_row[p], y_whole, y_part, along_y)
        first[p] = u * plane + v * row
    for p in range(count):
        w, scratch[_TZ + p] = _node(z_row[p], wholes[p], parts[p], along_z)
        first[p] += w
    return count


@inlined
def _buffers(patch: np.ndarray) -> Any:
    return np.empty(_CHUNK, np.uint32), np.ones(_MASS + _CHUNK, patch.dtype)


@inlined
def _row_weights(support: int, scratch: np.ndarray, count: int) -> None:
    """The weight of each z row of each stencil."""
    for p in range(0, count, 8):
        wx, wy = _weights(support, load8(scratch, _TX + p)), _weights(support, load8(scratch, _TY + p))
        for u in range(support):
            for v in range(support):
                store(scratch, _WEIGHTS + (3 * u + v) * _CHUNK + p, wx[u] * wy[v])


@inlined
def _axis_weights(support: int, scratch: np.ndarray, count: int, with_slopes: bool) -> None:
    """The weight of each node along x and along y."""
    for p in range(0, count, 8):
        tx, ty = load8(scratch, _TX + p), load8(scratch, _TY + p)
        for u in range(support):
            store(scratch, _WX + u * _CHUNK + p, _weights(support, tx)[u])
            store(scratch, _WY + u * _CHUNK + p, _weights(support, ty)[u])
            if with_slopes:
                store(scratch, _DX + u * _CHUNK + p, _slopes(support, tx)[u])
                store(scratch, _DY + u * _CHUNK + p, _slopes(support, ty)[u])


@inlined
def _along_z(support: int, scratch: np.ndarray, part: int, p: int, weights: Any) -> Any:
    """Finish one part of the sums for eight particles."""
    low, middle, high, _ = quarters(scratch, _SUMS + 4 * (part * _CHUNK + p))
    value = low * weights[0] + middle * weights[1]
    return value if support == 2 else value + high * weights[2]


@inlined
def _difference(patch: np.ndarray, cell: int, step: int) -> Any:
    near = load4(patch, cell + step) - load4(patch, cell - step)
    return near * 8 - (load4(patch, cell + 2 * step) - load4(patch, cell - 2 * step))


@kernel
def _emit(scratch: np.ndarray, part: int, count: int, out: np.ndarray, start: int, add: bool) -> None:
    """Write or add one part of a chunk's results to a flat offset of `out`."""
    first, whole = _RESULTS + part * _CHUNK, count - count % 8
    for p in range(0, whole, 8):
        lanes = load8(scratch, first + p)
        store(out, start + p, lanes + load8(out, start + p) if add else lanes)
    for p in range(whole, count):
        value = at(scratch, first + p)
        store(out, start + p, value + at(out, start + p) if add else value)


@functools.cache
def kernels(support: int) -> tuple[Any, Any, Any, Any]:
    """The loops for one width of stencil, which is a constant so that they unroll."""

    @kernel
    def paint(lattice: Any, polynomial: np.ndarray, patch: np.ndarray, mass: np.ndarray, unit: float) -> None:
        first, scratch = _buffers(patch)
        a, b, c = load4(polynomial, 0) * unit, load4(polynomial, 4) * unit, load4(polynomial, 8) * unit
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], lattice[0].shape
        for i, j in np.ndindex(shape[:2]):
            for k in range(0, shape[2], _CHUNK):
                count = _locate(lattice, patch, i, j, k, first, scratch)
                start = (i * shape[1] + j) * shape[2] + k
                _row_weights(support, scratch, count)
                for phase in range(_INTERLEAVE):
                    for p in range(phase, count, _INTERLEAVE):
                        corner, t = np.intp(at(first, p)), at(scratch, _TZ + p)
                        wz = (a * t + b) * t + c
                        if mass.size:
                            wz = wz * at(mass, start + p)
                        for u in range(support):
                            for v in range(support):
                                cell = corner + u * plane + v * row
                                weight = at(scratch, _WEIGHTS + (3 * u + v) * _CHUNK + p)
                                store(patch, cell, load4(patch, cell) + wz * weight)

    @kernel
    def readout(lattice: Any, patch: np.ndarray, values: np.ndarray, add: bool) -> None:
        first, scratch = _buffers(patch)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], values.shape
        for i, j in np.ndindex(shape[:2]):
            for k in range(0, shape[2], _CHUNK):
                count = _locate(lattice, patch, i, j, k, first, scratch)
                start = (i * shape[1] + j) * shape[2] + k
                _axis_weights(support, scratch, count, False)
                for p in range(count):
                    corner = np.intp(at(first, p))
                    value = load4(patch, corner)
                    for u in range(support):
                        line = load4(patch, corner + u * plane) * at(scratch, _WY + p)
                        for v in range(1, support):
                            cells = load4(patch, corner + u * plane + v * row)
                            line = line + cells * at(scratch, _WY + v * _CHUNK + p)
                        weight = at(scratch, _WX + u * _CHUNK + p)
                        value = line * weight + value if u else line * weight
                    store(scratch, _SUMS + 4 * p, value)
                for p in range(0, count, 8):
                    wz = _weights(support, load8(scratch, _TZ + p))
                    store(scratch, _RESULTS + p, _along_z(support, scratch, 0, p, wz))
                _emit(scratch, 0, count, values, start, add)

    @kernel
    def gradient(
        lattice: Any, patch: np.ndarray, mass: np.ndarray, slopes: Any, values: np.ndarray, add: bool
    ) -> None:
        first, scratch = _buffers(patch)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], slopes[0].shape
        per_x, per_y, per_z = lattice[6][0][0], lattice[6][1][0], lattice[6][2][0]
        for i, j in np.ndindex(shape[:2]):
            for k in range(0, shape[2], _CHUNK):
                count = _locate(lattice, patch, i, j, k, first, scratch)
                start = (i * shape[1] + j) * shape[2] + k
                _axis_weights(support, scratch, count, True)
                for p in range(count):
                    corner = np.intp(at(first, p))
                    along_x = along_y = value = load4(patch, corner)
                    for u in range(support):
                        cells = load4(patch, corner + u * plane)
                        line, slope = cells * at(scratch, _WY + p), cells * at(scratch, _DY + p)
                        for v in range(1, support):
                            cells = load4(patch, corner + u * plane + v * row)
                            line = line + cells * at(scratch, _WY + v * _CHUNK + p)
                            slope = slope + cells * at(scratch, _DY + v * _CHUNK + p)
                        weight, rate = at(scratch, _WX + u * _CHUNK + p), at(scratch, _DX + u * _CHUNK + p)
                        along_x = line * rate + along_x if u else line * rate
                        along_y = slope * weight + along_y if u else slope * weight
                        value = line * weight + value if u else line * weight
                    store(scratch, _SUMS + 4 * p, along_x)
                    store(scratch, _SUMS + 4 * (_CHUNK + p), along_y)
                    store(scratch, _SUMS + 4 * (2 * _CHUNK + p), value)
                for p in range(count if mass.size else 0):
                    store(scratch, _MASS + p, at(mass, start + p))
                for p in range(0, count, 8):
                    tz, m, to = load8(scratch, _TZ + p), load8(scratch, _MASS + p), _RESULTS + p
                    wz, dz = _weights(support, tz), _slopes(support, tz)
                    store(scratch, to, per_x * m * _along_z(support, scratch, 0, p, wz))
                    store(scratch, to + _CHUNK, per_y * m * _along_z(support, scratch, 1, p, wz))
                    store(scratch, to + 2 * _CHUNK, per_z * m * _along_z(support, scratch, 2, p, dz))
                    store(scratch, to + 3 * _CHUNK, _along_z(support, scratch, 2, p, wz))
                for axis in range(3):
                    _emit(scratch, axis, count, slopes[axis], start, add)
                if values.size:
                    _emit(scratch, 3, count, values, start, add)

    @kernel
    def differences(lattice: Any, patch: np.ndarray, values: Any) -> None:
        """Add the readout of four-point derivatives. Stencils start `DIFFERENCE_REACH` nodes early."""
        first, scratch = _buffers(patch)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], values[0].shape
        inset = DIFFERENCE_REACH * (plane + row + 1)
        for i, j in np.ndindex(shape[:2]):
            for k in range(0, shape[2], _CHUNK):
                count = _locate(lattice, patch, i, j, k, first, scratch)
                _row_weights(support, scratch, count)
                for p in range(count):
                    # On a fine force mesh these rows are seldom in cache.
                    later = np.intp(at(first, min(p + _AHEAD, count - 1))) + inset
                    for u in range(-DIFFERENCE_REACH, support + DIFFERENCE_REACH):
                        for v in range(support):
                            prefetch(patch, later + u * plane + v * row)
                    corner, weight = np.intp(at(first, p)) + inset, at(scratch, _WEIGHTS + p)
                    along_x = _difference(patch, corner, plane) * weight
                    along_y = _difference(patch, corner, row) * weight
                    along_z = _difference(patch, corner, 1) * weight
                    for u in range(support):
                        for v in range(u == 0, support):
                            cell = corner + u * plane + v * row
                            weight = at(scratch, _WEIGHTS + (3 * u + v) * _CHUNK + p)
                            along_x = along_x + _difference(patch, cell, plane) * weight
                            along_y = along_y + _difference(patch, cell, row) * weight
                            along_z = along_z + _difference(patch, cell, 1) * weight
                    store(scratch, _SUMS + 4 * p, along_x)
                    store(scratch, _SUMS + 4 * (_CHUNK + p), along_y)
                    store(scratch, _SUMS + 4 * (2 * _CHUNK + p), along_z)
                for axis in range(3):
                    scale = lattice[6][axis][0] / 12
                    for p in range(0, count, 8):
                        wz = _weights(support, load8(scratch, _TZ + p))
                        store(scratch, _RESULTS + p, scale * _along_z(support, scratch, axis, p, wz))
                    _emit(scratch, 0, count, values[axis], (i * shape[1] + j) * shape[2] + k, True)

    return paint, readout, gradient, differences
