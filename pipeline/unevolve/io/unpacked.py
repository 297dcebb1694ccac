"""Temporary copies of files that cannot be read in parts: compressed ones, UTF-16 and XML.

One process on a machine makes a copy. The others link to it, so it lasts as long as any of them does.
"""

import atexit
import bz2
import fcntl
import gzip
import hashlib
import lzma
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from unevolve.config.text import open_text
from unevolve.errors import InputError
from unevolve.io.arrays import reading
from unevolve.io.drafts import HOST, birth, remove

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
#: Those of this process's copies.
_folders: set[Path] = set()


def unpacked(path: Path) -> Path:
    """`path`, or a copy of what it holds if it is compressed."""
    start = b""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(8)
    module = next((module for magic, module in _PACKED.items() if start.startswith(magic)), None)
    if module is None:
        return path

    def unpack(to: Path) -> None:
        with module.open(path) as source, to.open("wb") as target:
            while True:
                with reading(path, "a compressed file"):
                    chunk = source.read(2**22)
                if not chunk:
                    return
                target.write(chunk)

    return copy_of(path, path.stem, unpack)


def as_utf8(path: Path) -> Path:
    """A text file, or a copy of it in which any range of lines can be decoded alone."""
    plain = unpacked(path)

    def recode(to: Path) -> None:
        with plain.open("rb") as file, to.open("w", encoding="utf-8") as target:
            shutil.copyfileobj(open_text(file), target)

    with reading(path, "text"), plain.open("rb") as file:
        wide = not open_text(file).encoding.startswith("utf-8")
    return copy_of(path, f"{path.name}.utf8", recode) if wide else plain


def copy_of(path: Path, name: str, write: Callable[[Path], None]) -> Path:
    """What `write` makes of `path`, as a file called `name`."""
    status, root = path.stat(), Path(tempfile.gettempdir(), f"unevolve-{os.getuid()}-{HOST}")
    identity = path.resolve(), status.st_ino, status.st_size, status.st_mtime_ns, name
    key = hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]
    own = root / f"{os.getpid()}-{key}" / name
    try:
        root.mkdir(0o700, exist_ok=True)
        if root.lstat().st_uid != os.getuid():
            raise PermissionError(0, "it belongs to another user")
        if not own.exists():
            _link_or_write(own, key, write)
    except OSError as error:
        raise InputError(
            f"{path} cannot be unpacked into {root} ({error.strerror}): set TMPDIR to a folder with room"
        ) from None
    return own


def _link_or_write(own: Path, key: str, write: Callable[[Path], None]) -> None:
    root = own.parent.parent
    with (root / "lock").open("w") as lock:
        with suppress(OSError):  # without locks, each process makes its own
            fcntl.flock(lock, fcntl.LOCK_EX)
        own.parent.mkdir(exist_ok=True)
        _folders.add(own.parent)
        for other in root.glob(f"*-{key}"):
            with suppress(OSError):
                own.hardlink_to(other / own.name)
        for other in root.glob("*-*"):
            if birth(int(other.name.partition("-")[0])) is None:
                remove(other)
        if not own.exists():
            write(draft := own.with_name(f"{own.name}.part"))
            draft.rename(own)


@contextmanager
def discarding_copies() -> Iterator[None]:
    """Remove the copies that this process makes within, as those of a thousand files would fill the disk."""
    before = set(_folders)
    try:
        yield
    finally:
        for folder in _folders - before:
            shutil.rmtree(folder, ignore_errors=True)
        _folders.intersection_update(before)


@atexit.register
def _remove_copies() -> None:
    for folder in _folders:
        shutil.rmtree(folder, ignore_errors=True)
