"""Files that appear whole or not at all, and the removal of what killed processes leave."""

import os
import re
import shutil
import signal
import socket
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from unevolve.errors import InputError
from unevolve.parallel import Intracomm, on_root

HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_DRAFT = re.compile(r"\.(?P<target>.+)\.[0-9a-f]{8}(-(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9}))?\.(part|old)")
#: For an output that is a folder: whether one that exists is an earlier such output.
Replaceable = Callable[[Path], bool] | None


def birth(pid: int) -> str | None:
    """What tells a process from a later one with its number; None once it has exited."""
    try:
        if not Path("/proc/self/stat").exists():
            os.kill(pid, 0)
            return ""
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return None
    return None if state in b"ZX" else fields[18].decode()


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def check_target(path: Path, folder: Replaceable = None) -> None:
    parent = path.absolute().parent
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path} cannot be written: {parent} is not a folder that you can write to")
    if path.is_dir() and not (folder and path.name and (not any(path.iterdir()) or folder(path))):
        raise InputError(f"{path} is a folder with other contents, and is left alone: choose another name")
    if folder and path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, and a bigfile is a folder: choose another name")


def _sweep(path: Path) -> None:
    """Remove dead processes' drafts. Those of other machines are presumed dead if they are of this path."""
    for entry in path.parent.glob(".*"):
        draft = _DRAFT.fullmatch(entry.name)
        if draft and (
            birth(int(draft["pid"])) is None if draft["host"] == HOST else draft["target"] == path.name
        ):
            with suppress(OSError):
                remove(entry)


@contextmanager
def _removed_if_terminated(draft: Path) -> Iterator[None]:
    """SIGTERM, which a time limit sends, runs no `finally`."""
    previous = signal.getsignal(signal.SIGTERM)

    def end(number: int, _: object) -> None:
        remove(draft)
        signal.signal(number, previous)
        signal.raise_signal(number)

    if previous != signal.SIG_DFL or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def drafting(path: Path, comm: Intracomm) -> Iterator[Path]:
    """A free name beside `path`. Whatever has that name at the end is removed. Collective."""

    def prepare() -> Path:
        _sweep(path.absolute())
        name = f".{path.absolute().name}.{uuid.uuid4().hex[:8]}-{HOST}-{os.getpid()}.part"
        return path.absolute().with_name(name)

    draft = on_root(comm, prepare)
    try:
        with _removed_if_terminated(draft):
            yield draft
    finally:
        if comm.rank == 0:
            remove(draft)


@contextmanager
def replacing(path: Path, comm: Intracomm, folder: Replaceable = None) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well. Collective."""

    def publish() -> None:
        if path.is_dir():
            old = draft.with_suffix(".old")
            path.rename(old)
            draft.rename(path)
            remove(old)
        else:
            draft.replace(path)

    on_root(comm, lambda: check_target(path, folder))
    with drafting(path, comm) as draft:
        yield draft
        on_root(comm, publish)
