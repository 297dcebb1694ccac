"""Writes meshes as .npy, HDF5, FITS or bigfile. A file appears whole or not at all.

Rank 0 lays out the file, and every rank then writes its own planes into it: no parallel HDF5 is needed.
"""

from __future__ import annotations

import math
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import optional
from unevolve.io.formats import bigfile
from unevolve.io.slabs import redistribute, slab_of
from unevolve.mesh.box import Block, Box
from unevolve.parallel import on_root, together

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

FORMAT_VERSION = 1
_FITS_RECORD = 2880


def write_block(
    box: Box,
    block: Block,
    values: np.ndarray,
    path: str | Path,
    comm: Intracomm,
    flat_axis: int | None = None,
) -> None:
    """Write the mesh of which this rank holds `block`, or its first plane across `flat_axis`. Collective."""
    path, suffix = Path(path), Path(path).suffix.lower()
    if suffix in _REFUSED:
        with together(comm):
            raise InputError(f"{path}: a mesh is written as .npy, .h5, .fits or, without a suffix, a bigfile")
    shape, size = box.shape, box.size
    if flat_axis is not None:
        keep = int(block.start[flat_axis] == 0 and block.shape[flat_axis] > 0)
        values = np.ascontiguousarray(values[(slice(None),) * flat_axis + (slice(0, keep),)])
        start = _with(block.start, flat_axis, 0)
        block, shape = Block(start, _with(block.shape, flat_axis, keep)), _with(shape, flat_axis, 1)
    axes = [axis for axis in range(3) if axis != flat_axis]
    stored, sides = tuple(shape[axis] for axis in axes), [size[axis] for axis in axes]

    with replacing(path, comm, folder=suffix not in _LAYOUTS) as draft:
        if suffix not in _LAYOUTS:
            attrs = {"BoxSize": np.array(sides), "Nmesh": np.array(stored), "unevolve.format": FORMAT_VERSION}
            bigfile.write_mesh(draft / "Field", values, block, shape, comm, attrs)
            attrs["ndarray.shape"] = np.array(stored)
            on_root(comm, lambda: bigfile.write_attributes(draft / "Field", attrs))
            return
        offset, dtype = on_root(comm, lambda: _LAYOUTS[suffix](draft, stored, values.dtype, sides))
        slab = slab_of(shape, comm)
        planes = redistribute(values, block, slab, comm)
        with together(comm), draft.open("r+b") as file:
            file.seek(offset + slab.start[0] * math.prod(shape[1:]) * dtype.itemsize)
            for plane in planes:
                file.write(plane.astype(dtype).tobytes())
            file.flush()
            os.fsync(file.fileno())


def _with(sides: tuple[int, int, int], axis: int, value: int) -> tuple[int, int, int]:
    x, y, z = (value if i == axis else side for i, side in enumerate(sides))
    return x, y, z


@contextmanager
def replacing(path: Path, comm: Intracomm, folder: bool = False) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well. Collective."""

    def prepare() -> Path:
        _check_target(path, folder)
        return path.absolute().with_name(f".{path.absolute().name}.{uuid.uuid4().hex[:8]}.part")

    def publish() -> None:
        if path.is_dir():
            old = draft.with_suffix(".old")
            path.rename(old)
            draft.rename(path)
            _remove(old)
        else:
            draft.replace(path)

    draft = on_root(comm, prepare)
    try:
        yield draft
        on_root(comm, publish)
    finally:
        if comm.rank == 0:
            _remove(draft)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _check_target(path: Path, folder: bool) -> None:
    parent = path.absolute().parent
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path} cannot be written: {parent} is not a folder that you can write to")
    if path.is_dir() and not (folder and _is_lone_mesh(path)):
        raise InputError(f"{path} is a folder with other contents, and is left alone: choose another name")
    if folder and path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, and a bigfile mesh is a folder: choose another name")


def _is_lone_mesh(path: Path) -> bool:
    """Whether a folder is empty, or holds a bigfile mesh and nothing else."""
    entries = [entry.name for entry in path.iterdir()]
    if entries != ["Field"] or not bigfile.is_column(path / "Field"):
        return not entries and path.name != ""
    names = {entry.name for entry in (path / "Field").iterdir()} - {"header", "attr", "attr-v2"}
    data = all(len(name) == 6 and set(name) <= set("0123456789ABCDEF") for name in names)
    return data and "ndarray.shape" in bigfile.read_attributes(path / "Field")


# Each makes a file of the full size, and returns the offset and the type of its C-ordered values.
def _lay_out_npy(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, sides: list[float]
) -> tuple[int, np.dtype]:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        return file.tell(), dtype


def _lay_out_hdf5(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, sides: list[float]
) -> tuple[int, np.dtype]:
    h5py = optional("h5py", "writing HDF5")
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(path, "w", locking=False) as file:
        space, kind = h5py.h5s.create_simple(shape), h5py.h5t.py_create(dtype)
        dataset = h5py.Dataset(h5py.h5d.create(file.id, b"Field", kind, space, options))
        dataset.attrs.update({"BoxSize": sides, "Nmesh": shape, "unevolve.format": FORMAT_VERSION})
        return dataset.id.get_offset(), dtype


def _lay_out_fits(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, sides: list[float]
) -> tuple[int, np.dtype]:
    fits = optional("astropy.io.fits", "writing FITS")
    header = fits.PrimaryHDU(np.zeros((1,) * len(shape), dtype)).header
    for axis, n in enumerate(reversed(shape), 1):  # FITS counts axes from the fastest
        header[f"NAXIS{axis}"] = n
    for name, side in zip("XYZ", sides, strict=False):
        header[f"BOXSIZE{name}"] = side, "Mpc/h; X is the slowest axis"
    header["UNEVOLVE"] = FORMAT_VERSION, "format version"
    start = header.tostring().encode()
    with path.open("wb") as file:
        file.write(start)
        file.truncate(len(start) + -(-math.prod(shape) * dtype.itemsize // _FITS_RECORD) * _FITS_RECORD)
    return len(start), dtype.newbyteorder(">")


_LAYOUTS = {".npy": _lay_out_npy}
_LAYOUTS |= dict.fromkeys([".h5", ".hdf5", ".hdf"], _lay_out_hdf5)
_LAYOUTS |= dict.fromkeys([".fits", ".fit"], _lay_out_fits)
#: Suffixes that promise another format than the bigfile that they would get.
_REFUSED = (".npz", ".txt", ".csv", ".dat", ".json", ".gz", ".pkl", ".png")
