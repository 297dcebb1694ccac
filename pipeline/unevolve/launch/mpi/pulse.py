"""Names a rank that has stopped answering. The others would wait for it in silence.

From a thread, each rank touches a file of its own and watches that of the next rank. Only changes count, so
the machines' clocks need not agree.
"""

import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from unevolve.launch.progress import warn
from unevolve.parallel import Intracomm

BEAT_SECONDS = 15.0
_MISSED_BEATS = 4


@contextmanager
def watching(comm: Intracomm, folder: Path) -> Iterator[None]:
    """Collective. A run that is over within one beat writes nothing."""
    if comm.size == 1:
        yield
        return
    runner, rank = comm.bcast(secrets.token_hex(6)), (comm.rank + 1) % comm.size
    who = comm.sendrecv(
        f"on {socket.gethostname()} (process {os.getpid()})", (comm.rank - 1) % comm.size, source=rank
    )
    own, other = (folder / f".draft-pulse-{runner}-{each}" for each in (comm.rank, rank))
    ended = threading.Event()
    thread = threading.Thread(target=_watch, args=(own, other, f"rank {rank} {who}", ended), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        with suppress(OSError):
            own.unlink()


def _watch(own: Path, other: Path, who: str, ended: threading.Event) -> None:
    last, missed = b"", 0
    while not ended.wait(BEAT_SECONDS):
        seen = last
        with suppress(OSError):
            own.write_text(str(time.time()))
        with suppress(OSError):
            seen = other.read_bytes()
        if seen != last and missed >= _MISSED_BEATS:
            warn(f"{who} answers again")
        last, missed = seen, 0 if seen != last else missed + 1
        if missed == _MISSED_BEATS:
            warn(
                f"{who} has not answered for {missed * BEAT_SECONDS:.0f} s, and the run waits for it: if it "
                "is frozen or its host is down, end the run and start it again"
            )
