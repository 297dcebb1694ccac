"""Private. How ranks fail together, and how many threads each has."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from unevolve.errors import InputError, UnevolveError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm as Intracomm
else:
    Intracomm = Any  # for annotations: importing the class would start MPI

T = TypeVar("T")
#: Set by --threads and by job scripts.
THREADS = "UNEVOLVE_THREADS"


class _Alone:
    """Stands for a communicator in the commands that do not start MPI."""

    rank, size = 0, 1

    def allgather(self, value: T) -> list[T]:
        return [value]

    def bcast(self, value: T, root: int = 0) -> T:
        return value

    def allreduce(self, value: T) -> T:
        return value


ALONE: Any = _Alone()


def thread_count() -> int:
    text = os.environ.get(THREADS) or "1"
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"{THREADS} is {text!r}: set it to a whole number above 0, or unset it")
    return int(text)


@contextmanager
def together(comm: Intracomm) -> Iterator[None]:
    """Run rank-local work, such as file access; if it fails anywhere, all ranks raise the first error.

    The body must not communicate: a rank that has failed would leave the others waiting.
    """
    mine: UnevolveError | None = None
    try:
        yield
    except UnevolveError as error:
        mine = error
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        mine = UnevolveError(f"{where}{error.strerror or error}")
        mine.__cause__ = error
    first = next((error for error in comm.allgather(mine) if error is not None), None)
    if first is not None:
        first.collective = True
        raise first from (mine.__cause__ if mine else None)


def on_root(comm: Intracomm | None, work: Callable[[], T]) -> T:
    """The result of `work`, computed by rank 0 alone and known to all. Without MPI, `comm` is None."""
    if comm is None:
        return work()
    result = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)
