"""The bigfile format of nbodykit, FastPM and MP-Gadget, without the compiled package.

A bigfile is a tree of folders. Each column (a "block", in bigfile's words) is a folder with a text `header`,
attributes, and raw rows in files 000000, 000001, ... A mesh is one flat, C-ordered column.
"""

from __future__ import annotations

import math
import os
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Attributes
from unevolve.io.slabs import redistribute, slab_of
from unevolve.mesh.box import Block, Box, Shape, split
from unevolve.parallel import Intracomm, on_root, together

#: Large meshes are spread over files of about this size, and so over a parallel filesystem's servers.
FILE_BYTES = 2**32
_CHUNK_BYTES = 2**24
_HEAD = re.compile(r"\s*DTYPE:\s*([<>=|]?[biufcS]\d+)\s+NMEMB:\s*(\d+)\s+NFILE:\s*(\d+)\s")
_FILE_LINE = re.compile(r"([0-9A-Fa-f]{6,}):\s*(\d+)\s*:\s*(\d+)\s*:\s*\d+")


class DamagedFile(InputError):
    """A bigfile that is cut short, altered or incomplete."""


def _damaged(path: Path, cause: str) -> DamagedFile:
    return DamagedFile(f"{path} is damaged: {cause}; copy or write it again")


@dataclass(frozen=True)
class Column:
    path: Path
    #: As stored, in either byte order. What is read is in the machine's.
    dtype: np.dtype
    #: Values in a row.
    members: int
    #: For each file, its rows, and the sum of its bytes modulo 2³².
    file_rows: tuple[int, ...]
    file_sums: tuple[int, ...]
    #: Text as str, and all else as one-dimensional arrays.
    attrs: Attributes

    @property
    def rows(self) -> int:
        return sum(self.file_rows)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop`, of shape (rows,) or (rows, members). Checksums are left to `verify`."""
        rows = self.read_stored(start, stop)
        return rows if rows.dtype.isnative else rows.byteswap(inplace=True).view(rows.dtype.newbyteorder())

    def read_stored(self, start: int, stop: int) -> np.ndarray:
        """As `read`, but in the stored byte order."""
        if not 0 <= start <= stop <= self.rows:
            raise IndexError(f"rows {start} to {stop} are not within the {self.rows} of {self.path}")
        rows = np.empty((stop - start, self.members), self.dtype)
        for number, offset, part in _pieces(self.file_rows, start, rows):
            path = self.path / _file_name(number)
            try:
                with path.open("rb") as file:
                    file.seek(offset)
                    if file.readinto(part.data) < part.size:
                        raise _damaged(path, "it is cut short")
            except FileNotFoundError:
                raise _damaged(path, "it is missing") from None
        return rows[:, 0] if self.members == 1 else rows

    def read_block(self, shape: Shape, block: Block) -> np.ndarray:
        """One block of a flat mesh of `shape`. Not collective."""
        if self.members != 1 or self.rows != math.prod(shape):
            raise _damaged(self.path, f"it has {self.rows * self.members} values for a mesh of shape {shape}")
        (x, y, _), (nx, ny, _) = block.start, block.shape
        plane = shape[1] * shape[2]
        if 0 not in block.shape and tuple(block.shape[1:]) == tuple(shape[1:]):
            return self.read(x * plane, (x + nx) * plane).reshape(block.shape)
        result = np.empty(block.shape, self.dtype.newbyteorder("="))
        for i in range(nx if result.size else 0):
            first = (x + i) * plane + y * shape[2]
            result[i] = self.read(first, first + ny * shape[2]).reshape(ny, -1)[:, block.slices[2]]
        return result

    def verify(self, comm: Intracomm) -> None:
        """Compare the files with their checksums, each rank reading a share in chunks. Collective."""
        first, last = map(int, split(self.rows, comm.size)[comm.rank : comm.rank + 2])
        step = max(1, _CHUNK_BYTES // max(1, self.members * self.dtype.itemsize))
        sums = np.zeros(len(self.file_rows), np.uint64)
        with together(comm):
            for start in range(first, last, step):
                sums += _byte_sums(self.file_rows, start, self.read_stored(start, min(start + step, last)))
        sums = comm.allreduce(sums) % 2**32
        with together(comm):
            for number in np.flatnonzero(sums != np.array(self.file_sums, np.uint64)).tolist():
                raise _damaged(self.path / _file_name(number), "it does not match its checksum")


def is_column(path: str | Path) -> bool:
    return (Path(path) / "header").is_file()


def list_columns(path: str | Path) -> list[str]:
    """The columns of a bigfile, by their paths within it, such as "1/Position"."""
    found = (Path(folder) for folder, _, files in os.walk(path) if "header" in files)
    return sorted(folder.relative_to(path).as_posix() for folder in found)


def open_column(path: str | Path) -> Column:
    """A column's header and attributes, once its files are seen to be as long as the header says."""
    path = Path(path)
    if not is_column(path):
        raise DamagedFile(f"{path} is not a bigfile column: it has no file named header; check the path")
    text = (path / "header").read_bytes().decode("latin-1")
    head = _HEAD.match(text)
    lines = sorted((int(i, 16), int(rows), int(total)) for i, rows, total in _FILE_LINE.findall(text))
    if not head or len(lines) != int(head[3]) or any(line[0] != i for i, line in enumerate(lines)):
        raise _damaged(path / "header", "it does not give the type and list the files")
    try:
        dtype, members = np.dtype(head[1]), int(head[2])
    except TypeError:
        raise _damaged(path / "header", f"{head[1]} is not a type") from None
    for number, rows, _ in lines:
        file, promised = path / _file_name(number), rows * members * dtype.itemsize
        size = file.stat().st_size if file.is_file() else 0
        if size < promised:
            found = f"has {size}" if file.is_file() else "is missing"
            raise _damaged(file, f"the header promises {promised} bytes and the file {found}")
    rows_of, sums_of = tuple(line[1] for line in lines), tuple(line[2] for line in lines)
    return Column(path, dtype, members, rows_of, sums_of, read_attributes(path))


def read_attributes(path: str | Path) -> Attributes:
    """The attributes in a column's folder, or in a bigfile's top folder."""
    attrs: Attributes = {}
    for name, parse in (("attr", _binary_attributes), ("attr-v2", _text_attributes)):
        file = Path(path) / name
        if not file.is_file():
            continue
        try:
            for key, code, count, raw in parse(file.read_bytes()):
                attrs[key] = _attribute(code, count, raw)
        except (ValueError, TypeError, struct.error):
            raise _damaged(file, "its attributes cannot be read") from None
    return attrs


def _binary_attributes(raw: bytes) -> Iterator[tuple[str, str, int, bytes]]:
    at = 0
    while at < len(raw):
        count, name_length, padded = struct.unpack_from("<II8s", raw, at)
        code = padded.partition(b"\0")[0].decode()
        name_end = at + 16 + name_length
        end = name_end + count * int(code[2:])
        yield raw[at + 16 : name_end].decode(), code, count, raw[name_end:end]
        at = end


def _text_attributes(raw: bytes) -> Iterator[tuple[str, str, int, bytes]]:
    for line in raw.split(b"\n"):
        if line.strip():
            name, code, count, *digits = line.partition(b" #HUMANE")[0].decode().split()
            yield name, code, int(count), bytes.fromhex("".join(digits))


def _attribute(code: str, count: int, raw: bytes) -> Any:
    if not re.fullmatch(r"[<>=|][biufcSa]\d+", code) or len(raw) != count * int(code[2:]):
        raise ValueError(code)
    if code[1:] in ("a1", "S1"):
        return raw.partition(b"\0")[0].decode(errors="replace")
    values = np.frombuffer(raw, code.replace("a", "S"))
    return values.astype(values.dtype.newbyteorder("="))


def write_attributes(path: str | Path, attrs: Attributes) -> None:
    """Store text, numbers and arrays of numbers in a column's folder."""
    lines = []
    for name, value in sorted(attrs.items()):
        if isinstance(value, str):
            raw = value.encode() or b"\0"
            code, count, shown = "<a1", len(raw), " ".join(value[:80].split())
        else:
            values = np.ravel(value)
            raw, count, shown = values.tobytes(), values.size, " ".join(map(str, values[:16]))
            code = values.dtype.str.replace("|", "<")
        lines.append(f"{name} {code} {count} {raw.hex().upper()} #HUMANE [ {shown} ]\n")
    _write_text(Path(path) / "attr-v2", "".join(lines))


def mesh_attributes(box: Box) -> Attributes:
    """What nbodykit needs to open a column as a mesh, besides the shape that `write_mesh` adds."""
    return {"BoxSize": np.array(box.size, "f8"), "Nmesh": np.array(box.shape, "i8")}


def write_mesh(
    path: str | Path, local: np.ndarray, block: Block, shape: Shape, comm: Intracomm, attrs: Attributes
) -> None:
    """Write a mesh, of which this rank holds `block`, as the column `path`, such as "out/Field". Collective.

    Each rank writes one contiguous range. The header comes last, so a column that has one is whole.
    """
    slab = slab_of(shape, comm)
    values, start = redistribute(local, block, slab, comm).reshape(-1), slab.start[0] * shape[1] * shape[2]
    write_column(
        Path(path), values, start, math.prod(shape), comm, {**attrs, "ndarray.shape": np.array(shape, "i8")}
    )


def write_header(path: Path, attrs: Attributes) -> None:
    """A block that has attributes alone."""
    path.mkdir(parents=True)
    write_attributes(path, attrs)
    _write_text(path / "header", "DTYPE: <i8\nNMEMB: 0\nNFILE: 0\n")


def write_column(
    path: Path, values: np.ndarray, start: int, total: int, comm: Intracomm, attrs: Attributes
) -> None:
    """Write a column of `total` rows, of which this rank has those from `start` on. Collective."""
    members = math.prod(values.shape[1:])
    file_rows = np.diff(split(total, max(1, -(-total * members * values.itemsize // FILE_BYTES)))).tolist()

    def create() -> None:
        path.mkdir(parents=True, exist_ok=True)
        (path / "header").unlink(missing_ok=True)
        for number in range(len(file_rows)):
            (path / _file_name(number)).write_bytes(b"")

    on_root(comm, create)
    with together(comm):
        for number, offset, part in _pieces(file_rows, start, values):
            _write_at(path / _file_name(number), offset, part.data, os.O_WRONLY)
    sums = comm.allreduce(_byte_sums(file_rows, start, values)) % 2**32

    def finish() -> None:
        write_attributes(path, attrs)
        _write_layout(path, values.dtype, members, file_rows, sums.tolist())

    on_root(comm, finish)


class Editable:
    """A column whose rows are read and written by slices. `seal` then stores their new checksums."""

    def __init__(self, column: Column) -> None:
        self._column = column
        self._sums = np.array(column.file_sums, np.uint64)
        self.shape = (column.rows,)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._column.read_stored(rows.start, rows.stop)

    def __setitem__(self, rows: slice, values: np.ndarray) -> None:
        file_rows = self._column.file_rows
        self._sums += _byte_sums(file_rows, rows.start, values) - _byte_sums(
            file_rows, rows.start, self[rows]
        )
        for number, offset, part in _pieces(file_rows, rows.start, values):
            _write_at(self._column.path / _file_name(number), offset, part.data, os.O_WRONLY)

    def seal(self) -> None:
        column = self._column
        _write_layout(
            column.path, column.dtype, column.members, column.file_rows, (self._sums % 2**32).tolist()
        )


def _write_layout(
    path: Path, dtype: np.dtype, members: int, file_rows: Sequence[int], sums: Sequence[int]
) -> None:
    lines = [f"DTYPE: {dtype.str.replace('|', '<')}", f"NMEMB: {members}", f"NFILE: {len(file_rows)}"]
    for number, (rows, checksum) in enumerate(zip(file_rows, sums, strict=True)):
        folded = sum(divmod(sum(divmod(checksum, 2**16)), 2**16))  # as System V's `sum` does
        lines.append(f"{_file_name(number)}: {rows} : {checksum} : {folded}")
    _write_text(path / "header", "\n".join(lines) + "\n")


def _file_name(number: int) -> str:
    return f"{number:06X}"


def _pieces(file_rows: Sequence[int], start: int, rows: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
    """For each file that holds some of `rows`: its number, the offset in it, and a view of those bytes."""
    first = 0
    for number, count in enumerate(file_rows):
        low, high = max(start, first), min(start + len(rows), first + count)
        if low < high:
            part = rows[low - start : high - start].reshape(-1).view(np.uint8)
            yield number, (low - first) * (part.size // (high - low)), part
        first += count


def _byte_sums(file_rows: Sequence[int], start: int, rows: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(file_rows), np.uint64)
    for number, _, part in _pieces(file_rows, start, rows):
        sums[number] = part.sum(dtype=np.uint32)  # wraps, as the format's does
    return sums


def _write_text(path: Path, text: str) -> None:
    _write_at(path, 0, memoryview(text.encode()), os.O_WRONLY | os.O_CREAT | os.O_TRUNC)


def _write_at(path: Path, offset: int, data: memoryview, flags: int) -> None:
    descriptor = os.open(path, flags, 0o666)
    try:
        while data:
            written = os.pwrite(descriptor, data[: 2**30], offset)
            data, offset = data[written:], offset + written
        # A network filesystem may report a full disk only now.
        os.fsync(descriptor)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        os.close(descriptor)
