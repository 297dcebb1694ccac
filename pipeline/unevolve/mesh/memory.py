"""A pool of mesh-sized buffers.

Fresh pages cost more to map than a pass over them. So arrays come from here, and return by themselves when
their last view is dropped: operators can return new arrays and still allocate nothing in a steady state.
"""

import math
import weakref

import numpy as np
from numpy.typing import DTypeLike

from unevolve.mesh import threads

_SMALLEST = 1 << 17  # below this, malloc recycles well enough
_LINE = 64
_idle: list[np.ndarray] = []


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _SMALLEST:
        return np.empty(shape, dtype)
    # The latest to come back is the likeliest to be in cache.
    fits = (i for i in reversed(range(len(_idle))) if size <= _idle[i].size <= 1.2 * size)
    index = next(fits, None)
    raw = _allocate(size) if index is None else _idle.pop(index)
    # Views keep `lease` alive rather than `raw`, because numpy does not look behind a memoryview.
    lease = np.frombuffer(raw.data, dtype, math.prod(shape))
    weakref.finalize(lease, _idle.append, raw).atexit = False  # type: ignore[misc]
    return lease.reshape(shape)


def _allocate(size: int) -> np.ndarray:
    # Patches grow as particles spread, so the new buffer replaces one that has been outgrown.
    outgrown = [i for i, idle in enumerate(_idle) if 0.85 * size < idle.size < size]
    if outgrown:
        del _idle[outgrown[0]]
    # A little room lets a real field's buffer take its modes, or a slightly deeper ghost layer.
    size += size // 16
    raw = np.empty(size + _LINE, np.uint8)
    return raw[-raw.ctypes.data % _LINE :][:size]


def empty_like(array: np.ndarray) -> np.ndarray:
    return empty(array.shape, array.dtype)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    array = empty(shape, dtype)
    threads.assign(array, 0)
    return array


def release() -> None:
    """Give the idle buffers back to the system, before work that needs other sizes."""
    _idle.clear()
