"""Tells a file's format from its content, and opens it as named arrays. Nothing is unpickled."""

import struct
from pathlib import Path

from unevolve.errors import InputError
from unevolve.io.arrays import Container, reading
from unevolve.io.formats import abacus, corrfunc, fits, gadget, hdf5, nbodykit, npy, parquet, votable
from unevolve.io.unpacked import unpacked

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAGIC = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", _HDF5: "HDF5", b"SIMPLE  =": "FITS", b"#ASDF ": "ASDF"}
# Gadget's first record is the header in format 1, and the header's label in format 2.
_MAGIC |= {struct.pack(f"{order}I", 256): "Gadget" for order in "<>"}
_MAGIC |= {struct.pack(f"{order}I4s", 8, b"HEAD"): "Gadget" for order in "<>"}
_MAGIC |= {b"PAR1": "Parquet"}


def format_of(path: Path) -> str:
    """Gadget, text, or one of those that `open_container` opens."""
    if path.is_dir():
        return "bigfile"
    try:
        with unpacked(path).open("rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if not start:
        raise InputError(f"{path} is empty; copy or write it again")
    if gadget.is_group_tab(path):
        return "group_tab"
    for magic, name in _MAGIC.items():
        if start.startswith(magic):
            return name
    if any(start.startswith(_HDF5, offset) for offset in (512, 1024, 2048)):
        return "HDF5"
    if corrfunc.is_fast_food(start):
        return "fast-food"
    if votable.is_votable(start):
        return "VOTable"
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(f"{path} is a pickle, which could run code and is never loaded: use numpy.save")
    return "text"


def open_container(path: Path) -> Container:
    """The headers of one file in a binary format other than Gadget's."""
    kind = format_of(path)
    if kind not in _OPENERS:
        raise InputError(f"{path} is not an .npy, .npz, HDF5 or FITS file or a bigfile; check the path")
    with reading(path, kind):
        arrays, attrs = _OPENERS[kind](unpacked(path))
    return Container(path, kind, arrays, attrs)


_OPENERS = {
    "fast-food": corrfunc.open_fast_food,
    "ASDF": abacus.open_abacus,
    "group_tab": gadget.open_group_tab,
    "npy": npy.open_npy,
    "npz": npy.open_npz,
    "HDF5": hdf5.open_hdf5,
    "FITS": fits.open_fits,
    "Parquet": parquet.open_parquet,
    "VOTable": votable.open_votable,
    "bigfile": nbodykit.open_bigfile,
}
