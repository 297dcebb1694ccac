"""The compiled loops of paint and readout."""

import functools
from typing import Any

import numpy as np

from unevolve.mesh.compiled import kernel
from unevolve.mesh.lanes import at, load4, load8, store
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


@functools.cache
def sweeps(support: int) -> tuple[Any, Any, Any]:
    """The loops for one width of stencil, which is a constant so that they unroll."""

    @kernel
    def paint(lattice: Any, polynomial: np.ndarray, patch: np.ndarray, mass: np.ndarray, unit: float) -> None:
        first, scratch = buffers(patch)
        a, b, c = load4(polynomial, 0) * unit, load4(polynomial, 4) * unit, load4(polynomial, 8) * unit
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], lattice[0].shape
        for i, row_number in np.ndindex((shape[0], lattice[8])):
            j = lattice[7] + row_number
            for k in range(0, shape[2], CHUNK):
                count = locate(lattice, patch, i, j, k, first, scratch)
                start = (i * shape[1] + j) * shape[2] + k
                row_weights(support, scratch, count)
                for phase in range(INTERLEAVE):
                    for p in range(phase, count, INTERLEAVE):
                        corner, t = np.intp(at(first, p)), at(scratch, TZ + p)
                        wz = (a * t + b) * t + c
                        if mass.size:
                            wz = wz * at(mass, start + p)
                        for u in range(support):
                            for v in range(support):
                                cell = corner + u * plane + v * row
                                weight = at(scratch, WEIGHTS + (3 * u + v) * CHUNK + p)
                                store(patch, cell, load4(patch, cell) + wz * weight)

    @kernel
    def readout(lattice: Any, patch: np.ndarray, values: np.ndarray) -> None:
        first, scratch = buffers(patch)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], values.shape
        for i, row_number in np.ndindex((shape[0], lattice[8])):
            j = lattice[7] + row_number
            for k in range(0, shape[2], CHUNK):
                count = locate(lattice, patch, i, j, k, first, scratch)
                start = (i * shape[1] + j) * shape[2] + k
                axis_weights(support, scratch, count, False)
                for p in range(count):
                    corner = np.intp(at(first, p))
                    value = load4(patch, corner)
                    for u in range(support):
                        line = load4(patch, corner + u * plane) * at(scratch, WY + p)
                        for v in range(1, support):
                            cells = load4(patch, corner + u * plane + v * row)
                            line = line + cells * at(scratch, WY + v * CHUNK + p)
                        weight = at(scratch, WX + u * CHUNK + p)
                        value = line * weight + value if u else line * weight
                    store(scratch, SUMS + 4 * p, value)
                for p in range(0, count, 8):
                    wz = node_weights(support, load8(scratch, TZ + p))
                    store(scratch, RESULTS + p, sum_z(support, scratch, 0, p, wz))
                emit(scratch, 0, count, values, start, np.False_)

    @kernel
    def gradient(
        lattice: Any, patch: np.ndarray, mass: np.ndarray, slopes: Any, values: np.ndarray, add: bool
    ) -> None:
        first, scratch = buffers(patch)
        plane, row, shape = patch.shape[1] * patch.shape[2], patch.shape[2], slopes[0].shape
        per_x, per_y, per_z = lattice[6][0][0], lattice[6][1][0], lattice[6][2][0]
        for i, row_number in np.ndindex((shape[0], lattice[8])):
            j = lattice[7] + row_number
            for k in range(0, shape[2], CHUNK):
                count = locate(lattice, patch, i, j, k, first, scratch)
                start = (i * shape[1] + j) * shape[2] + k
                axis_weights(support, scratch, count, True)
                for p in range(count):
                    corner = np.intp(at(first, p))
                    along_x = along_y = value = load4(patch, corner)
                    for u in range(support):
                        cells = load4(patch, corner + u * plane)
                        line, slope = cells * at(scratch, WY + p), cells * at(scratch, DY + p)
                        for v in range(1, support):
                            cells = load4(patch, corner + u * plane + v * row)
                            line = line + cells * at(scratch, WY + v * CHUNK + p)
                            slope = slope + cells * at(scratch, DY + v * CHUNK + p)
                        weight, rate = at(scratch, WX + u * CHUNK + p), at(scratch, DX + u * CHUNK + p)
                        along_x = line * rate + along_x if u else line * rate
                        along_y = slope * weight + along_y if u else slope * weight
                        value = line * weight + value if u else line * weight
                    store(scratch, SUMS + 4 * p, along_x)
                    store(scratch, SUMS + 4 * (CHUNK + p), along_y)
                    store(scratch, SUMS + 4 * (2 * CHUNK + p), value)
                take(mass, start, count if mass.size else 0, scratch, MASS)
                for p in range(0, count, 8):
                    tz, m, to = load8(scratch, TZ + p), load8(scratch, MASS + p), RESULTS + p
                    wz, dz = node_weights(support, tz), node_slopes(support, tz)
                    store(scratch, to, per_x * m * sum_z(support, scratch, 0, p, wz))
                    store(scratch, to + CHUNK, per_y * m * sum_z(support, scratch, 1, p, wz))
                    store(scratch, to + 2 * CHUNK, per_z * m * sum_z(support, scratch, 2, p, dz))
                for axis in range(3):
                    emit(scratch, axis, count, slopes[axis], start, add)
                if values.size:
                    for p in range(0, count, 8):
                        wz = node_weights(support, load8(scratch, TZ + p))
                        store(scratch, RESULTS + p, sum_z(support, scratch, 2, p, wz))
                    emit(scratch, 0, count, values, start, np.False_)

    return paint, readout, gradient
