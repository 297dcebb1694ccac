"""Writes a table of columns, or a matrix, in the format of a path's suffix."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import FORMAT_VERSION, HDF5_SUFFIXES

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}
TABLE_SUFFIXES = (*_SEPARATORS, ".ecsv", ".fits", ".npz", *HDF5_SUFFIXES)
MATRIX_SUFFIXES = (*_SEPARATORS, ".npy", ".fits")


def require_suffix(path: Path, known: tuple[str, ...]) -> str:
    if (suffix := path.suffix.lower()) not in known:
        raise InputError(f"{path} must end in one of {', '.join(known)}, which gives its format")
    return suffix


def write_table(path: Path, suffix: str, columns: Mapping[str, np.ndarray], units: Mapping[str, str]) -> None:
    """Plain text has one line of names and nothing else, so that any program reads it."""
    if suffix in _SEPARATORS:
        separator, table = _SEPARATORS[suffix], np.column_stack(list(columns.values()))
        np.savetxt(path, table, "%.8g", separator, header=separator.join(columns), comments="")
    elif suffix == ".npz":
        with path.open("wb") as file:
            np.savez(file, allow_pickle=False, **columns)
    elif suffix in HDF5_SUFFIXES:
        import h5py

        with h5py.File(path, "w", locking=False) as store:
            store.attrs["unevolve.format"] = FORMAT_VERSION
            for name, values in columns.items():
                store.create_dataset(name, data=values).attrs["units"] = units.get(name, "")
    else:
        from astropy.table import Table

        # To astropy and to FITS, the h of Mpc/h would be an hour.
        known = {name: unit for name, unit in units.items() if not unit.endswith("/h")}
        meta = {"UNEVOLVE": FORMAT_VERSION, "LENGTHS": "comoving Mpc/h"}
        Table(dict(columns), units=known, meta=meta).write(
            path, format="fits" if suffix == ".fits" else "ascii.ecsv"
        )


def write_matrix(path: Path, suffix: str, matrix: np.ndarray) -> None:
    with path.open("wb") as file:
        if suffix in _SEPARATORS:
            np.savetxt(file, matrix, "%.10g", _SEPARATORS[suffix])
        elif suffix == ".npy":
            np.save(file, matrix)
        else:
            from astropy.io import fits

            fits.writeto(file, matrix)
