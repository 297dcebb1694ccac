"""Threads within a rank. Compiled loops and FFTW release Python's lock; only the first thread calls MPI."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numpy as np

from unevolve.parallel import thread_count

T = TypeVar("T")
#: Work on fewer numbers than this is over before another thread has woken.
SMALLEST = 1 << 17
_LINE = 16


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "unevolve")


def count_for(size: int) -> int:
    """The threads that are worth using on so many numbers."""
    return 1 if size < SMALLEST else thread_count()


def each(work: Callable[[int], T], count: int) -> list[T]:
    """work(0), work(1) and so on, all at once."""
    if count == 1:
        return [work(0)]
    others = [_pool(thread_count() - 1).submit(work, thread) for thread in range(1, count)]
    try:
        return [work(0), *(other.result() for other in others)]
    finally:
        wait(others)


def shares(work: Callable[[slice], T], length: int, size: int) -> list[T]:
    """Give each thread a slice of an axis of this `length`, in arrays of this `size`."""
    count = max(min(count_for(size), length), 1)
    return each(lambda i: work(slice(length * i // count, length * (i + 1) // count)), count)


def sweep(loop: Callable[..., T], *arguments: Any) -> list[T]:
    """Run a loop that treats all items alike. Its flat arrays are shared out; the first is the shortest."""
    if thread_count() == 1:
        return [loop(*arguments)]
    length = next(a.size for a in arguments if isinstance(a, np.ndarray))

    def cut(array: np.ndarray, lines: slice) -> np.ndarray:
        width = _LINE * (array.size // max(length, 1))
        return array[lines.start * width : lines.stop * width]

    return shares(
        lambda lines: loop(*(cut(a, lines) if isinstance(a, np.ndarray) else a for a in arguments)),
        -(-length // _LINE),
        length,
    )


def assign(target: np.ndarray, source: np.ndarray | float) -> None:
    """target[...] = source, which is a number or has the same shape."""

    def copy(part: slice) -> None:
        target[part] = source[part] if isinstance(source, np.ndarray) else source

    shares(copy, len(target), target.size)
