"""Starts MPI, and makes any failure end all ranks with one message."""

from __future__ import annotations

import errno
import os
import re
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from unevolve.errors import InputError, UnevolveError
from unevolve.launch.mpi.mpiexec import report_status
from unevolve.launch.progress import say

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm, Request

#: How long a rank that has failed waits for the others to fail too, before it ends them.
PATIENCE_SECONDS = 5.0
# Where launchers put the number of processes and each one's place; the innermost launcher comes first.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("PALS_LOCAL_SIZE", "PALS_RANKID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """How many processes a launcher says that it started, and this one's place among them. Needs no MPI."""
    for size, rank in _LAUNCHERS:
        in_shell = size.startswith("SLURM") and "SLURM_PTY_PORT" in environment  # from `srun --pty bash`
        if environment.get(size, "").isdecimal() and environment.get(rank, "").isdecimal() and not in_shell:
            return int(environment[size]), int(environment[rank])
    return 1, 0


def start(given: Intracomm | None = None) -> Intracomm:
    """The ranks given, or else all. Refuses separate copies, which each take themselves for rank 0 of 1."""
    _ensure_kernel_cache()
    if given is not None:
        return given
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise UnevolveError(
            "no MPI library was found: `pip install mpich`, or on a cluster load its MPI module"
        ) from None
    copies, _ = launched()
    if copies > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {copies} separate copies, not {copies} ranks, because it does not match "
            f"mpi4py's {MPI.get_vendor()[0]}: use `unevolve ... -n {copies}`, that MPI's own mpiexec, "
            "or srun with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)"
        )
    return MPI.COMM_WORLD


def unlink_shared_memory(comm: Intracomm) -> None:
    """Collective over all ranks.

    MPICH 5 names its shared memory after the job, and leaves it behind when it is killed. The same job, once
    requeued, then fails to start. The name has done its work when every rank has the memory mapped.
    """
    comm.Barrier()
    with suppress(OSError):
        for name in set(
            re.findall(r"/dev/shm/mpich_shm_\w+$", Path("/proc/self/maps").read_text(errors="replace"), re.M)
        ):
            os.unlink(name)


def _ensure_kernel_cache() -> None:
    """numba caches beside the source or else in the home folder, and fails if it can write to neither."""
    home_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute() / "numba"
    nearest = next(folder for folder in (home_cache, *home_cache.parents) if os.path.exists(folder))
    if "NUMBA_CACHE_DIR" in os.environ or any(
        os.access(p, os.W_OK) for p in (Path(__file__).parent, nearest)
    ):
        return
    folder = Path(tempfile.gettempdir(), f"unevolve-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    # Cached kernels are code: never load another user's.
    os.environ["NUMBA_CACHE_DIR"] = (
        str(folder) if folder.lstat().st_uid == os.getuid() else tempfile.mkdtemp()
    )


def wait(request: Request, seconds: float = float("inf")) -> bool:
    """Whether a request completes in time. It sleeps, where a blocking call would keep a core busy."""
    started = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - started
        if waited > seconds:
            return False
        time.sleep(min(0.02, waited / 10))
    return True


def explained(error: BaseException) -> UnevolveError:
    """Any failure as one with a message for the user."""
    if isinstance(error, UnevolveError):
        return error
    if isinstance(error, OSError) and error.strerror:
        advice = "; free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        found = UnevolveError(f"{f'{error.filename}: ' if error.filename else ''}{error.strerror}{advice}")
    elif isinstance(error, MemoryError):
        found = UnevolveError(
            "out of memory: spread the task over more nodes; `unevolve plan` gives the need"
        )
    else:
        summary, trace = traceback.format_exception_only(error), traceback.format_exception(error)
        found = UnevolveError(f"unexpected {summary[-1].strip()}\n{''.join(trace).rstrip()}")
    found.__cause__ = error
    return found


@contextmanager
def ending_together(
    comm: Intracomm, last_words: Callable[[UnevolveError], UnevolveError] = explained
) -> Iterator[None]:
    """If the body, which may communicate, fails on any rank, either all raise one error or all are aborted.

    `last_words` is called on the one rank that reports an abort, and gives the error to report.
    """
    channel = comm.Dup()
    try:
        yield
    except Exception as failure:
        error = explained(failure)
        if not wait(channel.Ibarrier(), PATIENCE_SECONDS):
            _yield_to_lower_ranks(channel)
            abort(last_words(error))
        first = channel.bcast(error)
        first.collective = True
        raise first from error.__cause__
    finally:
        channel.Free()


def _yield_to_lower_ranks(channel: Intracomm) -> None:
    """Of several ranks that failed, only the lowest returns."""
    for higher in range(channel.rank + 1, channel.size):
        channel.Isend(b"", higher).Free()
    if wait(channel.Irecv(bytearray()), 1.0):
        time.sleep(10 * PATIENCE_SECONDS)


def abort(error: UnevolveError) -> NoReturn:
    """Report an error, and end every rank from this one."""
    from mpi4py import MPI

    with suppress(OSError):
        say(f"unevolve: {error}")
        report_status(error.exit_status)
    if MPI.COMM_WORLD.size > 1:
        time.sleep(0.3)  # a launcher drops the output that it has not yet passed on
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.__stderr__.fileno() if sys.__stderr__ else 2)
        MPI.COMM_WORLD.Abort(error.exit_status)
    os._exit(error.exit_status)
