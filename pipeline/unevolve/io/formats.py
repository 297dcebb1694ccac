"""Tells a file's format from its content, and opens it as named arrays. Nothing is unpickled."""

import math
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io import bigfile
from unevolve.io.arrays import (
    Array,
    Container,
    Part,
    mapped,
    optional,
    reading,
    require_bytes,
    with_columns,
)
from unevolve.mesh.box import Block

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAGIC = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", _HDF5: "HDF5", b"SIMPLE  =": "FITS"}
# Gadget's first record is the header in format 1, and the header's label in format 2.
_MAGIC |= {struct.pack(f"{order}I", 256): "Gadget" for order in "<>"}
_MAGIC |= {struct.pack(f"{order}I4s", 8, b"HEAD"): "Gadget" for order in "<>"}
_PACKED = {b"\x1f\x8b": "gunzip", b"BZh": "bunzip2", b"\xfd7zXZ": "unxz"}
#: Groups whose attributes describe the whole file. Later ones take precedence.
_HEADERS = ("Units", "Cosmology", "Parameters", "header", "Header")


def format_of(path: Path) -> str:
    """One of bigfile, npy, npz, HDF5, FITS, Gadget and text."""
    if path.is_dir():
        return "bigfile"
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if not start:
        raise InputError(f"{path} is empty; copy or write it again")
    for magic, name in _MAGIC.items():
        if start.startswith(magic):
            return name
    if any(start.startswith(_HDF5, offset) for offset in (512, 1024, 2048)):
        return "HDF5"
    for magic, tool in _PACKED.items():
        if start.startswith(magic):
            raise InputError(f"{path} is compressed, so that ranks cannot read their own parts: {tool} it")
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(f"{path} is a pickle, which could run code and is never loaded: use numpy.save")
    return "text"


def open_container(path: Path) -> Container:
    """The headers of one file in a binary format other than Gadget's."""
    kind = format_of(path)
    if kind not in _OPENERS:
        raise InputError(f"{path} is not an .npy, .npz, HDF5 or FITS file or a bigfile; check the path")
    with reading(path, kind):
        arrays, attrs = _OPENERS[kind](path)
    return Container(path, kind, arrays, attrs)


Contents = tuple[dict[str, Array], dict[str, Any]]


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)  # type: ignore[arg-type]
    if min(shape, default=0) < 0:
        raise ValueError(f"its shape is {shape}")
    return shape, fortran, dtype


def _open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{path} holds pickled objects, which are never loaded: save an array of numbers"
            )
        return with_columns("", mapped(path, file.tell(), shape, dtype, fortran)), {}


def _open_npz(path: Path) -> Contents:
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


class _Deflated:
    """Reads parts of a compressed member. It stays open, so that parts read in order take one pass."""

    def __init__(
        self,
        path: Path,
        member: zipfile.ZipInfo,
        offset: int,
        shape: tuple[int, ...],
        dtype: np.dtype,
        fortran: bool,
    ) -> None:
        self.path, self.member, self.offset = path, member, offset
        self.shape, self.dtype, self.fortran = shape, dtype, fortran
        self.file: IO[bytes] | None = None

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


def _open_hdf5(path: Path) -> Contents:
    h5py = optional("h5py", f"{path}, an HDF5 file,")
    arrays: dict[str, Array] = {}

    def reader(name: str) -> Any:
        def read(part: Part) -> np.ndarray:
            # Parallel filesystems often have no locks, and readers need none.
            with reading(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
                return file[name][part]

        return read

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not item.dtype.hasobject:
            written = item.is_virtual or item.external or item.id.get_storage_size() or not item.size
            read = reader(name) if written else _never_written(path, name)
            attrs = {**item.parent.attrs, **item.attrs}
            arrays.update(with_columns(name, Array(item.shape, item.dtype, read, attrs)))

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
        attrs = dict(file.attrs)
        for group in _HEADERS:
            attrs |= dict(file[group].attrs) if group in file else {}
    return arrays, attrs


def _never_written(path: Path, name: str) -> Any:
    def read(_: Part) -> np.ndarray:
        raise InputError(f"{path}: {name} has a shape but its values were never written; write it again")

    return read


def _open_fits(path: Path) -> Contents:
    fits = optional("astropy.io.fits", f"{path}, a FITS file,")
    arrays: dict[str, Array] = {}
    attrs: dict[str, Any] = {}

    def reader(number: int, column: str | None) -> Any:
        def read(part: Part) -> np.ndarray:
            quiet = warnings.catch_warnings(action="ignore")
            with reading(path, "FITS"), quiet, fits.open(path, memmap=column is not None) as units:
                if column is None:
                    return np.array(units[number].section[part])
                return np.array(units[number].data[part[0]].field(column))

        return read

    with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
        for number, unit in enumerate(units):
            compressed = isinstance(unit, fits.CompImageHDU)
            place = units.fileinfo(number)
            promised = place["datSpan"] - 2879 if compressed else unit.size
            require_bytes(path, promised, path.stat().st_size - place["datLoc"])
            header: dict[str, Any] = {word: value for word, value in unit.header.items() if word}
            sides = [header[f"BOXSIZE{axis}"] for axis in "XYZ" if f"BOXSIZE{axis}" in header]
            header |= {"BOXSIZE": sides} if sides else {}
            attrs = attrs if number else header
            name = unit.name if unit.name and unit.name not in arrays else str(number)
            if unit.is_image and unit.shape:
                bits = unit.header["BITPIX"]
                dtype = np.dtype(f"{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
                arrays[name] = Array(tuple(unit.shape), dtype, reader(number, None), header)
            elif isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                for column in unit.columns:
                    sample = np.asarray(unit.data[:1].field(column.name))
                    shape = (unit.header["NAXIS2"], *sample.shape[1:])
                    own = header | {"unit": column.unit}
                    arrays[f"{name}/{column.name}"] = Array(
                        shape, sample.dtype, reader(number, column.name), own
                    )
    return arrays, attrs


def _open_bigfile(path: Path) -> Contents:
    names = bigfile.list_columns(path)
    if not names:
        raise InputError(
            f"{path} is a folder but not a bigfile: no file named header is in it; check the path"
        )
    arrays: dict[str, Array] = {}
    attrs = bigfile.read_attributes(path)
    for name in names:
        column = bigfile.open_column(path / name)
        if name in _HEADERS:
            attrs |= column.attrs
        elif column.members:
            own = {} if name == "." else bigfile.read_attributes((path / name).parent)
            arrays[name.removeprefix(".")] = _bigfile_array(column, own | dict(column.attrs))
    return arrays, attrs


def _bigfile_array(column: bigfile.Column, attrs: dict[str, Any]) -> Array:
    stated = column.attrs.get("ndarray.shape", column.attrs.get("Nmesh") if column.members == 1 else None)
    shape = tuple(int(n) for n in np.ravel(stated)) if stated is not None else ()
    if "ndarray.shape" not in column.attrs:
        # FastPM's own meshes give only Nmesh, as may any column of a catalogue.
        shape = shape * 3 if len(shape) == 1 else shape
        shape = shape if math.prod(shape) == column.rows else ()
    elif math.prod(shape) != column.rows * column.members or min(shape) < 0:
        raise InputError(
            f"{column.path} has {column.rows * column.members} values, but its header promises the shape "
            f"{shape}; copy or write it again"
        )
    shape = shape or (column.rows, column.members)[: 1 + (column.members > 1)]
    per_row = math.prod(shape[1:]) // column.members

    def read(part: Part) -> np.ndarray:
        start, stop = part[0].start, part[0].stop
        if len(shape) == 3 and column.members == 1:
            x, y, z = part + tuple(slice(0, n) for n in shape[len(part) :])
            block = Block((x.start, y.start, z.start), (x.stop - x.start, y.stop - y.start, z.stop - z.start))
            return column.read_block((shape[0], shape[1], shape[2]), block)
        rows = column.read(start * per_row, stop * per_row).reshape(stop - start, *shape[1:])
        return rows[(slice(None), *part[1:])]

    return Array(shape, column.dtype, read, attrs, column.verify)


_OPENERS = {
    "npy": _open_npy,
    "npz": _open_npz,
    "HDF5": _open_hdf5,
    "FITS": _open_fits,
    "bigfile": _open_bigfile,
}
