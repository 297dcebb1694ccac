"""Chooses the writer for a catalogue's format. One process writes, a piece at a time."""

import bz2
import gzip
import lzma
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io.rewriting import binary
from unevolve.io.rewriting.text import rewrite_text
from unevolve.io.tables.rows import Column, Rows, TextRows, label
from unevolve.io.unpacked import unpacked

_WRITERS = {
    "FITS": binary.rewrite_fits,
    "HDF5": binary.rewrite_hdf5,
    "Parquet": binary.rewrite_parquet,
    "npy": binary.rewrite_npy,
    "npz": binary.rewrite_npz,
    "bigfile": binary.rewrite_bigfile,
}
_SUFFIXES = {
    ".fits": "FITS", ".fit": "FITS", ".h5": "HDF5", ".hdf5": "HDF5", ".parquet": "Parquet", ".npy": "npy",
    ".npz": "npz", ".csv": "text", ".tsv": "text", ".txt": "text", ".ecsv": "text",
}  # fmt: skip
_PACKERS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}


def check_rewritable(rows: Rows, columns: Sequence[Column], to_path: Path) -> None:
    """Refuse what cannot be written back, before any work is done."""
    path = rows.files[0]
    kind = "text" if isinstance(rows, TextRows) else rows.format
    if len(rows.files) > 1:
        raise InputError(f"{path} is one of {len(rows.files)} files of a catalogue: give one whole table")
    if kind not in (*_WRITERS, "text"):
        known = ", ".join(_WRITERS)
        raise InputError(f"{path} is a {kind} file, which cannot be written: save it as {known} or text")
    named = _SUFFIXES.get(Path(to_path.stem if to_path.suffix in _PACKERS else to_path).suffix.lower(), kind)
    if named != kind and to_path.suffixes != path.suffixes:
        raise InputError(f"{to_path} is named as {named}, and the copy of {path} is {kind}: change its name")
    for name, _ in () if isinstance(rows, TextRows) else columns:
        if (dtype := rows.arrays[name].dtype).kind != "f":
            raise InputError(
                f"{path} stores {label(rows, tuple(columns))} as {dtype.name}, which would round the new "
                "positions: save them as floating-point numbers"
            )


def rewrite(
    rows: Rows, columns: Sequence[Column], pieces: Iterable[np.ndarray], draft: Path, suffix: str = ""
) -> None:
    """Write a copy of a catalogue, in which some columns have new values.

    Args:
        rows: The catalogue, which `check_rewritable` has passed.
        columns: Those that change.
        pieces: Their new values, as [rows, columns], for all the rows in turn. NaN keeps the old value.
        draft: The path of the copy.
        suffix: That of its final name. The copy is compressed if this is .gz, .bz2 or .xz.
    """
    source = unpacked(rows.files[0])
    if isinstance(rows, TextRows):
        rewrite_text(source, draft, rows.layout, [number for _, number in columns], pieces)
    else:
        _WRITERS[rows.format](source, draft, columns, pieces)
    if suffix in _PACKERS and draft.is_file():
        with draft.open("rb") as plain:
            draft.unlink()  # it stays readable while it is open
            with _PACKERS[suffix].open(draft, "wb") as packed:
                shutil.copyfileobj(plain, packed)
