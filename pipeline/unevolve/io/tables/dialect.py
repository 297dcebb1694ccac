"""How a text table writes a row: its separator, decimal mark, comments and missing values."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from unevolve.io.tables.names import find_angles
from unevolve.io.tables.sexagesimal import sexagesimal

#: In the order that breaks ties. None is any run of blanks.
_SEPARATORS = {None: "blanks", "\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
#: What a cell without a value holds, in lower case.
MISSING = frozenset(("", "null", "none", "na", "n/a", "#n/a", "-", "--", "---", "...", "?", "\\n"))
_SPREADSHEET_ERROR = r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)"
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})([#%!]|//|```)")
#: A line up to its comment. Quotes, a spreadsheet's error and a name such as "SN #3" begin none.
_BEFORE_COMMENT = re.compile(rf'(?:^\s*#|"[^"]*"|{_SPREADSHEET_ERROR}|(?<=[^\W\d]) ?#\d|[^#])*')
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
# Bound to a sign that no number holds, so that 1 234 is neither two cells nor a guess.
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?![\d.]))")
#: A number with thousands separators.
GROUPED = re.compile(r"[+-]?\d{1,3}([,.'’]\d{3})+([.,]\d*)?")
#: Several numbers, or several cells: this is what a wrong separator leaves.
_CROWDED = re.compile(r"[-+.\deE]+([;|\s]+[-+.\deE]+)+|.*\s\S*\d[.,]\d\S*\s+\S*\d[.,]\d.*|.*\t.*")
_QUOTED_OR_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_UNIT = re.compile(r"(\[[^\]]*\]|\([^)]*\))(\^\S+|\*\*\S+|[³²⁻¹]+)?")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_blank(line: str) -> bool:
    """A spreadsheet saves an empty row as its separators."""
    return not line.strip(' \t,;|"\x0c\x1a\u00a0')


def names_places(labels: Sequence[str]) -> bool:
    """Whether these are surely the names of a catalogue's columns."""
    return bool(find_angles(labels)) or {"x", "y", "z"} <= set(map(str.lower, labels))


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    decimal: str
    #: Whether sexagesimal angles count as numbers.
    angles: bool = False

    def _split(self, line: str) -> list[str]:
        line = _THOUSANDS_SPACE.sub("'", line.replace("−", "-").replace("．", ".").replace("－", "-"))
        if self.separator is None:
            words = _QUOTED_OR_WORD.findall(line) if '"' in line else []
            return [cell.strip('"') for cell in (words if len(words) > 1 else line.split())]
        quoted = '"' in line and len(line) < csv.field_size_limit()
        reader = csv.reader([line], delimiter=self.separator, skipinitialspace=True)
        return [cell.strip() for cell in (next(reader) if quoted else line.split(self.separator))]

    def cells(self, line: str, count: int = 0) -> list[str]:
        """Those before any comment. A # within a cell is text if the row needs that to have `count` cells."""
        whole = self._split(line)
        if "#" not in line or not (kept := _BEFORE_COMMENT.match(line)):
            return whole
        cut = self._split(kept[0])
        return whole if len(whole) == count != len(cut) and "#" not in whole else cut

    def labels(self, line: str) -> tuple[str, ...]:
        """A header line as the names of columns, without their units and numbers."""
        line = re.sub(r"^columns?:", "", _UNIT.sub("", line.lstrip("#%!/ ")), flags=re.IGNORECASE)
        if self.separator and self.separator in line:
            cells = self._split(line)
        else:
            line = line.replace("|", " ") if line.startswith("|") else line  # IPAC's
            cells = [name for cell in Dialect(None, ".")._split(line) if (name := cell.strip(",;"))]
        while cells and not cells[-1]:
            cells.pop()
        return tuple(re.sub(r"^\d+:\s*", "", cell) for cell in cells)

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

    def pattern(self, cells: Sequence[str]) -> tuple[bool, ...]:
        """Which of the cells are numbers."""
        return tuple(self.number(cell) is not None for cell in cells)

    def extent(self, cells: Sequence[str]) -> int:
        """How many cells there are up to the last number."""
        return max((i + 1 for i, number in enumerate(self.pattern(cells)) if number), default=0)

    def __str__(self) -> str:
        return f"separated by {_SEPARATORS[self.separator]}" + ", with decimal commas" * (self.decimal == ",")


def find_dialect(sample: Sequence[str], top: Sequence[str]) -> Dialect:
    """From lines all through a table, and the first ones, which may hold its names. None is a comment."""
    rows = sample[len(sample) // 2 :]
    plain = [Dialect(separator, decimal) for separator in _SEPARATORS for decimal in ".,"]
    angled = [replace(dialect, angles=True) for dialect in plain if _has_angles(dialect, rows)]
    return max(plain + angled, key=lambda dialect: _merit(dialect, rows, top))


def _has_angles(dialect: Dialect, lines: Sequence[str]) -> bool:
    """Whether most rows have two. Numbers that a wrong separator leaves together look like some, not all."""
    rows = [dialect.cells(line) for line in lines]
    others = [[cell for cell in cells if sexagesimal(cell) is None] for cells in rows]
    with_two = sum(len(cells) - len(rest) >= 2 for cells, rest in zip(rows, others, strict=True))
    return 2 * with_two > len(rows) and not any(
        re.fullmatch(r"\d+\s+-?\d+", c) for rest in others for c in rest
    )


def _merit(dialect: Dialect, lines: Sequence[str], top: Sequence[str]) -> tuple[bool, bool, float]:
    """Whether the separator fits a line of names; whether it cuts all rows alike; and the numbers found.

    Blank cells and words count for nothing, so it does not matter what the unused columns hold.
    """
    rows = [dialect.cells(line) for line in lines]
    words = [[cell for cell in cells if dialect.number(cell) is None] for cells in rows]
    numbers = [len(cells) - len(own) for cells, own in zip(rows, words, strict=True)]
    crowded = sum(any(map(_CROWDED.fullmatch, own)) for own in words)
    # A number with thousands separators is reported later.
    grouped = [sum(bool(GROUPED.fullmatch(word)) for word in own) for own in words]
    score = sum(numbers) + 0.9 * sum(grouped) - 2 * crowded
    full = [cells for cells, *found in zip(rows, numbers, grouped, strict=True) if sum(found) >= 2]
    if not full:
        return False, False, score
    count, alike = Counter(map(len, full)).most_common(1)[0]
    heads = [line for line in top if len(dialect.cells(line)) == count]
    columns = list(zip(*full, *map(dialect.cells, heads), strict=False))[:-1]
    spaced = any(" " in word for own in words for word in own)
    if dialect.separator == "\t" and not spaced and not all(map(any, columns)):
        return False, False, score - 1  # these tabs only align the columns
    named = any(names_places(dialect.labels(line)) for line in heads)
    regular = alike == len(full) and 2 * len(full) >= len(rows) > 2 * crowded
    return named, bool(dialect.separator) and regular, score
