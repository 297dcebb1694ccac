"""Private. Turns a failure that only some ranks see into one that all of them raise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from unevolve.errors import UnevolveError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

T = TypeVar("T")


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


def on_root(comm: Intracomm, work: Callable[[], T]) -> T:
    """The result of `work`, computed by rank 0 alone and known to all."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)
