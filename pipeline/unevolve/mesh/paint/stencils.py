"""The windows, and the pieces that all sweeps over particles are made of.

A sweep takes a chunk of a lattice row at a time. Cells and weights are first found for the whole chunk, in
a loop that vectorises over particles. Then each particle touches the mesh by z rows, as short vectors.

A `lattice` is the three displacements, the sites along each axis, the axes, and the strip of rows along y
that is to be swept: its first row and its width.
"""

from typing import Any, NamedTuple

import numpy as np

from unevolve.mesh.compiled import inlined, row_kernel
from unevolve.mesh.lanes import at, load8, quarters, store

# Not a power of two, so that the parts of the scratch array do not collide in the cache.
CHUNK = 328
# Neighbours on the lattice touch overlapping cells, and a load stalls behind a store that half covers it.
INTERLEAVE = 4
# Where a chunk's values lie in the scratch array: remainders, weights, sums along z, results, masses.
TX, TY, TZ, WEIGHTS, SUMS, RESULTS, MASS = (n * CHUNK for n in (0, 1, 2, 3, 15, 31, 34))
WX, DX, WY, DY = (WEIGHTS + n * CHUNK for n in (0, 3, 6, 9))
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
def node_weights(support: int, t: Any) -> Any:
    if support == 2:
        return _ONE - t, t, t - t
    return _HALF * (_ONE - t) * (_ONE - t), _HALF + t * (_ONE - t), _HALF * t * t


@inlined
def node_slopes(support: int, t: Any) -> Any:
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


@row_kernel
def locate(
    lattice: Any, patch: np.ndarray, i: int, j: int, k: int, first: np.ndarray, scratch: np.ndarray
) -> int:
    """The first cell in the flat patch, and the remainders, for a chunk of a row. Returns its length."""
    x, y, z, qx, qy, qz, (along_x, along_y, along_z), _, _ = lattice
    plane, row = np.int32(patch.shape[1] * patch.shape[2]), np.int32(patch.shape[2])
    x_row, y_row, z_row, wholes, parts = x[i, j, k:], y[i, j, k:], z[i, j, k:], qz[0, k:], qz[1, k:]
    x_whole, x_part, y_whole, y_part = qx[0, i], qx[1, i], qy[0, j], qy[1, j]
    count = min(CHUNK, len(x_row))
    for p in range(count):
        u, scratch[TX + p] = _node(x_row[p], x_whole, x_part, along_x)
        v, scratch[TY + p] = _node(y_row[p], y_whole, y_part, along_y)
        first[p] = u * plane + v * row
    for p in range(count):
        w, scratch[TZ + p] = _node(z_row[p], wholes[p], parts[p], along_z)
        first[p] += w
    return count


@inlined
def buffers(patch: np.ndarray) -> Any:
    return np.empty(CHUNK, np.uint32), np.ones(MASS + 4 * CHUNK, patch.dtype)


@inlined
def row_weights(support: int, scratch: np.ndarray, count: int) -> None:
    """The weight of each z row of each stencil."""
    for p in range(0, count, 8):
        wx, wy = node_weights(support, load8(scratch, TX + p)), node_weights(support, load8(scratch, TY + p))
        for u in range(support):
            for v in range(support):
                store(scratch, WEIGHTS + (3 * u + v) * CHUNK + p, wx[u] * wy[v])


@inlined
def axis_weights(support: int, scratch: np.ndarray, count: int, with_slopes: bool) -> None:
    """The weight of each node along x and along y."""
    for p in range(0, count, 8):
        tx, ty = load8(scratch, TX + p), load8(scratch, TY + p)
        for u in range(support):
            store(scratch, WX + u * CHUNK + p, node_weights(support, tx)[u])
            store(scratch, WY + u * CHUNK + p, node_weights(support, ty)[u])
            if with_slopes:
                store(scratch, DX + u * CHUNK + p, node_slopes(support, tx)[u])
                store(scratch, DY + u * CHUNK + p, node_slopes(support, ty)[u])


@inlined
def sum_z(support: int, scratch: np.ndarray, part: int, p: int, weights: Any) -> Any:
    """Finish one part of the sums for eight particles."""
    low, middle, high, _ = quarters(scratch, SUMS + 4 * (part * CHUNK + p))
    value = low * weights[0] + middle * weights[1]
    return value if support == 2 else value + high * weights[2]


@row_kernel
def emit(scratch: np.ndarray, part: int, count: int, out: np.ndarray, start: int, add: bool) -> None:
    """Write or add one part of a chunk's results to a flat offset of `out`."""
    first, whole = RESULTS + part * CHUNK, count - count % 8
    for p in range(0, whole, 8):
        lanes = load8(scratch, first + p)
        store(out, start + p, lanes + load8(out, start + p) if add else lanes)
    for p in range(whole, count):
        value = at(scratch, first + p)
        store(out, start + p, value + at(out, start + p) if add else value)


@inlined
def take(values: np.ndarray, start: int, count: int, scratch: np.ndarray, to: int) -> None:
    """Copy a chunk from a flat offset of `values`."""
    whole = count - count % 8
    for p in range(0, whole, 8):
        store(scratch, to + p, load8(values, start + p))
    for p in range(whole, count):
        store(scratch, to + p, at(values, start + p))
