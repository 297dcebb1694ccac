"""Writes meshes as .npy, HDF5, FITS or bigfile. A file appears whole or not at all.

Rank 0 lays out the file, and every rank then writes its own planes into it: no parallel HDF5 is needed.
"""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import FORMAT_VERSION, HDF5_SUFFIXES, Attributes
from unevolve.io.drafts import replacing
from unevolve.io.formats import bigfile
from unevolve.io.sky.coordinates import angles
from unevolve.io.slabs import redistribute, slab_of
from unevolve.mesh.box import Block, Box
from unevolve.parallel import Intracomm, on_root, together

_FITS_RECORD = 2880
_CHUNK_BYTES = 2**24


@dataclass(frozen=True)
class Legend:
    """What a field is, and where. Lengths are comoving Mpc/h."""

    name: str
    unit: str
    redshift: float
    #: Node (0, 0, 0) along the axes: from the observer, if there is one.
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    #: "box" or a frame of the sky; and for a survey, each axis as an equatorial unit vector.
    axes: str = "box"
    basis: np.ndarray | None = None
    #: That of the key `box.rotation`, if the axes are those of a turned box.
    rotation: tuple[float, float, float] | None = None


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    sides: list[float]
    #: Which of x, y and z are stored.
    axes: list[int]
    legend: Legend | None

    def attributes(self) -> Attributes:
        attrs = {
            "BoxSize": np.array(self.sides),
            "Nmesh": np.array(self.shape),
            "unevolve.format": FORMAT_VERSION,
        }
        if not (legend := self.legend):
            return attrs
        attrs |= {
            "Name": legend.name,
            "Units": legend.unit,
            "LengthUnits": "Mpc/h",
            "Redshift": legend.redshift,
        }
        attrs |= {"Origin": np.take(legend.origin, self.axes), "Axes": legend.axes}
        attrs |= {"AxisVectors": legend.basis} if legend.basis is not None else {}
        return attrs | ({"Rotation": np.array(legend.rotation)} if legend.rotation else {})

    def cards(self) -> Attributes:
        """A linear WCS. FITS counts axes from the fastest, and pixels from 1."""
        if not (legend := self.legend):
            return {}
        cards: Attributes = {
            "BTYPE": legend.name,
            "BUNIT": legend.unit,
            "REDSHIFT": legend.redshift,
            "WCSAXES": len(self.axes),
            "WCSNAME": legend.axes,
        }
        prefix = {"supergalactic": "SG", "galactic": "G"}.get(legend.axes, "")
        stored = list(zip(self.axes, self.sides, self.shape, strict=True))
        for number, (axis, side, cells) in enumerate(reversed(stored), 1):
            cards |= {
                f"CTYPE{number}": prefix + "XYZ"[axis],
                f"CUNIT{number}": ("Mpc/h", "comoving; h is H0 / (100 km/s/Mpc)"),
                f"CRPIX{number}": 1.0,
                f"CRVAL{number}": float(legend.origin[axis]),
                f"CDELT{number}": side / cells,
            }
        for name, (ra, dec) in zip(
            "XYZ", np.transpose(angles(legend.basis)) if legend.basis is not None else (), strict=False
        ):
            cards |= {f"{name}_RA": (ra, f"deg; where {name} points"), f"{name}_DEC": dec}
        return cards | dict(zip(("ROT_RA", "ROT_DEC", "ROT_ROLL"), legend.rotation or (), strict=False))


def write_block(
    box: Box,
    block: Block,
    values: np.ndarray,
    path: str | Path,
    comm: Intracomm,
    flat_axis: int | None = None,
    legend: Legend | None = None,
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
    header = _Header(tuple(shape[axis] for axis in axes), [size[axis] for axis in axes], axes, legend)

    with replacing(path, comm, None if suffix in _LAYOUTS else _is_lone_mesh) as draft:
        if suffix not in _LAYOUTS:
            attrs = {name: v for name, v in header.attributes().items() if not isinstance(v, str) or v}
            bigfile.write_mesh(draft / "Field", values, block, shape, comm, attrs)
            attrs["ndarray.shape"] = np.array(header.shape)
            on_root(comm, lambda: bigfile.write_attributes(draft / "Field", attrs))
            return
        offset, dtype = on_root(comm, lambda: _LAYOUTS[suffix](draft, header, values.dtype))
        slab = slab_of(shape, comm)
        planes = redistribute(values, block, slab, comm)
        with together(comm):
            write_rows(draft, offset, slab.start[0], planes, dtype)


def _with(sides: tuple[int, int, int], axis: int, value: int) -> tuple[int, int, int]:
    x, y, z = (value if i == axis else side for i, side in enumerate(sides))
    return x, y, z


def write_rows(path: Path, offset: int, first: int, rows: np.ndarray, dtype: np.dtype) -> None:
    """Put `rows` in a laid-out file, from the row `first` of the array that starts at the byte `offset`."""
    size = math.prod(rows.shape[1:]) * dtype.itemsize
    step = max(1, _CHUNK_BYTES // size)
    with path.open("r+b") as file:
        file.seek(offset + first * size)
        for start in range(0, len(rows), step):
            file.write(np.ascontiguousarray(rows[start : start + step], dtype).data)
        file.flush()
        os.fsync(file.fileno())


def allocate(file: Any, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """A contiguous HDF5 dataset whose place in the file is fixed, and not yet filled."""
    import h5py

    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    space, kind = h5py.h5s.create_simple(shape), h5py.h5t.py_create(dtype)
    group, _, own = name.rpartition("/")
    return h5py.Dataset(
        h5py.h5d.create(file.require_group(group or "/").id, own.encode(), kind, space, options)
    )


def _is_lone_mesh(path: Path) -> bool:
    """Whether a folder holds a bigfile mesh and nothing else."""
    if [entry.name for entry in path.iterdir()] != ["Field"] or not bigfile.is_column(path / "Field"):
        return False
    names = {entry.name for entry in (path / "Field").iterdir()} - {"header", "attr", "attr-v2"}
    data = all(len(name) == 6 and set(name) <= set("0123456789ABCDEF") for name in names)
    return data and "ndarray.shape" in bigfile.read_attributes(path / "Field")


# Each makes a file of the full size, and returns the offset and the type of its C-ordered values.
def _lay_out_npy(path: Path, header: _Header, dtype: np.dtype) -> tuple[int, np.dtype]:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": dtype.str, "fortran_order": False, "shape": header.shape}
        )
        return file.tell(), dtype


def _lay_out_hdf5(path: Path, header: _Header, dtype: np.dtype) -> tuple[int, np.dtype]:
    import h5py

    with h5py.File(path, "w", locking=False) as file:
        dataset = allocate(file, "Field", header.shape, dtype)
        dataset.attrs.update(header.attributes())
        return dataset.id.get_offset(), dtype


def _lay_out_fits(path: Path, header: _Header, dtype: np.dtype) -> tuple[int, np.dtype]:
    from astropy.io import fits

    shape = header.shape
    cards = fits.PrimaryHDU(np.zeros((1,) * len(shape), dtype)).header
    for axis, n in enumerate(reversed(shape), 1):  # FITS counts axes from the fastest
        cards[f"NAXIS{axis}"] = n
    for axis, side in zip(header.axes, header.sides, strict=True):
        cards[f"BOXSIZE{'XYZ'[axis]}"] = side, "Mpc/h; of X, Y and Z, the first is the slowest"
    cards["UNEVOLVE"] = FORMAT_VERSION, "format version"
    cards.update(header.cards())
    start = cards.tostring().encode()
    with path.open("wb") as file:
        file.write(start)
        file.truncate(len(start) + -(-math.prod(shape) * dtype.itemsize // _FITS_RECORD) * _FITS_RECORD)
    return len(start), dtype.newbyteorder(">")


_LAYOUTS = {".npy": _lay_out_npy}
_LAYOUTS |= dict.fromkeys(HDF5_SUFFIXES, _lay_out_hdf5)
_LAYOUTS |= dict.fromkeys([".fits", ".fit"], _lay_out_fits)
#: Suffixes that promise another format than the bigfile that they would get.
_REFUSED = (".npz", ".txt", ".csv", ".dat", ".json", ".gz", ".pkl", ".png", ".parquet")
SUFFIXES = (*_LAYOUTS, *_REFUSED)
