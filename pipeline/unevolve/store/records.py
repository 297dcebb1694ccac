"""Small files that appear whole or not at all, and JSON records that carry their own checksum."""

import hashlib
import json
import os
import re
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from unevolve.errors import InputError

#: The version of everything in a run directory.
FORMAT = 1
_SEALED = re.compile(rb'\{"sha256": "([0-9a-f]{64})", "record":\n(.*)\n\}\n', re.DOTALL)


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def seal(record: Mapping[str, object]) -> bytes:
    """JSON that holds the record, its format version and a checksum of both."""
    body = json.dumps({"format": FORMAT, **record}, default=lambda array: array.tolist()).encode()
    return b'{"sha256": "%s", "record":\n%s\n}\n' % (checksum(body).encode(), body)


def unseal(raw: bytes, path: Path) -> dict[str, Any] | None:
    """The record in `raw`, which was read from `path`, or None if any byte has changed."""
    found = _SEALED.fullmatch(raw)
    if not found or checksum(found[2]) != found[1].decode():
        return None
    record = json.loads(found[2])
    if record["format"] > FORMAT:
        raise InputError(f"{path} was written by a later version of unevolve: upgrade, or use another --out")
    return record


def read_if_there(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def read_record(path: Path) -> dict[str, Any] | None:
    """The sealed record in a file, or None if that is missing or damaged."""
    return unseal(read_if_there(path) or b"", path)


def names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def write_durably(path: Path, data: bytes) -> None:
    try:
        with path.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_atomically(path: Path, data: bytes, scratch: Path) -> None:
    """Replace `path` in one step, by way of a file in `scratch`, a folder on the same filesystem."""
    draft = scratch / f".draft-{secrets.token_hex(6)}"
    try:
        write_durably(draft, data)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    """Make a folder's entries survive a power cut, where the filesystem offers that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
