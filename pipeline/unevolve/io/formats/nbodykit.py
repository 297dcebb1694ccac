"""The meshes and catalogues that nbodykit, FastPM and MP-Gadget save as bigfiles."""

import math
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import HEADER_GROUPS, Array, Attributes, Contents, Part
from unevolve.io.formats import bigfile
from unevolve.mesh.box import Block

_SOURCE = "MeshSource_"


def open_bigfile(path: Path) -> Contents:
    names = bigfile.list_columns(path)
    if not names:
        raise InputError(
            f"{path} is a folder but not a bigfile: no file named header is in it; check the path"
        )
    arrays: dict[str, Array] = {}
    attrs = bigfile.read_attributes(path)
    for name in names:
        column = bigfile.open_column(path / name)
        if name in HEADER_GROUPS:
            attrs |= column.attrs
        elif column.members:
            own = {} if name == "." else bigfile.read_attributes((path / name).parent)
            arrays[name.removeprefix(".")] = _bigfile_array(column, inherited(own | dict(column.attrs)))
    return arrays, attrs


def inherited(attrs: Attributes) -> Attributes:
    """A saved mesh keeps the header of the catalogue that it was painted from, under a prefix."""
    source = {name.removeprefix(_SOURCE): value for name, value in attrs.items() if name.startswith(_SOURCE)}
    if not np.array_equal(source.get("BoxSize", 0), attrs.get("BoxSize", 1)):
        source.pop("UnitLength_in_cm", None)  # the mesh was given other units
    return source | attrs


def window(attrs: Attributes) -> tuple[str, bool, bool] | None:
    """How a saved mesh was painted: its kernel, and whether it was compensated and interlaced."""
    if "compensated" not in attrs:
        return None
    stated = next((attrs[name] for name in ("resampler", "window") if name in attrs), "cic")
    kernel = str(np.ravel(stated)[0]).lower()
    kernel = {"nnb": "ngp", "nearest": "ngp", "linear": "cic", "quadratic": "tsc", "cubic": "pcs"}.get(
        kernel, kernel
    )
    return kernel, bool(np.any(attrs["compensated"])), bool(np.any(attrs.get("interlaced", False)))


def _bigfile_array(column: bigfile.Column, attrs: Attributes) -> Array:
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
