"""Checksums of the input files, which stand for them in fingerprints."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from unevolve.config.keys import split_column
from unevolve.errors import InputError
from unevolve.io.file_sets import related_files
from unevolve.parallel import Intracomm, on_root, together
from unevolve.store.records import checksum

# A file may change again within one tick of its filesystem's clock, and keep its time stamps.
_TICK_SECONDS = 2.0


class Seen(NamedTuple):
    """A file that keeps its size and time stamps is not read again. JSON stores this as a list."""

    stamp: list[int] | None
    sha256: str


@dataclass(frozen=True)
class Inputs:
    #: For each path in the config: a file's SHA-256, or the SHA-256 of a list of those of its files.
    digests: dict[str, str]
    seen: dict[str, Seen]

    def refreshed(self) -> Inputs:
        """The same inputs, looked at again; an InputError if any has changed."""
        now = digest_inputs(self.digests, self.seen)
        for path, digest in self.digests.items():
            if now.digests[path] != digest:
                raise InputError(
                    f"{path} has changed since this run was started or submitted: start it again"
                )
        return now


def digest_inputs(paths: Iterable[str], seen: Mapping[str, Seen], comm: Intracomm | None = None) -> Inputs:
    """The checksums of files and folders. Given `comm` it is collective, and the ranks share the files."""

    def list_files() -> dict[str, list[str]]:
        return {path: [str(file) for file in _files_of(Path(split_column(path)[0]))] for path in paths}

    members = on_root(comm, list_files)
    files = sorted({file for group in members.values() for file in group})
    if comm is None:
        entries = {file: _digest_file(file, seen.get(file)) for file in files}
    else:
        with together(comm):
            share = {file: _digest_file(file, seen.get(file)) for file in files[comm.rank :: comm.size]}
        entries = {file: entry for part in comm.allgather(share) for file, entry in part.items()}

    digests = {}
    for path, group in members.items():
        if group == [path]:
            digests[path] = entries[path].sha256
            continue
        # Names count within a folder, but a snapshot's numbered files may be renamed.
        names = [file.removeprefix(path) if file.startswith(path + os.sep) else "" for file in group]
        if column := split_column(path)[1]:
            names = [f"{name}:{column}" for name in names]
        digests[path] = checksum(
            repr([(n, entries[f].sha256) for n, f in zip(names, group, strict=True)]).encode()
        )
    return Inputs(digests, entries)


def contents_of(path: str, seen: Mapping[str, Seen]) -> set[str]:
    """A checksum for each match of a pattern, or for the one file or folder. Links and copies share it."""
    return set(digest_inputs(map(str, related_files(path)), seen).digests.values())


def _files_of(path: Path) -> list[Path]:
    """A file, all the files in a folder, or all the parts of a snapshot."""
    files = []
    for part in related_files(path) or [path]:
        if not part.exists():
            raise InputError(f"{part} does not exist: check the path, which is relative to the config file")
        if not part.is_dir() and not part.is_file():
            raise InputError(f"{part} is not a plain file: save its content to one")
        files += [part] if part.is_file() else []
        for folder, subfolders, names in os.walk(part, followlinks=True):
            subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
            files += [Path(folder, n) for n in sorted(names) if n[0] != "." and Path(folder, n).is_file()]
    return files


def _digest_file(path: str, before: Seen | None) -> Seen:
    try:
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
            if before and before[0] == stamp:
                return Seen(*before)
            settled = abs(time.time() - status.st_ctime) > _TICK_SECONDS
            return Seen(stamp if settled else None, hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path and its permissions") from None
