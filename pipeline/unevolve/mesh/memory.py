"""A pool of mesh-sized buffers.

Fresh pages cost more to map than a pass over them. So arrays come from here, and return by themselves when
their last view is dropped: operators can return new arrays and still allocate nothing in a steady state.
"""

import ctypes
import math
import os
import platform
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from unevolve.mesh import threads

_SMALLEST = 1 << 17  # below this, malloc recycles well enough
_LINE = 64
_idle: list[np.ndarray] = []
#: glibc's names for two settings of malloc, and the values that it settles on by itself.
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4
_USUAL = {_TRIM_THRESHOLD: 64 << 20, _MMAP_MAX: 65536}
_keeping = False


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
    """Free the idle buffers, before work that needs other sizes."""
    _idle.clear()


@contextmanager
def keeping_pages() -> Iterator[None]:
    """Have malloc reuse what is freed, for arrays of any size, rather than return it to the system.

    Mapping it again took a third of a mock's making. A user's own settings of malloc are left alone.
    """
    global _keeping
    tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if _keeping or tuned or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc, _keeping = ctypes.CDLL(None), True
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, -1)
    try:
        yield
    finally:
        _keeping = False
        release()
        for setting in _USUAL.items():
            libc.mallopt(*setting)
        libc.malloc_trim(0)
