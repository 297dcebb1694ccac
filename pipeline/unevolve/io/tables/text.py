"""Text tables, as programs write them and as people and spreadsheets save them.

Each line is blank, a comment, part of the header or a row. Below the line of names, a line that holds a
number is a row, whatever its other cells hold. Only a table without names is judged by its numbers.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from unevolve.config.text import read_text
from unevolve.errors import InputError, counted
from unevolve.io.tables.dialect import (
    GROUPED,
    MISSING,
    Dialect,
    find_dialect,
    is_blank,
    is_comment,
    names_places,
)
from unevolve.io.tables.units import is_decoration
from unevolve.io.unpacked import unpacked

#: The layout is judged from about this many lines, evenly spread.
_SAMPLE = 40
#: What a column that may have gaps can hold besides numbers.
_WORDS = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0} | dict.fromkeys(MISSING, math.nan)
_MARKED_NAME = re.compile(r"\s*[#%!][^\s#%!]")
_KINDS = {"row": "row", "header": "header line", "comment": "comment", "blank": "blank line"}


@dataclass(frozen=True)
class Layout:
    """What the start of a file shows of its table."""

    path: str
    dialect: Dialect
    #: For each column, whether most rows hold a number in it.
    numeric: tuple[bool, ...]
    #: The lines above the first row.
    header: tuple[str, ...]
    #: Each header line that has one label for each column, lowest first; without units.
    spellings: tuple[tuple[str, ...], ...]
    #: All the cells of a usual row.
    example: tuple[str, ...]
    #: Whether a line such as "#3,1.5,2.5" is a row with the name #3. Otherwise it has been commented out.
    marked_names: bool = False

    @property
    def labels(self) -> tuple[tuple[str, ...], ...]:
        """The spellings in lower case."""
        return tuple(tuple(name.lower() for name in names) for names in self.spellings)

    @property
    def width(self) -> int:
        return len(self.numeric)

    def kind(self, line: str) -> str:
        """That of a line below the header: "row", "blank", "comment", or "marked" for a commented row."""
        if not is_comment(line):
            return "blank" if is_blank(line) else "row"
        cells = self._cells(line)
        named = _MARKED_NAME.match(line) and not self.numeric[0] and len(cells) == len(self.example)
        if not (named and self.holds_values(cells)):
            return "comment"
        return "row" if self.marked_names else "marked"

    def is_row(self, line: str) -> bool:
        return line[:1].isalnum() or self.kind(line) == "row"

    def _cells(self, line: str) -> list[str]:
        return self.dialect.cells(line, len(self.example))

    def holds_values(self, cells: Sequence[str]) -> bool:
        """Whether at least half of what stands in the numeric columns is numbers, or marks of none."""
        filled = [cell for cell, numeric in zip(cells, self.numeric, strict=False) if numeric and cell]
        words = [cell for cell in filled if self.dialect.number(cell) is None and cell.lower() not in MISSING]
        return len(filled) >= max(1, 2 * len(words))

    def parse(
        self,
        lines: Sequence[str],
        columns: Sequence[int],
        line_number: Callable[[int], int],
        gaps: Collection[int] = (),
    ) -> np.ndarray:
        """The values of `columns`, as [rows, columns]. `line_number` places `lines[i]` in the file.

        They are finite, except that the columns `gaps` are NaN where a value is missing.
        """
        for column in columns:
            if column >= max(len(self.example), self.width):
                raise InputError(
                    f"{self.path} has {counted(self.width, 'column')}, so no column {column + 1}"
                )
        rows = [i for i, line in enumerate(lines) if self.is_row(line)]
        values = self._by_arrow([lines[i] for i in rows], columns)
        if values is not None and np.isfinite(values[:, [c not in gaps for c in columns]]).all():
            return values
        parsed = [self._row(lines[i], columns, gaps, partial(line_number, i)) for i in rows]
        return np.array(parsed, np.float64).reshape(-1, len(columns))

    def _by_arrow(self, rows: Sequence[str], columns: Sequence[int]) -> np.ndarray | None:
        """None for what pyarrow cannot read, such as Fortran's exponents, angles or a damaged row."""
        import pyarrow
        from pyarrow import csv

        separator = self.dialect.separator
        text = "\n".join(rows if separator else (" ".join(row.split()) for row in rows))
        if "#" in text or ' "' in text:
            return None
        names = [str(i) for i in range(len(self.example))]
        wanted = [str(column) for column in columns]
        try:
            table = csv.read_csv(
                pyarrow.BufferReader(text.encode()),
                csv.ReadOptions(use_threads=False, column_names=names),
                csv.ParseOptions(delimiter=separator or " "),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, "float64"),
                    include_columns=wanted,
                    null_values=list(MISSING),
                    decimal_point=self.dialect.decimal,
                ),
            )
        except pyarrow.ArrowException:
            return None
        if len(table) != len(rows):  # a stray quote has joined lines
            return None
        return np.concatenate([batch.to_tensor(null_to_nan=True).to_numpy() for batch in table.to_batches()])

    def _row(
        self, line: str, columns: Sequence[int], gaps: Collection[int], number: Callable[[], int]
    ) -> list[float | None]:
        cells = self._cells(line)
        own = [cells[column] if column < len(cells) else "(none)" for column in columns]
        values = [
            _WORDS[cell.lower()] if column in gaps and cell.lower() in _WORDS else self.dialect.number(cell)
            for column, cell in zip(columns, own, strict=True)
        ]
        pairs = zip(columns, values, strict=True)
        wrong = next((c for c, v in pairs if v is None or not (c in gaps or math.isfinite(v))), None)
        counts = (len(self.example), *map(len, self.spellings[:1]))
        # Notes after the last number may have any length.
        whole = len(cells) in counts or self.dialect.extent(cells) == self.dialect.extent(self.example)
        if wrong is None and whole:
            return values
        example = "".join(self.example[wrong:][:1]) if wrong is not None else ""
        if example.lower() not in MISSING and self.dialect.number(example) is None and wrong is not None:
            raise InputError(
                f"{self.path}: column {wrong + 1} is not a finite number in line {number()}, nor in most "
                f"rows, which have words such as {example!r}: name the columns in the table's header, or "
                "choose them in the config"
            )
        cause = f"it has {len(cells)} columns where other rows have {len(self.example)}"
        if wrong is not None:
            cause = f"column {wrong + 1} is not a finite number"
        raise InputError(
            f"{self.path}, line {number()} ({line.strip()[:70]!r}): {cause}, in a table {self.dialect}; mend "
            'the line (numbers take no thousands separators) or put "# " before it'
        )


def account(counts: Counter[str]) -> str:
    """How many lines there are of each `Layout.kind`, and in the header."""
    shown = counts + Counter(comment=counts["marked"])
    text = ", ".join(counted(shown[kind], noun) for kind, noun in _KINDS.items() if shown[kind])
    marked = f"; {counts['marked']} of the comments would be rows without their mark"
    return text + marked if counts["marked"] else text


def find_layout(path: str | Path, lines: Sequence[str], marked_names: bool = False) -> Layout:
    """The layout of the table that starts with `lines`."""
    filled = [i for i, line in enumerate(lines) if not is_blank(line) and not is_comment(line)]
    if filled and not any(re.search(r"\d[.,]\d|\b\d+\b", lines[i]) for i in filled):
        # Below a line of names, every row's name may begin with #.
        filled += [i for i in range(filled[-1] + 1, len(lines)) if _MARKED_NAME.match(lines[i])]
        marked_names = True
    sampled = filled[:: max(1, len(filled) // _SAMPLE)]
    dialect = find_dialect([lines[i] for i in sampled], [lines[i] for i in filled[:_SAMPLE]])
    sample = {i: dialect.cells(lines[i]) for i in sampled}
    usual = _usual_pattern(dialect, sample.values())
    if not any(usual):
        raise InputError(f"{path} has no rows of numbers; check that it is the right file, and whole")
    anchor = next(i for i in filled if dialect.pattern(dialect.cells(lines[i])) == usual)
    example = tuple(dialect.cells(lines[anchor]))
    layout = Layout(str(path), dialect, usual, (), (), example, marked_names)

    below = [example, *(cells for i, cells in sample.items() if i > anchor)]
    lengths = set(range(dialect.extent(example), len(example) + 1))
    lengths |= set(map(len, below)) if dialect.separator else set()
    labels = {i: dialect.labels(line) for i, line in enumerate(lines[:anchor]) if not is_blank(line)}
    labels = {i: names for i, names in labels.items() if len(names) in lengths}
    first = _first_row(layout, lines[:anchor], labels)
    spellings = sorted((labels[i] for i in reversed(labels) if i < first), key=is_decoration)
    _refuse_thousands(layout, {i: cells for i, cells in sample.items() if i >= first})

    width = max([*map(len, spellings[:1]), *(dialect.extent(c) for c in below if len(c) == len(example))])
    numeric = (usual + (False,) * width)[:width]
    return replace(layout, numeric=numeric, header=tuple(lines[:first]), spellings=tuple(spellings))


def _usual_pattern(dialect: Dialect, rows: Iterable[Sequence[str]]) -> tuple[bool, ...]:
    """Which cells of a usual row are numbers. Titles have few numbers, and come first."""
    patterns = [dialect.pattern(cells) for cells in rows][::-1]
    lengths = Counter(len(pattern) for pattern in patterns for number in pattern if number)
    length = max(lengths, key=lengths.__getitem__, default=0)
    common = Counter(pattern for pattern in patterns if len(pattern) == length and any(pattern))
    return max(common, key=lambda pattern: (common[pattern], sum(pattern)), default=())


def _first_row(layout: Layout, above: Sequence[str], labels: dict[int, tuple[str, ...]]) -> int:
    """Where the rows begin, given the lines above a usual row, and those with a label for each column."""
    dialect, count = layout.dialect, len(layout.example)
    cells = {i: dialect.cells(line, count) for i, line in enumerate(above) if not is_blank(line)}
    wordy = [i for i in labels if not layout.holds_values(labels[i]) and not is_decoration(labels[i])]
    bare = [i for i in wordy if not is_comment(above[i]) and all(labels[i][1:])]
    placed = [i for i in wordy if names_places(labels[i])]
    names = min([i for i in placed if i in bare] or placed or bare[-1:] or [-1])
    below = [
        i for i in cells if i > names and layout.kind(above[i]) != "comment" and not is_decoration(cells[i])
    ]

    def is_row(i: int) -> bool:
        if len(cells[i]) != count:  # a damaged row, unless it is a note such as "h = 0.7, z = 1"
            return names >= 0 and sum(dialect.pattern(cells[i])) >= 2 and not re.search(r"=|:\s", above[i])
        values = [cell for cell, numeric in zip(cells[i], layout.numeric, strict=True) if numeric]
        if "=" in values or (names < 0 and is_comment(above[i])):
            return False
        only_words = any(values) and not any(dialect.pattern(values))
        return layout.holds_values(cells[i]) or (names >= 0 and not only_words)

    first = next(filter(is_row, below), len(above))
    # A row that has lost or gained cells must not pass for a title. As a row, it is reported.
    for i in reversed([i for i in below if i < first]):
        if not _resembles_row(dialect, cells[i], layout.numeric[: dialect.extent(layout.example)]):
            break
        first = i
    return first


def _resembles_row(dialect: Dialect, cells: Sequence[str], usual: tuple[bool, ...]) -> bool:
    pattern = dialect.pattern(cells)
    if not any(pattern) or cells[0].endswith(":") or "=" in "".join(cells):
        return False
    if len(cells) <= len(usual):
        # A lone whole number is the row count with which some codes begin a table.
        count = sum(map(bool, cells)) == 1 and cells[0].isdigit()
        return not count and (pattern[0] or 2 * sum(pattern) >= len(cells))
    return (
        all(pattern) or pattern[-len(usual) :] == usual or (len(usual) > 2 and pattern[: len(usual)] == usual)
    )


def _refuse_thousands(layout: Layout, rows: dict[int, list[str]]) -> None:
    for i, cells in rows.items():
        for cell in cells:
            if GROUPED.fullmatch(cell) and layout.dialect.number(cell) is None:
                raise InputError(
                    f"{layout.path}, line {i + 1}: {cell!r} has a thousands separator, or another decimal "
                    "mark than other cells: save the numbers without thousands separators and with one "
                    "decimal mark"
                )


@dataclass(frozen=True)
class Table:
    """A small table, held whole."""

    layout: Layout
    #: Those below the header.
    lines: Sequence[str]

    def columns(self, columns: Sequence[int]) -> np.ndarray:
        return self.layout.parse(self.lines, columns, lambda i: len(self.layout.header) + i + 1)

    def counts(self) -> Counter[str]:
        return Counter(map(self.layout.kind, self.lines)) + Counter(header=len(self.layout.header))


def lines_of(text: str) -> list[str]:
    return text.removesuffix("\n").split("\n") if text else []


def read_table(path: str | Path) -> Table:
    lines = lines_of(read_text(unpacked(Path(path))))
    layout = find_layout(path, lines)
    return Table(layout, lines[len(layout.header) :])


def read_columns(path: str | Path, *leading: Sequence[str]) -> np.ndarray:
    """The numeric columns of a small text table, as [rows, columns]. All values are finite.

    `leading` has the names that the first columns may go by. If a header gives them all, they are put first.
    """
    table = read_table(path)
    numeric = np.flatnonzero(table.layout.numeric).tolist()
    for labels in table.layout.labels:
        first = [next((i for i in numeric if labels[i] in names), -1) for names in leading]
        if -1 not in first:
            if len(numeric) == len(first) < len(labels) and not table.layout.example[-1] and labels[-1]:
                raise InputError(f"{path} has no values in its column {labels[-1]}: fill it, or remove it")
            return table.columns(first + [i for i in numeric if i not in first])
    return table.columns(numeric)
