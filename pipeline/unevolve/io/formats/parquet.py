"""Parquet tables, read a column and a group of rows at a time."""

from pathlib import Path
from typing import Any

import numpy as np

from unevolve.io.arrays import Array, Contents, Part, reading
from unevolve.io.formats.astropy_meta import units_and_keywords

_BATCH = 2**16


def open_parquet(path: Path) -> Contents:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        schema, metadata = file.schema_arrow, file.metadata
        first = next(file.iter_batches(1, use_threads=False), None)
    edges = np.cumsum([0, *(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))])
    described = (schema.metadata or {}).get(b"table_meta_yaml", b"").decode()
    units, attrs = units_and_keywords(described.split("\n")) if described else ({}, {})

    def column(field: Any) -> Array:
        sample = _values(first.column(field.name)) if first else np.empty(0)

        def read(part: Part) -> np.ndarray:
            start, stop = part[0].start, part[0].stop
            groups = np.flatnonzero((edges[1:] > start) & (edges[:-1] < stop)).tolist()
            rows, at = [sample[:0]], edges[groups[0]] if groups else 0
            with reading(path, "Parquet"), parquet.ParquetFile(path, metadata=metadata) as file:
                # A group can be the whole table, so it is not held whole.
                for batch in file.iter_batches(_BATCH, groups, [field.name], use_threads=False):
                    if at + len(batch) > start:
                        rows.append(_values(batch.column(0)[max(start - at, 0) : stop - at]))
                    if (at := at + len(batch)) >= stop:
                        break
                return np.concatenate(rows)

        unit = units.get(field.name) or (field.metadata or {}).get(b"unit", b"").decode()
        return Array((metadata.num_rows, *sample.shape[1:]), sample.dtype, read, attrs | {"unit": unit})

    return {field.name: column(field) for field in schema}, attrs


def _values(array: Any) -> np.ndarray:
    """Nulls become NaN, and lists rows of a matrix."""
    from pyarrow import types

    if types.is_list(array.type) or types.is_large_list(array.type) or types.is_fixed_size_list(array.type):
        return _values(array.flatten()).reshape(len(array), -1)
    if types.is_decimal(array.type) or types.is_boolean(array.type):
        array = array.cast("float64")
    values = array.to_numpy(zero_copy_only=False)
    return values.astype(str) if types.is_string(array.type) or types.is_large_string(array.type) else values
