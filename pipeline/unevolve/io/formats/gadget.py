"""Gadget's binary formats 1 and 2, and its friends-of-friends halos."""

import re
import struct
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array, Container, Contents, mapped, reading, require_bytes

_BLOCKS = {b"POS ": "Coordinates", b"VEL ": "Velocities", b"MASS": "Masses"}
#: The totals are the low words only: writers disagree on the high ones.
_HEADER = np.dtype(
    [("counts", "u4", 6), ("MassTable", "f8", 6), ("time", "f8"), ("Redshift", "f8"), ("flags", "i4", 2),
     ("NumPart_Total", "u4", 6), ("cooling", "i4"), ("NumFilesPerSnapshot", "i4"), ("BoxSize", "f8"),
     ("Omega0", "f8"), ("omega_lambda", "f8"), ("HubbleParam", "f8")]
)  # fmt: skip
_MOST_RECORDS = 200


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
