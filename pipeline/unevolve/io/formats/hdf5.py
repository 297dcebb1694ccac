"""HDF5 files: every dataset, with the attributes of the file and of its header groups."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import HEADER_GROUPS, Array, Attributes, Contents, Part, reading, with_columns
from unevolve.io.formats.astropy_meta import units_and_keywords

_ASTROPY = ".__table_column_meta__"


def open_hdf5(path: Path) -> Contents:
    import h5py
    import hdf5plugin  # noqa: F401 (it registers Blosc and other filters)

    arrays: dict[str, Array] = {}

    def reader(name: str) -> Any:
        def read(part: Part) -> np.ndarray:
            # Parallel filesystems often have no locks, and readers need none.
            with reading(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
                return file[name][part]

        return read

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not item.dtype.hasobject:
            written = item.is_virtual or item.external or item.id.get_storage_size() or not item.size
            read = (
                reader(name)
                if written
                else _refusal(f"{path}: {name} has a shape but its values were never written; write it again")
            )
            if missing := _missing_source(path, item):
                read = _refusal(
                    f"{path}: part of the virtual dataset {name} is missing, in {missing}; copy that file too"
                )
            attrs = {**_bigfile_header(item.attrs), **item.parent.attrs, **item.attrs}
            columns = with_columns(name, Array(item.shape, item.dtype, read, attrs))
            if (described := item.file.get(f"{name}{_ASTROPY}")) is not None:
                units, words = units_and_keywords([line.decode() for line in described[:]])
                for word, column in columns.items():
                    own = attrs | words | {"unit": units.get(word.rpartition("/")[2], "")}
                    columns[word] = replace(column, attrs=own)
            arrays.update({} if name.endswith(_ASTROPY) else columns)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
        attrs = dict(file.attrs)
        for group in HEADER_GROUPS:
            attrs |= dict(file[group].attrs) if group in file else {}
    return arrays, attrs


def _bigfile_header(attrs: Any) -> Attributes:
    """Catalogues that were converted from a bigfile keep its header as JSON."""
    with suppress(ValueError, TypeError):
        return dict(json.loads(attrs.get("bigfile_attrs", "{}")))
    return {}


def _missing_source(path: Path, dataset: Any) -> str | None:
    """HDF5 reads what a missing file should hold as zeros."""
    names = (
        {source.file_name for source in dataset.virtual_sources()} - {"."} if dataset.is_virtual else set()
    )
    prefixes = [str(path.parent), ".", *os.environ.get("HDF5_VDS_PREFIX", ".").split(":")]
    places = {
        name: [Path(prefix, n) for prefix in prefixes for n in (name, Path(name).name)] for name in names
    }
    return next((name for name in sorted(names) if not any(map(Path.exists, places[name]))), None)


def _refusal(message: str) -> Any:
    def read(_: Part) -> np.ndarray:
        raise InputError(message)

    return read
