"""numba's cache of compiled kernels, without the work that it repeats at every start of every rank."""

import os
import sys
from collections.abc import Callable
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

#: Ranks compile much the same kernels, so only the first few store theirs.
_WRITERS = 4


class _Unprobed:
    """numba tries a folder by making a file in it: for every kernel, on every rank, at every start."""

    get_cache_path: Callable[[], str]

    def ensure_cache_path(self) -> None:
        if not os.path.isdir(path := self.get_cache_path()):
            os.makedirs(path, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(path)


class _Files(CompileResultCacheImpl):
    _locator_classes: list[Any] = [  # noqa: RUF012
        type(each.__name__, (_Unprobed, each), {}) for each in CompileResultCacheImpl._locator_classes
    ]


class KernelCache(FunctionCache):
    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first load its whole compiler. A stored kernel needs only the memory allocator."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        mpi = sys.modules.get("mpi4py.MPI")
        if not (mpi and mpi.Is_initialized()) or mpi.COMM_WORLD.rank < _WRITERS:
            super().save_overload(signature, compiled)
