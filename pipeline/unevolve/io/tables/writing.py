"""Writes a table of columns, or a matrix, in the format of a path's suffix."""

import re
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import FORMAT_VERSION, HDF5_SUFFIXES

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
TABLE_SUFFIXES = (*_SEPARATORS, ".ecsv", ".fits", ".npz", *HDF5_SUFFIXES)
MATRIX_SUFFIXES = (*_SEPARATORS, ".npy", ".fits", ".cov")
_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
#: Spreadsheets may split at any of these separators, and many readers take # for a comment.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n#]')
_PIECE = 2**14


def require_suffix(path: Path, known: tuple[str, ...]) -> str:
    if (suffix := path.suffix.lower()) not in known:
        raise InputError(f"{path} must end in one of {', '.join(known)}, which gives its format")
    return suffix


def write_table(
    path: Path,
    suffix: str,
    columns: Mapping[str, np.ndarray],
    units: Mapping[str, str],
    exact: Collection[str] = (),
) -> None:
    """Columns of numbers or of text.

    Plain text has one line of names and nothing else, so that any program reads it. Its floats have ten
    digits, except that the columns `exact` lose none.
    """
    columns = {name: np.asarray(values) for name, values in columns.items()}
    if suffix in _SEPARATORS:
        _write_text(path, _SEPARATORS[suffix], columns, exact)
    elif suffix == ".npz":
        # numpy.savez takes no array with the name "file".
        with zipfile.ZipFile(path, "w") as archive:
            for name, values in columns.items():
                with archive.open(f"{name.replace('/', '_')}.npy", "w", force_zip64=True) as file:
                    np.save(file, values, allow_pickle=False)
    elif suffix in HDF5_SUFFIXES:
        import h5py

        with h5py.File(path, "w", locking=False) as store:
            store.attrs["unevolve.format"] = FORMAT_VERSION
            for name, values in columns.items():
                dataset = store.create_dataset(name.replace("/", "_"), data=_encoded(values, "utf-8"))
                dataset.attrs["units"] = units.get(name, "")
    else:
        _write_by_astropy(path, suffix, columns, units)


def _write_text(
    path: Path, separator: str, columns: Mapping[str, np.ndarray], exact: Collection[str]
) -> None:
    def cells(name: str, rows: slice) -> list[str]:
        values = columns[name][rows]
        if values.dtype.kind == "U":
            return [_text_cell(text, separator) for text in values.tolist()]
        if values.dtype.kind == "f" and name not in exact:
            return [f"{value:.10g}" for value in values.tolist()]
        return (values.astype(int) if values.dtype.kind == "b" else values).astype(str).tolist()

    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        file.write(separator.join(_text_cell(name, separator) for name in columns) + "\n")
        for start in range(0, max(map(len, columns.values())), _PIECE):
            piece = [cells(name, slice(start, start + _PIECE)) for name in columns]
            file.writelines(separator.join(row) + "\n" for row in zip(*piece, strict=True))


def _text_cell(text: str, separator: str) -> str:
    """An apostrophe keeps a spreadsheet from running the text as a formula. Quotes alone do not."""
    if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        text = f"'{text}"
    if separator in text or _NEEDS_QUOTES.search(text) or (separator == " " and not text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _encoded(values: np.ndarray, encoding: str) -> np.ndarray:
    return np.char.encode(values, encoding, "backslashreplace") if values.dtype.kind == "U" else values


def _write_by_astropy(
    path: Path, suffix: str, columns: Mapping[str, np.ndarray], units: Mapping[str, str]
) -> None:
    from astropy.table import Column, Table

    table = Table(meta={"UNEVOLVE": FORMAT_VERSION, "LENGTHS": "comoving Mpc/h"})
    # astropy warns of the names and units of users' columns, which are passed on as they came.
    with warnings.catch_warnings(action="ignore"):
        for name, values in columns.items():
            # To astropy and to FITS, the h of Mpc/h would be an hour.
            unit = None if units.get(name, "").endswith("/h") else units.get(name)
            if suffix == ".fits":
                name = name.encode("ascii", "backslashreplace").decode()
                values = _encoded(values, "ascii")
            table[name] = Column(values, unit=unit)
        table.write(path, format="fits" if suffix == ".fits" else "ascii.ecsv")


def write_matrix(path: Path, suffix: str, matrix: np.ndarray) -> None:
    """A .cov file is that of the Pantheon+ likelihood: the number of rows, then one element to a line."""
    with path.open("wb") as file:
        if suffix in _SEPARATORS:
            np.savetxt(file, matrix, "%.10g", _SEPARATORS[suffix])
        elif suffix == ".cov":
            file.write(b"%d\n" % len(matrix))
            for row in matrix:
                file.write(b"%.10g\n" * len(row) % tuple(row))
        elif suffix == ".npy":
            np.save(file, matrix)
        else:
            from astropy.io import fits

            fits.writeto(file, matrix)
