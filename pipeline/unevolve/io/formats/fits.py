"""FITS images and tables."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.io.arrays import Array, Attributes, Contents, Part, reading, require_bytes


def open_fits(path: Path) -> Contents:
    from astropy.io import fits

    arrays: dict[str, Array] = {}
    attrs: Attributes = {}

    def reader(number: int, column: str | None) -> Any:
        def read(part: Part) -> np.ndarray:
            quiet = warnings.catch_warnings(action="ignore")
            with reading(path, "FITS"), quiet, fits.open(path, memmap=column is not None) as units:
                if column is None:
                    return np.array(units[number].section[part])
                return np.array(units[number].data[part[0]].field(column))

        return read

    with warnings.catch_warnings(action="ignore"), fits.open(path) as units:
        for number, unit in enumerate(units):
            compressed = isinstance(unit, fits.CompImageHDU)
            place = units.fileinfo(number)
            promised = place["datSpan"] - 2879 if compressed else unit.size
            require_bytes(path, promised, path.stat().st_size - place["datLoc"])
            header: Attributes = {word: value for word, value in unit.header.items() if word}
            sides = [header[f"BOXSIZE{axis}"] for axis in "XYZ" if f"BOXSIZE{axis}" in header]
            header |= {"BOXSIZE": sides} if sides else {}
            attrs = attrs if number else header
            name = unit.name if unit.name and unit.name not in arrays else str(number)
            if unit.is_image and unit.shape:
                bits = unit.header["BITPIX"]
                dtype = np.dtype(f"{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
                arrays[name] = Array(tuple(unit.shape), dtype, reader(number, None), header)
            elif isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                first, layout = _first_row(fits, path, unit, place["datLoc"])
                for column in unit.columns:
                    sample = np.asarray(first.field(column.name))
                    shape = (unit.header["NAXIS2"], *sample.shape[1:])
                    read = reader(number, column.name)
                    unscaled = column.bscale in (None, "", 1) and not column.bzero
                    if layout and unscaled and layout[column.name] == (sample.dtype, shape[1:]):
                        read = partial(_read_plain, path, place["datLoc"], layout, column.name, shape[0])
                    null = column.null if unscaled and isinstance(column.null, int) else None
                    arrays[f"{name}/{column.name}"] = Array(
                        shape, sample.dtype, read, header | {"unit": column.unit, "TNULL": null}
                    )
    return arrays, attrs


def _first_row(fits: Any, path: Path, unit: Any, start: int) -> tuple[Any, np.dtype | None]:
    """A table's first row; and the layout of its rows, if each holds all its own values.

    Once a file's table has been touched, astropy copies all of it on closing. So the row is parsed apart.
    """
    if not isinstance(unit, fits.BinTableHDU) or unit.header["PCOUNT"] or not unit.header["NAXIS2"]:
        return unit.data[:1], None
    header, layout = unit.header.copy(), unit.columns.dtype.newbyteorder(">")
    header["NAXIS2"] = 1
    row = np.fromfile(path, np.uint8, header["NAXIS1"], offset=start).tobytes()
    table = fits.BinTableHDU.fromstring(header.tostring().encode() + row + bytes(-len(row) % 2880), uint=True)
    return table.data, layout if layout.itemsize == len(row) else None


def _read_plain(path: Path, start: int, layout: np.dtype, column: str, count: int, part: Part) -> np.ndarray:
    with reading(path, "FITS"):
        return np.array(np.memmap(path, layout, "r", start, (count,))[part[0]][column])
