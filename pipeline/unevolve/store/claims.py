"""Gives each task to one runner at a time, by renaming folders alone: Lustre and NFS may lack file locks.

A task's work folder holds claim-0, claim-1, ..., of which the highest counts. A runner takes over from a dead
one by making the next, which only one can do. Results are drafted inside the claim and the successor removes
it, so a runner that was wrongly thought dead cannot commit.
"""

from __future__ import annotations

import errno
import json
import os
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NotRequired, TypedDict

from unevolve.errors import InputError, UnevolveError
from unevolve.io.drafts import birth
from unevolve.store.records import FORMAT, checksum, names_in, read_if_there

#: A runner on another machine counts as dead once it has been silent for this long.
LEASE_SECONDS = 120.0
_HEARTBEAT_SECONDS = 10.0
_OWNER = "owner.json"
_RUNNER = ".runner-"


class Owner(TypedDict):
    """The process that holds a claim."""

    format: int
    host: str
    #: Two processes that share these can see whether the other lives, by its `pid` and its `birth`.
    machine: list[str]
    pid: int
    birth: str | None
    #: SLURM's, and how often that has been requeued.
    job: str | None
    restart: int
    since: float
    runner: NotRequired[str]


class Claim:
    """A claim that this process holds. `path` is a folder of its own."""

    def __init__(self, path: Path, owner: bytes) -> None:
        self.path, self._owner = path, owner
        self._ended = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def held(self) -> bool:
        return _latest(self.path.parent) == self.path and read_if_there(self.path / _OWNER) == self._owner

    def check(self) -> None:
        if not self.held():
            raise UnevolveError(f"another runner has taken over {self.path.parent.name}")

    def release(self) -> None:
        """Let others take the task, and leave them what else is in the work folder. Needs no free space."""
        if names_in(self.path.parent) == [self.path.name]:
            return self.finish()
        self._ended.set()
        with suppress(OSError):
            if self.held():
                shutil.rmtree(self.path / "draft", ignore_errors=True)
                # The folder stays, and not empty, so that its number is not given out again.
                (self.path / _OWNER).rename(self.path / "released")

    def finish(self) -> None:
        """Remove the whole work folder."""
        self._ended.set()
        with suppress(OSError):
            if self.held():
                discard(self.path.parent)

    def _beat(self) -> None:
        while not self._ended.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(self.path / _OWNER)


def acquire(folder: Path, runner: str = "") -> Claim | None:
    """Claim a work folder, unless a live runner has it. `runner` is the same for all ranks of one command."""
    latest = _latest(folder)
    if latest and _live_owner(latest, time.time()):
        return None
    path = folder / f"claim-{_number(latest.name) + 1 if latest else 0}"
    token = secrets.token_hex(6)
    bid, owner = folder / f"bid-{token}", json.dumps({**_this_process(), "runner": runner, "token": token})
    try:
        folder.mkdir(exist_ok=True)
        bid.mkdir()
        (bid / _OWNER).write_text(owner)
        # Machines' clocks differ: the filesystem's has the last word.
        if latest and _live_owner(latest, (bid / _OWNER).stat().st_mtime):
            return None
        bid.rename(path)
    except OSError as error:
        raced = error.errno in (errno.ENOENT, errno.EEXIST, errno.ENOTEMPTY, errno.ESTALE)
        if not raced or not folder.parent.is_dir():
            raise
        # Over NFS a repeated request can report failure for a rename that worked, so look.
    finally:
        shutil.rmtree(bid, ignore_errors=True)
    claim = Claim(path, owner.encode())
    if not claim.held():
        claim.finish()
        return None
    for name in names_in(folder):
        if name.startswith(("bid-", ".trash-")) or 0 <= _number(name) < _number(path.name):
            discard(folder / name)
    return claim


@contextmanager
def reserving(folder: Path, config: str, out: Path) -> Iterator[None]:
    """Keep a directory for the runners of one config, each of which holds a claim of its own in `folder`.

    A runner claims before it looks, so two that start together cannot miss each other.
    """
    prefix, claim = f"{_RUNNER}{checksum(config.encode())[:16]}-", None
    with suppress(OSError):  # a finished run can be shown from a directory that is read-only or full
        claim = acquire(folder / (prefix + secrets.token_hex(6)))
    try:
        for name in (name for name in names_in(folder) if name.startswith(_RUNNER)):
            if abandoned(folder / name):
                with suppress(OSError):
                    discard(folder / name)
            elif not name.startswith(prefix) and (owner := holder(folder / name)):
                raise InputError(
                    f"{out} is in use for other settings, by process {owner['pid']} on {owner['host']}, and "
                    "can show only one result: wait for that run to end, or choose another --out"
                )
        yield
    finally:
        if claim:
            claim.finish()


def holder(folder: Path) -> Owner | None:
    """The live runner that has claimed a work folder: its host, pid, job and start time."""
    latest = _latest(folder)
    return _live_owner(latest, time.time()) if latest else None


def abandoned(folder: Path) -> bool:
    """Whether the last runner died holding its claim."""
    latest = _latest(folder)
    return latest is not None and (latest / _OWNER).exists() and holder(folder) is None


def discard(folder: Path) -> None:
    """Remove a folder so that others see it whole or not at all."""
    trash = folder.with_name(f".trash-{secrets.token_hex(6)}")
    with suppress(FileNotFoundError):
        folder.rename(trash)
    shutil.rmtree(trash, ignore_errors=True)


def _number(name: str) -> int:
    digits = name.removeprefix("claim-")
    return int(digits) if name != digits and digits.isdecimal() else -1


def _latest(folder: Path) -> Path | None:
    highest = max(map(_number, names_in(folder)), default=-1)
    return folder / f"claim-{highest}" if highest >= 0 else None


def _live_owner(claim: Path, now: float) -> Owner | None:
    try:
        # Opening a file makes an NFS client fetch its present time stamp.
        with (claim / _OWNER).open("rb") as file:
            silence, owner = now - os.fstat(file.fileno()).st_mtime, json.load(file)
        me = _this_process()
        exited = owner["machine"] == me["machine"] and birth(owner["pid"]) != owner["birth"]
        requeued = me["job"] and owner["job"] == me["job"] and owner["restart"] < me["restart"]
    except (FileNotFoundError, ValueError, KeyError):
        return None
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
        return None
    return None if exited or requeued or silence > LEASE_SECONDS else owner


def _this_process() -> Owner:
    machine = [socket.gethostname(), str(os.getuid())]
    with suppress(OSError):  # containers may share a host name and not their process numbers
        machine += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return {
        "format": FORMAT,
        "host": machine[0],
        "machine": machine,
        "pid": os.getpid(),
        "birth": birth(os.getpid()),
        "job": os.environ.get("SLURM_JOB_ID"),
        "restart": int(os.environ.get("SLURM_RESTART_COUNT", 0)),
        "since": time.time(),
    }
