"""A catalogue's files as one table, cut into pieces that any rank can read."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from unevolve.config.text import text_of
from unevolve.errors import InputError
from unevolve.io.arrays import Array, Attributes, Container, concatenated, reading, stated_unit
from unevolve.io.file_sets import first_file, is_pattern, is_whole, numbered, related_files
from unevolve.io.formats.detect import format_of, open_container
from unevolve.io.formats.gadget import open_gadget
from unevolve.io.header import read_header
from unevolve.io.tables.halo_finders import ahf_attributes, header_attributes, tree_attributes
from unevolve.io.tables.legend import numbered_labels
from unevolve.io.tables.names import is_angle, is_longitude
from unevolve.io.tables.sexagesimal import as_angles, sexagesimal, unit_of
from unevolve.io.tables.text import Layout, account, find_layout, lines_of
from unevolve.io.tables.units import text_units, unit_named
from unevolve.io.unpacked import as_utf8, unpacked
from unevolve.mesh.box import split
from unevolve.parallel import Intracomm

#: An array's name, and a place along its second axis.
Column = tuple[str, int]
#: Reads some rows, as [rows, columns] in double precision.
Piece = Callable[[], np.ndarray]
#: A text file's header, and each of its lines, must be shorter.
_TEXT_START = 2**18
_TEXT_BYTES_PER_ROW = 16
_COUNTED_BYTES = 2**28


@dataclass(frozen=True)
class BinaryRows:
    files: Sequence[Path]
    format: str
    attrs: Attributes
    arrays: Mapping[str, Array]

    @property
    def members(self) -> dict[str, int]:
        """For each array that can be a column, how many values it has in a row."""
        shapes = {name: a.shape for name, a in self.arrays.items() if a.dtype.kind in "biuf"}
        return {name: (*shape, 1)[1] for name, shape in shapes.items() if len(shape) in (1, 2)}

    @property
    def labels(self) -> dict[str, Column]:
        return {name: (name, 0) for name in self.members}

    def count(self, columns: Sequence[Column]) -> int | None:
        lengths = {name: self.arrays[name].shape[0] for name, _ in columns}
        if len(set(lengths.values())) > 1:
            raise InputError(f"{self.files[0]} has columns of unequal length, {lengths}; write it again")
        return lengths[columns[0][0]]

    def unit(self, column: Column) -> str:
        return stated_unit(self.arrays[column[0]].attrs)

    def pieces(self, columns: Sequence[Column], rows: int, gaps: Collection[Column] = ()) -> list[Piece]:
        count = self.count(columns) or 0
        return [partial(self._read, columns, slice(i, min(i + rows, count))) for i in range(0, count, rows)]

    def _read(self, columns: Sequence[Column], rows: slice) -> np.ndarray:
        result = np.empty((rows.stop - rows.start, len(columns)))
        for name in dict(columns):
            values = self.arrays[name].read((rows,)).reshape(len(result), -1)
            # astropy's masked columns, and FITS's whole numbers without a value
            if mask := self.arrays.get(f"{name}.mask"):
                flags = mask.read((rows,)).reshape(values.shape)
                values = np.where(flags, np.nan, values)
            if (null := self.arrays[name].attrs.get("TNULL")) is not None:
                values = np.where(values == null, np.nan, values)
            for i, (own, member) in enumerate(columns):
                if own == name:
                    result[:, i] = values[:, member]
        return result


class _TextFile:
    """Read by ranges of bytes. A range has the lines that start in it."""

    def __init__(self, path: Path, marked_names: bool, as_plain: Callable[[Path], Path]) -> None:
        self.path = path
        self._plain = as_plain(path)
        self.size = self._plain.stat().st_size
        self.layout = find_layout(path, self._lines(0, _TEXT_START), marked_names)

    def _next_line(self, file: BinaryIO, offset: int) -> int:
        """Where the first line that starts at or after `offset` does."""
        if not 0 < offset < self.size:
            return min(offset, self.size)
        file.seek(offset - 1)
        ahead = file.read(_TEXT_START)
        if found := re.search(rb"\r\n?|\n", ahead):
            return offset - 1 + found.end()
        if len(ahead) == _TEXT_START:
            raise InputError(f"{self.path} has no line ends, so it is not a table; check the path")
        return self.size

    def _lines(self, start: int, stop: int) -> list[str]:
        with reading(self.path, "text"), self._plain.open("rb") as file:
            start = self._next_line(file, start)
            stop = self._next_line(file, stop)
            file.seek(start)
            return lines_of(text_of(self.path, file.read(stop - start)))

    def pieces(self, columns: Sequence[int], rows: int, gaps: Collection[int]) -> list[Piece]:
        step = max(_TEXT_START, rows * _TEXT_BYTES_PER_ROW)
        return [partial(self._read, columns, gaps, start, step) for start in range(0, self.size, step)]

    def _read(self, columns: Sequence[int], gaps: Collection[int], start: int, step: int) -> np.ndarray:
        skipped = 0 if start else len(self.layout.header)

        def line_number(i: int) -> int:
            return sum(len(self._lines(at, at + step)) for at in range(0, start, step)) + skipped + i + 1

        return self.layout.parse(self._lines(start, start + step)[skipped:], columns, line_number, gaps)

    def cells(self) -> Iterator[list[str]]:
        layout = self.layout
        for start in range(0, self.size, _TEXT_START):
            for line in self._lines(start, start + _TEXT_START)[0 if start else len(layout.header) :]:
                if layout.is_row(line):
                    yield layout.dialect.cells(line, len(layout.example))

    def counts(self, size: int) -> Counter[str]:
        """The number of lines of each kind that start within the first `size` bytes."""
        header = len(self.layout.header)
        counts = Counter(header=header)
        for start in range(0, min(size, self.size), _TEXT_START):
            counts.update(
                map(self.layout.kind, self._lines(start, start + _TEXT_START)[0 if start else header :])
            )
        return counts


class TextRows:
    """Text files, as one nameless array."""

    def __init__(
        self, files: Sequence[Path], marked_names: bool = False, as_plain: Callable[[Path], Path] = as_utf8
    ) -> None:
        self.files = files
        self._texts = [_TextFile(path, marked_names, as_plain) for path in files]
        self.layout: Layout = self._texts[0].layout
        for other in (text.layout for text in self._texts):
            same_labels = not other.labels or other.labels[:1] == self.layout.labels[:1]
            same_width = other.width == self.layout.width or len(other.example) == len(self.layout.example)
            if not (same_width and same_labels):
                raise InputError(f"{other.path} does not have the columns of {files[0]}; narrow the pattern")
        self.format = f"text, {self.layout.dialect}"
        self.members = {"": self.layout.width}
        self.arrays: dict[str, Array] = {}
        # Of several lines that could be the labels, the one that names the positions.
        lines = sorted(
            self.layout.spellings,
            key=lambda names: not any(n.lower().endswith("x") or is_longitude(n) for n in names),
        )
        names = numbered_labels(self.layout.header, self.layout.width) or (lines[0] if lines else ())
        # Of two columns with one name the first counts, unless it is a redshift and the other follows y.
        order = sorted(range(len(names)), key=lambda i: (names[i - 1].lower() == "y" and i > 0, -i))
        self.names = names
        self.labels = {names[i]: ("", i) for i in order}
        self.attrs = header_attributes("\n".join(self.layout.header))
        self.attrs |= ahf_attributes(files[0], names)
        if names and names[0].lower() == "scale":
            self.attrs |= tree_attributes(files[0], self.pieces([("", 0)], 1)[0]())

    def count(self, columns: Sequence[Column]) -> int | None:
        return None

    @cached_property
    def _units(self) -> dict[int, str]:
        return dict(enumerate(text_units(self.layout.header, self.names, self.layout.dialect.separator)))

    def unit(self, column: Column) -> str:
        stated, cell = self._units.get(column[1], ""), "".join(self.layout.example[column[1] :][:1])
        angle = self.layout.dialect.angles and sexagesimal(cell) is not None
        return unit_of(cell) if angle and not unit_named(stated) else stated

    def pieces(self, columns: Sequence[Column], rows: int, gaps: Collection[Column] = ()) -> list[Piece]:
        """The columns `gaps` are NaN where a row has no value."""
        numbers, optional = [i for _, i in columns], {i for _, i in gaps}
        masks = {i: mask[1] for i, column in enumerate(columns) if (mask := _mask_of(self.labels, column))}
        numbers += masks.values()
        optional |= set(masks.values())

        def read(piece: Piece) -> np.ndarray:
            values = piece()
            for place, mask in zip(masks, values.T[len(columns) :], strict=True):
                values[mask > 0, place] = np.nan
            return values[:, : len(columns)]

        return [
            partial(read, piece) for text in self._texts for piece in text.pieces(numbers, rows, optional)
        ]

    def cells(self) -> Iterator[list[str]]:
        """Those of each row, as text."""
        for text in self._texts:
            yield from text.cells()

    def account(self) -> str:
        """What each line is. Of large files, only the starts are counted."""
        share = _COUNTED_BYTES // len(self._texts)
        counts = sum((text.counts(share) for text in self._texts), Counter[str]())
        return account(counts) + ", at the start" * any(text.size > share for text in self._texts)


def _mask_of(labels: Mapping[str, Column], column: Column) -> Column | None:
    """astropy may save a masked column z as two: z, with any value in the masked rows, and z.mask."""
    return next((labels.get(f"{name}.mask") for name, own in labels.items() if own == column), None)


Rows = BinaryRows | TextRows


def share_of(pieces: Sequence[Piece], comm: Intracomm) -> Sequence[Piece]:
    """This rank's, in a run: neighbouring ones of a sorted file would all be sent to one rank at once."""
    return pieces[slice(*split(len(pieces), comm.size)[comm.rank : comm.rank + 2])]


def label(rows: Rows, columns: tuple[Column, ...]) -> str:
    """Columns as a person would name them."""
    array = columns[0][0]
    if array and columns == tuple((array, i) for i in range(rows.members[array])):
        return array
    names = {column: name for name, column in rows.labels.items() if not column[0] or rows.members[name] == 1}
    return ", ".join(names.get(column) or f"column {column[1] + 1}" for column in columns)


def short_label(rows: Rows, columns: tuple[Column, ...]) -> str:
    """The same without their group, or their extension of a FITS file."""
    return ", ".join(name.rpartition("/")[2] for name in label(rows, columns).split(", "))


def open_rows(
    path: str | Path, marked_names: bool = False, as_plain: Callable[[Path], Path] = as_utf8
) -> Rows:
    """A file, all that match a pattern, or all the parts that a snapshot's header promises.

    `marked_names` is that of a text table's `Layout`, and `as_plain` gives the text that is read for it.
    """
    path = Path(path)
    files = related_files(path) if is_whole(path) else [first_file(path)]
    if format_of(files[0]) == "text":
        return TextRows(files, marked_names, as_plain)
    first = _open(files[0])
    promised = read_header(first.attrs).files
    if promised > 1 and not is_pattern(path):
        found = related_files(files[0])[:promised]
        # A virtual dataset, or parts joined by a tool, keeps the old number of files in its header.
        if len(found) < promised and numbered(files[0], 0):
            raise InputError(
                f"{files[0]} is one of {promised} files by its header, and some are missing: put "
                f"{numbered(files[0], 0)} to {numbered(files[0], promised - 1)} together"
            )
        files = found
    containers = [first if file == first.path else _open(file) for file in files]
    return BinaryRows(files, first.format, first.attrs, _joined(path, containers))


def _open(path: Path) -> Container:
    return open_gadget(unpacked(path)) if format_of(path) == "Gadget" else open_container(path)


def _joined(path: Path, containers: Sequence[Container]) -> dict[str, Array]:
    first = read_header(containers[0].attrs)
    pieces: dict[str, list[Array]] = {}
    for container in containers:
        header = read_header(container.attrs)
        if header.redshift != first.redshift or str(header.box) != str(first.box):
            raise InputError(
                f"{container.path} and {containers[0].path} differ in box size or redshift, so they are not "
                "parts of one catalogue; check the files"
            )
        for name, array in container.arrays.items():
            if array.shape:
                pieces.setdefault(name, []).append(as_angles(array) if is_angle(name) else _upright(array))
    return {
        name: found[0] if len(found) == 1 else concatenated(path, found) for name, found in pieces.items()
    }


def _upright(array: Array) -> Array:
    """Vectors saved as [3, points], turned to [points, 3]."""
    if len(array.shape) != 2 or array.shape[0] != 3 or array.shape[1] <= 7:
        return array
    return Array(
        array.shape[::-1], array.dtype, lambda part: array.read((slice(0, 3), part[0])).T, array.attrs
    )
