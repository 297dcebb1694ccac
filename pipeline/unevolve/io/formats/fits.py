"""FITS images and tables."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.io.arrays import Array, Contents, Part, optional, reading, require_bytes


def open_fits(path: Path) -> Contents:
    fits = optional("astropy.io.fits", f"{path}, a FITS file,")
    arrays: dict[str, Array] = {}
    attrs: dict[str, Any] = {}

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
            header: dict[str, Any] = {word: value for word, value in unit.header.items() if word}
            sides = [header[f"BOXSIZE{axis}"] for axis in "XYZ" if f"BOXSIZE{axis}" in header]
            header |= {"BOXSIZE": sides} if sides else {}
            attrs = attrs if number else header
            name = unit.name if unit.name and unit.name not in arrays else str(number)
            if unit.is_image and unit.shape:
                bits = unit.header["BITPIX"]
                dtype = np.dtype(f"{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
                arrays[name] = Array(tuple(unit.shape), dtype, reader(number, None), header)
            elif isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                for column in unit.columns:
                    sample = np.asarray(unit.data[:1].field(column.name))
                    shape = (unit.header["NAXIS2"], *sample.shape[1:])
                    own = header | {"unit": column.unit}
                    arrays[f"{name}/{column.name}"] = Array(
                        shape, sample.dtype, reader(number, column.name), own
                    )
    return arrays, attrs
