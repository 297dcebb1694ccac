"""numpy's .npy and .npz files, read in parts. Nothing is unpickled."""

import math
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array, Contents, Part, mapped, reading, require_bytes, with_columns


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)  # type: ignore[arg-type]
    if min(shape, default=0) < 0:
        raise ValueError(f"its shape is {shape}")
    return shape, fortran, dtype


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{path} holds pickled objects, which are never loaded: save an array of numbers"
            )
        return with_columns("", mapped(path, file.tell(), shape, dtype, fortran)), {}


def open_npz(path: Path) -> Contents:
    arrays: dict[str, Array] = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as whole:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, fortran, dtype = _npy_header(file)
                offset = file.tell()
            if dtype.hasobject:
                continue
            require_bytes(path, math.prod(shape) * dtype.itemsize, member.file_size - offset)
            if member.compress_type == zipfile.ZIP_STORED and shape:
                whole.seek(member.header_offset + 26)
                start = member.header_offset + 30 + sum(struct.unpack("<HH", whole.read(4)))
                array = mapped(path, start + offset, shape, dtype, fortran)
            else:
                array = Array(shape, dtype, _Deflated(path, member, offset, shape, dtype, fortran))
            arrays |= with_columns(member.filename.removesuffix(".npy"), array)
    if not arrays:
        raise InputError(
            f"{path} holds no array of numbers (pickled objects are never loaded): use numpy.savez"
        )
    # Savez has no header: a box size or a redshift is a small array like any other.
    small = {name: a for name, a in arrays.items() if len(a.shape) < 2 and math.prod(a.shape) <= 3}
    return arrays, {name: array.read(()) for name, array in small.items()}


@dataclass
class _Deflated:
    """Reads parts of a compressed member. It stays open, so that parts read in order take one pass."""

    path: Path
    member: zipfile.ZipInfo
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    file: IO[bytes] | None = None

    def __call__(self, part: Part) -> np.ndarray:
        with reading(self.path, "npz"):
            if self.file is None:
                with zipfile.ZipFile(self.path) as archive:
                    self.file = archive.open(self.member)
            if not self.shape:
                return self._values(0, 1)[0]
            part += tuple(slice(0, n) for n in self.shape[len(part) :])
            if self.fortran:
                return self._read(self.shape[::-1], part[::-1]).T
            return self._read(self.shape, part)

    def _values(self, start: int, count: int) -> np.ndarray:
        assert self.file is not None
        self.file.seek(self.offset + start * self.dtype.itemsize)
        return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype, count)

    def _read(self, shape: tuple[int, ...], part: Part) -> np.ndarray:
        result = np.empty([axis.stop - axis.start for axis in part], self.dtype)
        row = math.prod(shape[1:])
        step = max(1, 2**20 // max(row, 1))
        for first in range(0, len(result), step):
            count = min(step, len(result) - first)
            rows = self._values((part[0].start + first) * row, count * row).reshape(count, *shape[1:])
            result[first : first + count] = rows[(slice(None), *part[1:])]
        return result
