"""Meshes in other people's formats, each rank reading and writing only its part."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array, Container
from unevolve.io.formats.detect import open_container
from unevolve.io.header import Header, read_header
from unevolve.io.meshes.writers import write_block
from unevolve.mesh.box import Block, Box
from unevolve.parallel import together

if TYPE_CHECKING:
    from unevolve.mesh.protocol import Mesh

_USUAL_NAMES = ("field", "delta", "density", "data", "primary")
#: Files are read in parts of about this many cells, so that a change of type needs little memory.
_CHUNK = 2**22


@dataclass(frozen=True)
class StoredField:
    """The mesh that a file holds."""

    container: Container
    name: str
    array: Array

    @property
    def header(self) -> Header:
        # A mesh's unit, if it has one, is that of its values.
        attrs = {**self.container.attrs, **self.array.attrs}
        return read_header(
            {name: value for name, value in attrs.items() if name.lower() not in ("unit", "units")}
        )

    @property
    def box_size(self) -> np.ndarray | None:
        """In Mpc/h, where the header gives it."""
        box, length = self.header.box, self.header.length_in(1.0)
        return None if box is None else box * (length or 1.0)

    def read(self, block: Block, dtype: np.dtype, flat_axis: int | None = None) -> np.ndarray:
        """One block of the mesh; with `flat_axis`, of the map repeated along that axis."""
        result = np.empty(block.shape, dtype)
        if not result.size:
            return result
        x, y, z = block.slices
        with np.errstate(over="ignore"):
            if flat_axis is not None:
                part = tuple(axis for i, axis in enumerate(block.slices) if i != flat_axis)
                result[...] = np.expand_dims(self.array.read(part), flat_axis)
                return result
            step = max(1, _CHUNK // math.prod(block.shape[1:]))
            for first in range(0, block.shape[0], step):
                planes = slice(x.start + first, min(x.start + first + step, x.stop))
                result[first : first + step] = self.array.read((planes, y, z))
        return result


def open_field(path: str | Path, dataset: str | None = None, dimensions: int = 3) -> StoredField:
    """The mesh in a file: the array called `dataset`, or else the only one that can be meant."""
    container = open_container(Path(path))
    if dataset is not None:
        name, array = dataset, container.named(dataset, "the key dataset")
    else:
        names = [name for name, array in container.arrays.items() if len(array.shape) == dimensions]
        usual = [name for name in names if name.lower() in _USUAL_NAMES]
        held = "; ".join(f"{name} {array}".strip() for name, array in list(container.arrays.items())[:8])
        if not names:
            raise InputError(
                f"{path} holds no {dimensions}D mesh ({held or 'nothing'}): save an array of the shape of "
                "box.mesh, or give a file of positions as catalog"
            )
        if len(names) > 1 and len(usual) != 1:
            raise InputError(
                f"{path} holds several meshes ({held}): name one by the key dataset, or mask_dataset or "
                "noise_variance_dataset"
            )
        name = (usual or names)[0]
        array = container.arrays[name]
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {array.dtype}: save the real field, as numbers")
    return StoredField(container, name, array)


def check_field_header(
    box: Box, path: str | Path, dataset: str | None = None, flat_axis: int | None = None, finer: bool = False
) -> StoredField:
    """Refuse a file that is not a mesh of this box, or with `finer` of a refinement. Not collective."""
    axes = [axis for axis in range(3) if axis != flat_axis]
    stored = open_field(path, dataset, len(axes))
    shape, wanted = stored.array.shape, tuple(box.shape[axis] for axis in axes)
    refines = len(shape) == len(wanted) and shape[0] > wanted[0]
    refines = refines and all(n * wanted[0] == m * shape[0] for n, m in zip(shape, wanted, strict=True))
    if shape != wanted and not (finer and refines):
        raise InputError(
            f"{path} has the shape {shape}, but box.mesh needs {wanted}"
            + ", or one finer by the same factor on all axes" * finer
            + ": change box.mesh or the file"
        )
    size, expected = stored.box_size, np.array(box.size)
    if size is not None:
        expected = expected if size.size == 3 else expected[axes]
        # Meshes painted from Gadget's snapshots keep their kpc/h.
        units = (1.0, 1e-3) if size.size in (1, expected.size) else ()
        if not any(np.allclose(size * unit, expected, rtol=1e-5, atol=0) for unit in units):
            raise InputError(
                f"{path} has BoxSize = {size.tolist()}, but box.size is {list(box.size)} Mpc/h: "
                "make them agree"
            )
    stored.array.read(tuple(slice(0, 1) for _ in shape))
    return stored


def open_checked(
    mesh: Mesh, path: str | Path, dataset: str | None, flat_axis: int | None = None, finer: bool = False
) -> StoredField:
    """A mesh file whose header and checksums are in order. Collective."""
    with together(mesh.comm):
        stored = check_field_header(mesh.box, path, dataset, flat_axis, finer)
    stored.array.verify(mesh.comm)
    return stored


def read_field(
    mesh: Mesh, path: str | Path, dataset: str | None = None, flat_axis: int | None = None
) -> np.ndarray:
    """This rank's block of a mesh file, or of a 2D map repeated along `flat_axis`. Collective."""
    stored = open_checked(mesh, path, dataset, flat_axis)
    with together(mesh.comm):
        return stored.read(mesh.cells, mesh.dtype, flat_axis)


def write_field(mesh: Mesh, field: np.ndarray, path: str | Path, flat_axis: int | None = None) -> None:
    """Write a field, or its first plane across `flat_axis`, in the format of the suffix. Collective."""
    write_block(mesh.box, mesh.cells, field, path, mesh.comm, flat_axis)
