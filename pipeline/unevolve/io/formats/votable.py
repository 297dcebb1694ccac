"""VOTables. XML cannot be read in parts, so their first table is copied to HDF5."""

import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Contents, reading
from unevolve.io.formats.hdf5 import open_hdf5
from unevolve.io.unpacked import copy_of


def is_votable(start: bytes) -> bool:
    return start.lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"<") and b"VOTABLE" in start


def open_votable(path: Path) -> Contents:
    import h5py
    from astropy.io import votable

    def convert(to: Path) -> None:
        with reading(path, "a VOTable"), warnings.catch_warnings(action="ignore"):
            # A STREAM with an address would be fetched.
            for _, element in ElementTree.iterparse(path):
                if element.tag.endswith("STREAM") and "href" in element.attrib:
                    raise InputError(f"{path} only points to its rows, at {element.get('href')}: give those")
                element.clear()
            table = votable.parse(path, verify="ignore").get_first_table()
        with h5py.File(to, "w", locking=False) as file:
            for field, name in zip(table.fields, table.array.dtype.names, strict=True):
                values = table.array[name]
                if values.dtype.kind in "biuf":
                    values = values.astype(float).filled(np.nan)
                elif field.datatype in ("char", "unicodeChar"):
                    values = np.char.encode(np.asarray(values.data, str))
                else:
                    continue
                label = (field.name or name).replace("/", "_")
                if label not in file:
                    file.create_dataset(label, data=values).attrs["unit"] = str(field.unit or "")

    return open_hdf5(copy_of(path, f"{path.name}.hdf5", convert))
