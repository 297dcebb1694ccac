"""One file of a Gadget snapshot in format 1 or 2, under the names that Gadget's HDF5 files use."""

import warnings
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array, Container, mapped, optional, reading

_BLOCKS = {b"POS ": "Coordinates", b"VEL ": "Velocities", b"MASS": "Masses"}


def open_gadget(path: Path) -> Container:
    """pynbody finds the header and the blocks; the values are then read in parts, in place."""
    gadget = optional("pynbody.snapshot.gadget", f"{path}, a Gadget snapshot,")
    with reading(path, "a Gadget snapshot"), warnings.catch_warnings(action="ignore"):
        # Its public classes load whole columns, of every part of the snapshot.
        file = gadget._GadgetFile(str(path))
    header, arrays = file.header, dict[str, Array]()
    counts = [int(count) for count in header.npart]
    for label, name in _BLOCKS.items():
        block = file.blocks.get(label)
        held = [n * (label != b"MASS" or not mass) for n, mass in zip(counts, header.mass, strict=True)]
        if block is None or not block.length or not sum(held):
            continue
        members = () if label == b"MASS" else (3,)
        size, rest = divmod(block.length, sum(held) * (3 if members else 1))
        if rest or size not in (4, 8):
            raise InputError(
                f"{path}: its header promises {sum(held)} particles, which the {block.length} bytes of its "
                f"{name.lower()} do not fit; copy or write it again"
            )
        dtype = np.dtype(f"{file.endian}f{size}")
        for kind in np.flatnonzero(held).tolist():
            start = block.start + sum(held[:kind]) * (block.length // sum(held))
            arrays[f"PartType{kind}/{name}"] = mapped(path, start, (held[kind], *members), dtype)
    attrs = {
        "BoxSize": header.BoxSize,
        "Redshift": header.redshift,
        "Omega0": header.Omega0,
        "HubbleParam": header.HubbleParam,
        "MassTable": header.mass,
        "NumFilesPerSnapshot": header.num_files,
        # The low words only: writers disagree on the high ones.
        "NumPart_Total": np.asarray(header.npartTotal).astype(np.int64) % 2**32,
    }
    return Container(path, f"Gadget format {2 if file.format2 else 1}", arrays, attrs)
