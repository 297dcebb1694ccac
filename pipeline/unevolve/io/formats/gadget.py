"""Gadget: its binary formats 1 and 2, and the header conventions that many other codes have taken over."""

import re
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import (
    Array,
    Container,
    Contents,
    lookup,
    mapped,
    reading,
    require_bytes,
    scalar,
)

_BLOCKS = {b"POS ": "Coordinates", b"VEL ": "Velocities", b"MASS": "Masses"}
#: In 10¹⁰ M☉/h for each (Mpc/h)³.
_CRITICAL_DENSITY = 27.7537
MPC_IN_CM = 3.085678e24
#: The totals are the low words only: writers disagree on the high ones.
_HEADER = np.dtype(
    [("counts", "u4", 6), ("MassTable", "f8", 6), ("time", "f8"), ("Redshift", "f8"), ("flags", "i4", 2),
     ("NumPart_Total", "u4", 6), ("cooling", "i4"), ("NumFilesPerSnapshot", "i4"), ("BoxSize", "f8"),
     ("Omega0", "f8"), ("omega_lambda", "f8"), ("HubbleParam", "f8")]
)  # fmt: skip
_MOST_RECORDS = 200
_TOTALS = {
    "Group": ("Ngroups_Total",),
    "Subhalo": ("Nsubhalos_Total", "Nsubgroups_Total"),
    "FOFGroups": ("NumFOFGroupsTotal",),
}


def open_gadget(path: Path) -> Container:
    """One binary file, under the names that Gadget's HDF5 files use."""
    with reading(path, "a Gadget snapshot"):
        order, labelled, blocks = _blocks(path)
        header = np.fromfile(
            path, _HEADER.newbyteorder("<" if order == "<" else ">"), 1, offset=blocks[b"HEAD"][0]
        )[0]
    counts, arrays = header["counts"].tolist(), dict[str, Array]()
    for label, name in _BLOCKS.items():
        first, length = blocks.get(label, (0, 0))
        held = [
            n * (label != b"MASS" or not mass) for n, mass in zip(counts, header["MassTable"], strict=True)
        ]
        if not length or not sum(held):
            continue
        members = () if label == b"MASS" else (3,)
        size, rest = divmod(length, sum(held) * (3 if members else 1))
        if rest or size not in (4, 8):
            raise InputError(
                f"{path}: its header promises {sum(held)} particles, which the {length} bytes of its "
                f"{name.lower()} do not fit; copy or write it again"
            )
        for kind in np.flatnonzero(held).tolist():
            start = first + sum(held[:kind]) * (length // sum(held))
            arrays[f"PartType{kind}/{name}"] = mapped(
                path, start, (held[kind], *members), np.dtype(f"{order}f{size}")
            )
    attrs = {name: header[name] for name in _HEADER.names or () if name[0].isupper()}
    return Container(path, f"Gadget format {1 + labelled}", arrays, attrs)


def _blocks(path: Path) -> tuple[str, bool, dict[bytes, tuple[int, int]]]:
    """The byte order; whether blocks have labels; and the start and length of each block's values."""
    records, size = list[tuple[bytes, tuple[int, int]]](), path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(4) in (struct.pack("<I", 8), struct.pack("<I", 256)) else ">"
        place = 0
        while place + 8 <= size and len(records) < _MOST_RECORDS:
            file.seek(place)
            length, label = struct.unpack(f"{order}I4s", file.read(8))
            require_bytes(path, place + length + 8, size)
            file.seek(place + 4 + length)
            if struct.unpack(f"{order}I", file.read(4)) != (length,):
                raise InputError(f"{path} has a damaged record at byte {place}; copy or write it again")
            records.append((label, (place + 4, length)))
            place += length + 8
    labelled = records[0][1][1] == 8
    labels = (
        [label for label, _ in records[::2]] if labelled else [b"HEAD", b"POS ", b"VEL ", b"ID  ", b"MASS"]
    )
    return (
        order,
        labelled,
        dict(zip(labels, (span for _, span in records[labelled :: 1 + labelled]), strict=False)),
    )


def is_group_tab(path: Path) -> bool:
    return re.fullmatch(r"group_tab_\d+\.\d+", path.name) is not None


def open_group_tab(path: Path) -> Contents:
    """Gadget-3's friends-of-friends halos, as Quijote has them, under the names of Gadget-4's."""
    count, total, _, _, files = struct.unpack("<iiiQI", np.fromfile(path, np.uint8, 24).tobytes())
    if not 0 <= count <= total or path.stat().st_size not in (24 + 84 * count, 24 + 88 * count):
        raise InputError(f"{path} does not hold the {count} halos that its header promises; copy it again")
    real = np.dtype("<f4")
    arrays = {
        "Group/GroupMass": mapped(path, 24 + 8 * count, (count,), real),
        "Group/GroupPos": mapped(path, 24 + 12 * count, (count, 3), real),
        "Group/GroupVel": mapped(path, 24 + 24 * count, (count, 3), real),
    }
    return arrays, {"NumFiles": files, "Ngroups_Total": total}


def group_totals(attrs: Mapping[str, Any]) -> dict[str, int]:
    """The number of rows that a header promises for each group of halos."""
    found = {group: scalar(attrs, *names) for group, names in _TOTALS.items()}
    return {group: int(total) for group, total in found.items() if total is not None}


def h_in_units(attrs: Mapping[str, Any]) -> float:
    """The h that Gadget-4 leaves out of its units with HubbleParam = 1 and another Hubble."""
    hubble, length = scalar(attrs, "Hubble"), scalar(attrs, "UnitLength_in_cm")
    if not hubble or not length or scalar(attrs, "HubbleParam") != 1:
        return 1.0
    return round(hubble * speed_in_km_per_s(attrs) / (length / MPC_IN_CM) / 100, 5)


def scale_factor(attrs: Mapping[str, Any]) -> float | None:
    """Only a snapshot's Time is known to be the scale factor."""
    return scalar(attrs, "Time") if lookup(attrs, "MassTable") is not None else None


def length_in_cm(attrs: Mapping[str, Any]) -> float | None:
    """The unit of length, in cm/h."""
    return (scalar(attrs, "UnitLength_in_cm") or 0) * h_in_units(attrs) or None


def speed_in_km_per_s(attrs: Mapping[str, Any]) -> float:
    return (scalar(attrs, "UnitVelocity_in_cm_per_s") or 1e5) / 1e5


def velocity_unit(array: str) -> str | None:
    """Particles have their peculiar velocity over √a, groups have it times a, and subhalos as it is."""
    return "gadget" if array.startswith("PartType") else "momentum" if array.endswith("GroupVel") else None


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
