"""Turns bytes into text, for every file that people write or save."""

import codecs
import io
import json
from pathlib import Path
from typing import BinaryIO

from unevolve.errors import InputError

#: Configs and tables that are read whole are far smaller.
MAX_BYTES = 2**26


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("unevolve.cp1252", _as_windows)


def open_text(file: BinaryIO) -> io.TextIOWrapper:
    """UTF-8, UTF-16 or UTF-32, with or without a byte order mark, or Windows-1252; with plain newlines.

    The first four bytes decide, by the rule of RFC 4627. Statistical detectors misread short files.
    """
    start = file.read(4)
    file.seek(0)
    return io.TextIOWrapper(file, json.detect_encoding(start), "unevolve.cp1252")


def text_of(path: str | Path, raw: bytes) -> str:
    """Bytes of the file `path`, as text."""
    text = open_text(io.BytesIO(raw)).read()
    if "\0" in text:
        raise InputError(f"{path} is not a text file; check the path")
    return text.replace("\ufeff", "")  # files that were joined keep their marks


def read_text(path: str | Path) -> str:
    """A small text file."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{path} is over {MAX_BYTES >> 20} MiB, too large for a config or table; check the path"
        )
    return text_of(path, raw)
