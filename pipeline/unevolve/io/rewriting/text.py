"""Text tables. Only the changed cells are written anew: headers, comments, blanks and line ends stay."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.config.text import open_text
from unevolve.errors import InputError
from unevolve.io.tables.text import Layout

#: A number, without the blanks, quotes or comment that its cell may also hold.
_NUMBER = re.compile(r'[^\s"#\ufeff]+')


def rewrite_text(
    source: Path, draft: Path, layout: Layout, columns: Sequence[int], pieces: Iterable[np.ndarray]
) -> None:
    separator = layout.dialect.separator
    if layout.dialect.angles:
        raise InputError(
            f"{layout.path} has sexagesimal angles, which cannot be written: save them in degrees"
        )
    cell = r'"[^"]*"(?!\S)|\S+'
    if separator:
        mark = re.escape(separator)
        cell = rf'(?:^|(?<={mark}))(?: *"(?:[^"]|"")*")?[^{mark}]*'
    cells = re.compile(cell)

    def changed(line: str, values: Sequence[float]) -> str:
        spans = [found.span() for found in islice(cells.finditer(line), max(columns) + 1)]
        for column, value in sorted(zip(columns, values, strict=True), reverse=True):
            if value == value:
                old = _NUMBER.search(line, *spans[column]) if column < len(spans) else None
                if old is None or layout.dialect.number(old[0].replace("−", "-")) is None:
                    raise InputError(
                        f"{layout.path}: column {column + 1} cannot be told from its neighbours in the line "
                        f"{line.strip()[:70]!r}: save the table as plain CSV"
                    )
                number = f"{value:#.9g}".replace(".", layout.dialect.decimal)
                line = line[: old.start()] + number + line[old.end() :]
        return line

    with source.open("rb") as raw:
        # Bytes that are not of the encoding pass through as they are.
        options: dict[str, Any] = {"encoding": open_text(raw).encoding, "errors": "surrogateescape"}
    values = chain.from_iterable(piece.tolist() for piece in pieces)
    with source.open(newline="", **options) as old, draft.open("w", newline="", **options) as new:
        new.writelines(islice(old, len(layout.header)))
        for line in old:
            is_row = line[0].isalnum() or layout.kind(line.strip("\r\n\ufeff")) == "row"
            new.write(changed(line, next(values)) if is_row else line)
