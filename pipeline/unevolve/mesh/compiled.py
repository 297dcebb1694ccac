"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to keep a cache
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop. Products and sums may fuse, but NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"contract"})


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop whose sums may be reordered, so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def row_kernel(function: Callable[..., Any]) -> Any:
    """Compile a short loop that other kernels call. It may not allocate, and so counts no references."""
    return _compile(function, fastmath={"contract"}, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a piece of a kernel."""
    return numba.njit(inline="always", error_model="numpy")(function)
