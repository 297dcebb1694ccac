"""Gadget: its binary formats 1 and 2, and the header conventions that many other codes have taken over."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array, Container, lookup, mapped, optional, reading, scalar

_BLOCKS = {b"POS ": "Coordinates", b"VEL ": "Velocities", b"MASS": "Masses"}
#: In 10¹⁰ M☉/h for each (Mpc/h)³.
_CRITICAL_DENSITY = 27.7537


def open_gadget(path: Path) -> Container:
    """One binary file, under the names that Gadget's HDF5 files use. pynbody finds its header and blocks."""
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


def scale_factor(attrs: Mapping[str, Any]) -> float | None:
    """Only a snapshot's Time is known to be the scale factor."""
    return scalar(attrs, "Time") if lookup(attrs, "MassTable") is not None else None


def length_in_cm(attrs: Mapping[str, Any]) -> float | None:
    """The unit of length, in cm/h."""
    return scalar(attrs, "UnitLength_in_cm")


def speed_in_km_per_s(attrs: Mapping[str, Any]) -> float:
    return (scalar(attrs, "UnitVelocity_in_cm_per_s") or 1e5) / 1e5


def velocity_unit(group: str) -> str | None:
    """A snapshot's particles have their peculiar velocity over √a."""
    return "gadget" if group.startswith("PartType") else None


def count_is_wrong(promised: int, held: int) -> bool:
    """The upper 32 bits of a count are kept elsewhere, and not by every writer."""
    return bool((promised - held) % 2**32)


def length_by_mass(
    attrs: Mapping[str, Any], box: np.ndarray | None, totals: np.ndarray | None, omega_m: float | None
) -> float | None:
    """The unit in which the particles' masses add up to Ω_m. The two usual ones differ in that by 10⁹."""
    masses = lookup(attrs, "MassTable")
    if box is None or totals is None or masses is None or not omega_m or masses.size != totals.size:
        return None
    for length in (1.0, 1e-3):
        if 0.01 < masses @ totals / (_CRITICAL_DENSITY * omega_m * (box[0] * length) ** 3) < 2:
            return length
    return None
