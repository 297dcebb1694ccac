"""The compiled loops of paint and readout.

Each takes a chunk of a lattice row at a time. Cells and weights are first found for the whole chunk, in a
loop that vectorises over particles. Then each particle touches the mesh a z row at a time, as a short vector.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from unevolve.mesh.compiled import inlined, kernel
from unevolve.mesh.lanes import load4, store

_CHUNK = 256
# Neighbours on the lattice touch overlapping cells, and a load stalls behind a store that half covers it.
_INTERLEAVE = 8
# Where a chunk's values lie in the scratch array: the remainders, then weights, then sums along z.
_TX, _TY, _TZ, _WEIGHTS, _SUMS = 0, _CHUNK, 2 * _CHUNK, 3 * _CHUNK, 15 * _CHUNK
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
    return np.empty(_CHUNK, np.uint32), np.empty(_SUMS + 12 * _CHUNK, patch.dtype)


@inlined
def _row_weights(support: int, scratch: np.ndarray, count: int, scale: Any) -> None:
    """The weight of each z row of each stencil."""
    for p in range(min(count, _CHUNK)):
        wx, wy = _weights(support, scratch[_TX + p]), _weights(support, scratch[_TY + p])
        for u in range(support):
            for v in range(support):
                scratch[_WEIGHTS + (3 * u + v) * _CHUNK + p] = scale * wx[u] * wy[v]


@inlined
def _along_z(support: int, scratch: np.ndarray, at: int, weights: Any) -> Any:
    value = scratch[at] * weights[0] + scratch[at + 1] * weights[1]
    return value if support == 2 else value + scratch[at + 2] * weights[2]


@functools.cache
def kernels(support: int) -> tuple[Any, Any, Any]:
    """Paint, readout and its gradient for one width of stencil, which is a constant so that loops unroll."""

    @kernel
    def paint(lattice: Any, polynomial: np.ndarray, patch: np.ndarray, mass: np.ndarray, unit: float) -> None:
        first, scratch = _buffers(patch)
        a, b, c = load4(polynomial, 0), load4(polynomial, 4), load4(polynomial, 8)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], lattice[0].shape
        for i, j in np.ndindex(shape[:2]):
            for k in range(0, shape[2], _CHUNK):
                count = _locate(lattice, patch, i, j, k, first, scratch)
                _row_weights(support, scratch, count, unit)
                for phase in range(_INTERLEAVE):
                    for n in range((count - phase + _INTERLEAVE - 1) // _INTERLEAVE):
                        p = (phase + _INTERLEAVE * n) & (_CHUNK - 1)
                        corner, t = np.intp(first[p]), scratch[_TZ + p]
                        wz = (a * t + b) * t + c
                        if mass.size:
                            wz = wz * mass[i, j, np.uintp(k + p)]
                        for u in range(support):
                            for v in range(support):
                                cell, weight = (
                                    corner + u * plane + v * row,
                                    scratch[_WEIGHTS + (3 * u + v) * _CHUNK + p],
                                )
                                store(patch, cell, load4(patch, cell) + wz * weight)

    @kernel
    def readout(lattice: Any, patch: np.ndarray, values: np.ndarray) -> None:
        first, scratch = _buffers(patch)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], values.shape
        for i, j in np.ndindex(shape[:2]):
            for k in range(0, shape[2], _CHUNK):
                count = _locate(lattice, patch, i, j, k, first, scratch)
                _row_weights(support, scratch, count, _ONE)
                for p in range(count):
                    corner = np.intp(first[p])
                    line = load4(patch, corner) * scratch[_WEIGHTS + p]
                    for u in range(support):
                        for v in range(u == 0, support):
                            weight = scratch[_WEIGHTS + (3 * u + v) * _CHUNK + p]
                            line = line + load4(patch, corner + u * plane + v * row) * weight
                    store(scratch, _SUMS + 4 * p, line)
                out = values[i, j, k:]
                for p in range(count):
                    out[p] = _along_z(support, scratch, _SUMS + 4 * p, _weights(support, scratch[_TZ + p]))

    @kernel
    def gradient(lattice: Any, patch: np.ndarray, mass: np.ndarray, slopes: Any) -> None:
        first, scratch = _buffers(patch)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], slopes[0].shape
        per_x, per_y, per_z = lattice[6][0][0], lattice[6][1][0], lattice[6][2][0]
        wx, dx, wy, dy = _WEIGHTS, _WEIGHTS + 3 * _CHUNK, _WEIGHTS + 6 * _CHUNK, _WEIGHTS + 9 * _CHUNK
        for i, j in np.ndindex(shape[:2]):
            for k in range(0, shape[2], _CHUNK):
                count = _locate(lattice, patch, i, j, k, first, scratch)
                for p in range(min(count, _CHUNK)):
                    tx, ty = scratch[_TX + p], scratch[_TY + p]
                    for u in range(support):
                        at = u * _CHUNK + p
                        scratch[wx + at], scratch[dx + at] = _weights(support, tx)[u], _slopes(support, tx)[u]
                        scratch[wy + at], scratch[dy + at] = _weights(support, ty)[u], _slopes(support, ty)[u]
                for p in range(count):
                    corner = np.intp(first[p])
                    along_x = along_y = value = load4(patch, corner)
                    for u in range(support):
                        cells = load4(patch, corner + u * plane)
                        line, slope = cells * scratch[wy + p], cells * scratch[dy + p]
                        for v in range(1, support):
                            cells, at = load4(patch, corner + u * plane + v * row), v * _CHUNK + p
                            line, slope = line + cells * scratch[wy + at], slope + cells * scratch[dy + at]
                        weight, rate = scratch[wx + u * _CHUNK + p], scratch[dx + u * _CHUNK + p]
                        along_x = line * rate + along_x if u else line * rate
                        along_y = slope * weight + along_y if u else slope * weight
                        value = line * weight + value if u else line * weight
                    store(scratch, _SUMS + 4 * p, along_x)
                    store(scratch, _SUMS + 4 * (_CHUNK + p), along_y)
                    store(scratch, _SUMS + 4 * (2 * _CHUNK + p), value)
                gx, gy, gz = slopes[0][i, j, k:], slopes[1][i, j, k:], slopes[2][i, j, k:]
                for p in range(count):
                    wz, dz, at = (
                        _weights(support, scratch[_TZ + p]),
                        _slopes(support, scratch[_TZ + p]),
                        _SUMS + 4 * p,
                    )
                    gx[p] = per_x * _along_z(support, scratch, at, wz)
                    gy[p] = per_y * _along_z(support, scratch, at + 4 * _CHUNK, wz)
                    gz[p] = per_z * _along_z(support, scratch, at + 8 * _CHUNK, dz)
                if mass.size:
                    masses = mass[i, j, k:]
                    for p in range(count):
                        gx[p], gy[p], gz[p] = gx[p] * masses[p], gy[p] * masses[p], gz[p] * masses[p]

    return paint, readout, gradient
