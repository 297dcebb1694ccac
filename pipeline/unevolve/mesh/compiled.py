"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from unevolve.mesh.kernel_cache import KernelCache

#: The modules whose pieces are compiled into kernels elsewhere.
SHARED = ("compiled.py", "lanes.py", "paint/stencils.py")


@cache
def _version(file: str) -> str:
    """A digest of all the source that can go into a kernel."""
    here = Path(__file__)
    shared = [here.parent / name for name in SHARED]
    sources = (path.read_bytes() for path in (Path(file), *shared) if path.is_file())
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    # numba checks only the kernel's own file, by its size and time. It names the cache after the function.
    function.__qualname__ += f".{_version(function.__code__.co_filename)}"
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # nowhere to keep a cache
        compiled._cache = KernelCache(function)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop. Products and sums may fuse, but NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"contract"})


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop whose sums may be reordered, so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def row_kernel(function: Callable[..., Any]) -> Any:
    """Compile a short loop that only kernels can call. It may not allocate, and so counts no references."""
    return _compile(function, fastmath={"contract"}, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a piece of a kernel."""
    return numba.njit(inline="always", error_model="numpy")(function)
