"""Decodes text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from unevolve.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Configs and tables that are read whole are far smaller.
MAX_BYTES = 2**26


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes show; UTF-8 where they show none."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8"


def read_text(path: str | Path) -> str:
    """A small text file, with plain newlines."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{path} is over {MAX_BYTES >> 20} MiB, too large for a config or table; check the path"
        )
    return decode(path, raw, encoding_of(raw))


def decode(path: str | Path, raw: bytes, encoding: str) -> str:
    """Bytes of the file `path` as text, with plain newlines."""
    try:
        decoded = raw.decode(encoding)
    except UnicodeDecodeError:
        # A legacy code page: keys and numbers are ASCII in all of them.
        decoded = raw.decode("cp1252", errors="replace")
    if "\0" in decoded:
        raise InputError(f"{path} is not a text file; check the path")
    return decoded.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
