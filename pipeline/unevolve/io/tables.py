"""Numeric text tables, as programs write them and as people and spreadsheets save them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unevolve.config.text import read_text
from unevolve.errors import InputError
from unevolve.io.sexagesimal import sexagesimal
from unevolve.io.units import is_decoration
from unevolve.io.unpacked import unpacked

#: In the order that breaks ties. None is any run of blanks.
_SEPARATORS = (None, "\t", ";", ",", "|")
#: The layout is judged from about this many lines, evenly spread.
_SAMPLE = 40
_COMMENT = ("#", "%", "!", "//", "```")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
# Bound to a sign that no number holds, so that 1 234 is neither two cells nor a guess.
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?![\d.]))")
# In a row's first cell, these look like a comment.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")
_GROUPED = re.compile(r"[+-]?\d{1,3}([,.'’]\d{3})+([.,]\d*)?")
_SEVERAL = re.compile(r"[-+.\deE]+([;|\s]+[-+.\deE]+)+")
# Not a name with numbers after it, whose blanks are separators.
_NAME = re.compile(r"(?!.*\s\S*\d[.,]\d\S*\s\S*\d[.,]\d)[^\t]*[^\W\deE][^\t]*")
_UNIT = re.compile(r"(\[[^\]]*\]|\([^)]*\))(\^\S+|\*\*\S+|[³²⁻¹]+)?")
_QUOTED_OR_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
#: What a column that may have gaps can hold besides numbers.
_WORDS = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0} | dict.fromkeys(
    ("", "null", "none", "na", "n/a", "#n/a", "-", "--", "---", "...", "?", "\\n"), math.nan
)


@dataclass(frozen=True)
class Dialect:
    """How a table writes a row."""

    separator: str | None
    decimal: str
    #: Whether sexagesimal angles count as numbers.
    angles: bool = False

    def split(self, line: str) -> list[str]:
        """All of a line's cells, with the empty ones at its end."""
        line = _THOUSANDS_SPACE.sub("'", line.replace("−", "-").replace("．", ".").replace("－", "-"))
        if self.separator is None:
            words = _QUOTED_OR_WORD.findall(line) if '"' in line else []
            return [cell.strip('"') for cell in (words if len(words) > 1 else line.split())]
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        return [cell.strip() for cell in cells]

    def cells(self, line: str) -> list[str]:
        cells = self.split(line)
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float | None:
        if self.angles and (angle := sexagesimal(cell)) is not None:
            return angle
        if self.decimal == ",":
            if "." in cell:
                return None
            cell = cell.replace(",", ".")
        if _NUMBER.fullmatch(cell):
            return float(cell.lower().replace("d", "e"))
        bare = _BARE_EXPONENT.fullmatch(cell)
        return float(f"{bare[1]}e{bare[2]}") if bare else None

    def row(self, line: str) -> list[float | None]:
        """A line's cells up to its last number, with None for those that are not numbers."""
        values = [self.number(cell) for cell in self.cells(_uncommented(line))]
        while values and values[-1] is None:
            values.pop()
        return values

    def __str__(self) -> str:
        names = {None: "blanks", "\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
        return f"separated by {names[self.separator]}" + ", with decimal commas" * (self.decimal == ",")


@dataclass(frozen=True)
class Layout:
    """What the start of a file shows of its table."""

    path: str
    dialect: Dialect
    #: Which columns hold numbers.
    numeric: tuple[bool, ...]
    #: The lines above the first row.
    header: tuple[str, ...]
    #: Each header line that has one label for each column, lowest first; without units.
    spellings: tuple[tuple[str, ...], ...]
    #: All the cells of a usual row.
    example: tuple[str, ...]

    @property
    def labels(self) -> tuple[tuple[str, ...], ...]:
        """The same in lower case."""
        return tuple(tuple(name.lower() for name in names) for names in self.spellings)

    @property
    def width(self) -> int:
        return len(self.numeric)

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
            if column >= (len(self.example) if column in gaps else self.width):
                raise InputError(f"{self.path} has {self.width} column(s), so no column {column + 1}")
        quick = self._parse_plain(lines, columns)
        if quick is not None and np.isfinite(quick[:, [c not in gaps for c in columns]]).all():
            return quick
        rows = []
        for i, line in enumerate(lines):
            if _is_blank(line):
                continue
            row = self.dialect.row(line)
            values = [row[column] if column < len(row) else None for column in columns]
            whole = len(row) == self.width
            if gaps and (None in values or not whole):
                cells = self.dialect.split(_uncommented(line))
                if len(cells) == len(self.example):
                    pairs, whole = zip(columns, values, strict=True), True
                    values = [_WORDS.get(cells[c].lower(), v) if c in gaps else v for c, v in pairs]
            wrong = [
                c
                for c, v in zip(columns, values, strict=True)
                if v is None or not (c in gaps or math.isfinite(v))
            ]
            if wrong or not whole:
                raise InputError(self._fault(line, line_number(i), len(row), wrong))
            rows.append(values)
        return np.array(rows, np.float64).reshape(-1, len(columns))

    def _fault(self, line: str, number: int, width: int, wrong: Sequence[int]) -> str:
        if wrong and wrong[0] < self.width and not self.numeric[wrong[0]]:
            return (
                f"{self.path}: column {wrong[0] + 1} is not a finite number in line {number}, nor in most "
                f"rows, which have words such as {self.example[wrong[0]]!r}: name the columns in the "
                "table's header, or choose them in the config"
            )
        cause = f"it has {width} columns where other rows have {self.width}"
        if wrong:
            cause = f"column {wrong[0] + 1} is not a finite number"
        return (
            f"{self.path}, line {number} ({line.strip()[:70]!r}): {cause}, in a table {self.dialect}; mend "
            "the line (numbers take no thousands separators) or put # before it"
        )

    def _parse_plain(self, lines: Sequence[str], columns: Sequence[int]) -> np.ndarray | None:
        """The same by numpy's parser, many times faster, where the lines hold nothing unusual."""
        text, separator = "".join(lines), self.dialect.separator
        unusual = self.dialect.decimal != "." or not text.isascii() or _SPREADSHEET_ERROR.search(text)
        if unusual or all(map(_is_blank, lines)):
            return None
        used = None
        if not all(self.numeric) or len(self.example) > self.width:
            # numpy does not look at the other columns, so their number is checked here.
            used = np.flatnonzero(self.numeric).tolist()
            widths = {len(line.split(separator)) for line in lines if line}
            if widths != {len(self.example)} or any(mark in text for mark in (*_COMMENT, '"')):
                return None
        try:
            values = np.loadtxt(lines, delimiter=separator, ndmin=2, usecols=used)
            places = [used.index(column) for column in columns] if used else list(columns)
            return values[:, places] if used or values.shape[1] == self.width else None
        except (ValueError, IndexError):
            return None


def _uncommented(line: str) -> str:
    if "#" in line[1:] and not line.lstrip().startswith(_COMMENT):
        line = _SPREADSHEET_ERROR.sub("error", line)
    return "" if line.lstrip().startswith(_COMMENT) else line.partition("#")[0]


def _is_blank(line: str) -> bool:
    if _SPREADSHEET_ERROR.match(line.lstrip()):
        return False
    return not _uncommented(line).replace("\u00a0", "").strip(' \t,;|"\x0c\x1a')


def find_layout(path: str | Path, lines: Sequence[str]) -> Layout:
    """The layout of the table that starts with `lines`."""
    filled = [i for i, line in enumerate(lines) if not _is_blank(line)]
    sample = [lines[i] for i in filled[:: max(1, len(filled) // _SAMPLE)]]
    dialect = (
        _with_angles(sample)
        or _with_names(sample)
        or max(
            (Dialect(separator, decimal) for decimal in ".," for separator in _SEPARATORS),
            key=lambda candidate: _fit(candidate, sample),
        )
    )
    patterns = Counter(_pattern(dialect, line) for line in reversed(sample))
    patterns.pop((), None)
    if not patterns:
        raise InputError(f"{path} has no rows of numbers; check that it is the right file, and whole")
    numeric = patterns.most_common(1)[0][0]
    first = next(i for i in filled if _pattern(dialect, lines[i]) == numeric)
    example = tuple(dialect.split(_uncommented(lines[first])))
    # A damaged first row must not pass for a title. As a row, it is reported if its bad cell is needed.
    for i in reversed([i for i in filled if i < first]):
        if not _resembles_row(dialect, lines[i], numeric):
            break
        first = i
    for i in (i for i in filled[:: max(1, len(filled) // _SAMPLE)] if i >= first):
        for cell in dialect.cells(_uncommented(lines[i])):
            if _GROUPED.fullmatch(cell) and dialect.number(cell) is None:
                raise InputError(
                    f"{path}, line {i + 1}: {cell!r} has a thousands separator, or another decimal mark than "
                    "other cells: save the numbers without thousands separators and with one decimal mark"
                )
    header = tuple(lines[:first])
    labels = (_labels(dialect, line) for line in reversed(header))
    fitting = [names for names in labels if _labels_fit(dialect, names, len(numeric), lines[first])]
    return Layout(str(path), dialect, numeric, header, tuple(sorted(fitting, key=is_decoration)), example)


def _with_angles(lines: Sequence[str]) -> Dialect | None:
    """That of a table with two sexagesimal angles in each row, which may hold blanks themselves."""
    rows = [_uncommented(line) for line in lines[len(lines) // 2 :]]
    dialects = [Dialect(separator, decimal, True) for decimal in ".," for separator in _SEPARATORS]
    fitting = [
        dialect
        for dialect in dialects
        if rows and all(sum(sexagesimal(c) is not None for c in dialect.cells(row)) >= 2 for row in rows)
    ]
    return max(fitting, key=lambda candidate: _fit(candidate, rows), default=None)


def _with_names(lines: Sequence[str]) -> Dialect | None:
    """That of a table with a column of names. Cut at their blanks, "halo 12" would give one more number."""
    rows = [_uncommented(line) for line in lines[len(lines) // 2 :]]
    for dialect in (Dialect(separator, decimal) for decimal in ".," for separator in _SEPARATORS[1:]):
        table = [dialect.cells(row) for row in rows]
        words = [[cell for cell in cells if cell and dialect.number(cell) is None] for cells in table]
        named = all(
            len(cells) >= len(own) + 2 and all(map(_NAME.fullmatch, own))
            for cells, own in zip(table, words, strict=True)
        )
        if named and len(set(map(len, table))) == 1 and any(" " in word for own in words for word in own):
            return dialect
    return None


def _fit(dialect: Dialect, lines: Sequence[str]) -> float:
    cells = [cell for line in lines for cell in dialect.cells(_uncommented(line))]
    words = [cell for cell in cells if dialect.number(cell) is None]
    # A cell of several numbers shows a wrong separator. One with thousands separators is reported later.
    costs = (3 if _SEVERAL.fullmatch(word) else 0.1 if _GROUPED.fullmatch(word) else 1.25 for word in words)
    score = len(cells) - sum(costs)
    # Tabs keep an empty cell in its place, which blanks would close up; but runs of tabs also align text.
    tabbed = dialect.separator == "\t" and all("\t" in line for line in lines[-3:])
    return score + (0.1 * len(lines) if tabbed else 0)


def _pattern(dialect: Dialect, line: str) -> tuple[bool, ...]:
    return tuple(value is not None for value in dialect.row(line))


def _resembles_row(dialect: Dialect, line: str, numeric: tuple[bool, ...]) -> bool:
    cells, pattern = dialect.cells(_uncommented(line)), _pattern(dialect, line)
    if _SPREADSHEET_ERROR.match(line.lstrip()) or (_SPREADSHEET_ERROR.search(line) and _uncommented(line)):
        return True
    if not pattern or cells[0].endswith(":") or "=" in line or (not pattern[0] and is_decoration(cells)):
        return False
    if len(cells) <= len(numeric):
        # A lone whole number is the row count with which some codes begin a table.
        count = len(cells) == 1 and cells[0].isdigit()
        return not count and (pattern[0] or 2 * sum(pattern) >= len(cells))
    if all(pattern) or (len(numeric) > 2 and pattern[: len(numeric)] == numeric):
        return True
    return len(pattern) == len(cells) and pattern[-len(numeric) :] == numeric


def _labels(dialect: Dialect, line: str) -> tuple[str, ...]:
    line = re.sub(r"^columns?:", "", _UNIT.sub("", line.lstrip("#%!/ ")), flags=re.IGNORECASE)
    line = line.replace("|", " ") if dialect.separator is None and line.startswith("|") else line  # IPAC's
    separator = dialect.separator if dialect.separator and dialect.separator in line else None
    cells = Dialect(separator, ".").cells(line)
    if separator is None:
        cells = [cell.strip(",;") for cell in cells]
    return tuple(re.sub(r"^\d+:\s*", "", cell) for cell in cells if cell or separator)


def _labels_fit(dialect: Dialect, labels: Sequence[str], width: int, row: str) -> bool:
    # A separator keeps the place of a column that is empty or holds words.
    most = row.count(dialect.separator) + 1 if dialect.separator else len(dialect.split(_uncommented(row)))
    return width <= len(labels) <= max(width, most)


@dataclass(frozen=True)
class Table:
    """A small table, held whole."""

    layout: Layout
    lines: Sequence[str]

    def columns(self, columns: Sequence[int]) -> np.ndarray:
        first = len(self.layout.header)
        return self.layout.parse(self.lines[first:], columns, lambda i: first + i + 1)


def read_table(path: str | Path) -> Table:
    lines = read_text(unpacked(Path(path))).split("\n")
    return Table(find_layout(path, lines), lines)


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
