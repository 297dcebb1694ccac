"""One-dimensional FFTW passes over a few planes at a time, so that they stay in cache.

A derivative's factor is applied while rows are copied to or from the cache, where it costs nothing.
"""

import numpy as np
import pyfftw

from unevolve.mesh.compiled import kernel, row_kernel
from unevolve.mesh.fft.transpose import Rows
from unevolve.mesh.lanes import load8, prefetch, reverse, store, swap_pairs

_TILE = 18000  # complex numbers worked on at once: the tiles fit a level-2 cache, and calls are few
_AHEAD = 6  # rows


def complex_type(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def _tile(planes: int, rows: int, length: int, dtype: np.dtype) -> np.ndarray:
    # Rows of an odd number of SIMD vectors are aligned, and do not collide in the cache.
    return pyfftw.zeros_aligned((planes, rows, (-(-length // 4) | 1) * 4), complex_type(dtype), n=64)


def _plan(source: np.ndarray, target: np.ndarray, axis: int, forward: bool) -> pyfftw.FFTW:
    direction = "FFTW_FORWARD" if forward else "FFTW_BACKWARD"
    plan = pyfftw.FFTW(source, target, (axis,), direction, ["FFTW_MEASURE", "FFTW_DESTROY_INPUT"])
    source[...], target[...] = 0, 0  # planning leaves rubbish, which could be slow or NaN in the padding
    return plan


class ColumnPass:
    """Complex transforms down the columns of `batch` planes of `rows` by `length`."""

    def __init__(self, rows: int, length: int, dtype: np.dtype, threaded: bool = False) -> None:
        # Threads queue for Python's lock between calls, so fewer calls matter more than the cache.
        self.batch = max(1, min(_TILE * (3 if threaded else 1) // (rows * length), 16))
        self._width = 2 * length
        before, after = (_tile(self.batch, rows, length, dtype) for _ in range(2))
        padded = -(-length // 4) * 4
        views = before[:, :, :padded], after[:, :, :padded]
        self.forward, self.backward = (_plan(*views, 1, forward).execute for forward in (True, False))
        #: The transforms' input and output, as real numbers.
        self.before, self.after = before.view(dtype), after.view(dtype)

    def batches(self, planes: int) -> list[tuple[int, int]]:
        """The start and the count of each batch."""
        return [(start, min(self.batch, planes - start)) for start in range(0, planes, self.batch)]

    def load(self, source: np.ndarray, rows: Rows, start: int, count: int, factor: np.ndarray) -> None:
        """Copy planes of the flat array `source` to `before`, each row times its factor."""
        _load(source, rows.first, rows.stride, start, count, factor, self._width, self.before)

    def unload(
        self, target: np.ndarray, rows: Rows, start: int, count: int, factor: np.ndarray, add: bool = False
    ) -> None:
        """Copy or add `after` to planes of the flat array `target`, each row times its factor."""
        _unload(self.after, rows.first, rows.stride, start, count, factor, self._width, target, add)


class RealPass:
    """Transforms along the last axis, between real planes and the tiles of a `ColumnPass`.

    An even row is read as a complex one of half the length, which FFTW transforms three times faster. The
    step that untangles the result also applies the derivative's factor.
    """

    def __init__(self, columns: ColumnPass, length: int) -> None:
        self._columns, self._length = columns, length
        self._dtype = dtype = columns.before.dtype
        batch, rows, _ = columns.before.shape
        self._packed = length % 2 == 0
        self._real = pyfftw.zeros_aligned((batch, rows, length), dtype, n=64)
        self._spectrum = _tile(batch, rows, length // 2 + 1, dtype)
        self._numbers = self._spectrum.view(dtype)
        space = self._real.view(complex_type(dtype)) if self._packed else self._real
        modes = self._spectrum[:, :, : (length + 1) // 2]
        self._forward, self._backward = (
            _plan(space, modes, 2, True).execute,
            _plan(modes, space, 2, False).execute,
        )

    def coefficients(self, factor: np.ndarray, forward: bool) -> np.ndarray:
        """What `to_modes` (forward) or `to_real` needs to multiply each mode of a row by `factor`."""
        if not self._packed:
            return factor.astype(complex_type(self._dtype))
        turn = 1j * np.exp((-2j if forward else 2j) * np.pi * np.arange(len(factor)) / self._length)
        if forward:
            a, b = factor * (1 - turn) / 2, factor * (1 + turn) / 2
        else:
            a, b = factor * (1 + turn), factor[::-1].conj() * (1 - turn)
        # Mode k becomes a z[k] + b conj(z[half − k]), spelled out for (real, imaginary) pairs.
        pairs = [(a.real, a.real), (-a.imag, a.imag), (b.imag, b.imag), (b.real, -b.real)]
        return np.array([np.stack(pair, -1).ravel() for pair in pairs], self._dtype)

    def to_real(self, coefficients: np.ndarray, planes: np.ndarray) -> None:
        """Fill `planes` from the column pass's output."""
        if self._packed:
            _tangle(self._columns.after, coefficients, len(planes), self._numbers)
        else:
            n = len(coefficients)
            modes = self._columns.after.view(coefficients.dtype)
            np.multiply(modes[:, :, :n], coefficients, out=self._spectrum[:, :, :n])
        self._backward()
        planes[...] = self._real[: len(planes)]

    def to_modes(self, coefficients: np.ndarray, planes: np.ndarray, add: bool) -> None:
        """Set the column pass's input from `planes`, or add to it."""
        self._real[: len(planes)] = planes
        self._forward()
        if self._packed:
            _untangle(self._numbers, coefficients, len(planes), self._columns.before, add)
        else:
            part = np.s_[: len(planes), :, : len(coefficients)]
            modes = self._columns.before.view(coefficients.dtype)[part]
            modes[...] = self._spectrum[part] * coefficients + (modes if add else 0)


@kernel
def _load(
    source: np.ndarray, first: np.ndarray, stride: np.ndarray, start: int, count: int,
    factor: np.ndarray, width: int, tile: np.ndarray,
) -> None:  # fmt: skip
    _, rows, pitch = tile.shape
    whole = width - width % 8
    for j in range(rows):
        later = min(j + _AHEAD, rows - 1)
        for i in range(count):
            origin, target = first[j] + (start + i) * stride[j], (i * rows + j) * pitch
            ahead, scale = first[later] + (start + i) * stride[later], factor[j]
            for z in range(0, whole, 8):
                prefetch(source, ahead + z)
                store(tile, target + z, load8(source, origin + z) * scale)
            prefetch(source, ahead + width - 1)
            for z in range(whole, width):
                tile[i, j, z] = source[origin + z] * scale


@kernel
def _unload(
    tile: np.ndarray, first: np.ndarray, stride: np.ndarray, start: int, count: int,
    factor: np.ndarray, width: int, target: np.ndarray, add: bool,
) -> None:  # fmt: skip
    _, rows, pitch = tile.shape
    whole = width - width % 8
    for j in range(rows):
        later = min(j + _AHEAD, rows - 1)
        for i in range(count):
            origin, place = (i * rows + j) * pitch, first[j] + (start + i) * stride[j]
            ahead, scale = first[later] + (start + i) * stride[later], factor[j]
            for z in range(0, whole, 8):
                prefetch(target, ahead + z)
                value = load8(tile, origin + z) * scale
                store(target, place + z, value + load8(target, place + z) if add else value)
            prefetch(target, ahead + width - 1)
            for z in range(whole, width):
                number = tile[i, j, z] * scale
                target[place + z] = number + target[place + z] if add else number


@row_kernel
def _mirror(source: np.ndarray, table: np.ndarray, stop: int, target: np.ndarray, add: bool) -> None:
    """Mix modes 0 to `stop` / 2 of each row with their mirror images."""
    rows, pitch = source.shape
    width = table.shape[1]
    whole = stop - stop % 8
    for z in range(0, whole, 8):
        a, b, c, d = (
            load8(table, z),
            load8(table, width + z),
            load8(table, 2 * width + z),
            load8(table, 3 * width + z),
        )
        for row in range(0, rows * pitch, pitch):
            here, image = load8(source, row + z), reverse(load8(source, row + width - 8 - z))
            value = a * here + b * swap_pairs(here) + c * image + d * swap_pairs(image)
            store(target, row + z, value + load8(target, row + z) if add else value)
    for z in range(whole, stop):
        far = width - 1 - z
        for j in range(rows):
            number = table[0, z] * source[j, z] + table[1, z] * source[j, z ^ 1]
            number += table[2, z] * source[j, far] + table[3, z] * source[j, far ^ 1]
            target[j, z] = number + target[j, z] if add else number


@kernel
def _tangle(modes: np.ndarray, table: np.ndarray, count: int, packed: np.ndarray) -> None:
    last = table.shape[1] - 2
    for i in range(count):
        for j in range(0, modes.shape[1], 16):
            _mirror(modes[i, j : j + 16], table, last, packed[i, j : j + 16], np.False_)


@kernel
def _untangle(packed: np.ndarray, table: np.ndarray, count: int, modes: np.ndarray, add: bool) -> None:
    last = table.shape[1] - 2
    for i in range(count):
        for j in range(packed.shape[1]):  # the half-length transform is periodic
            packed[i, j, last], packed[i, j, last + 1] = packed[i, j, 0], packed[i, j, 1]
        for j in range(0, packed.shape[1], 16):
            _mirror(packed[i, j : j + 16], table, last + 2, modes[i, j : j + 16], add)
