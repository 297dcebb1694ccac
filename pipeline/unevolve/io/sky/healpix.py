"""HEALPix maps in files: whole, as tables of pixels, or as healsparse's. Each is read in pieces."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Array, Container

_CHUNK = 2**20
_PIXELS = re.compile(r"(hpx?|heal|i)?_?(pix(el)?|hpx)s?(_?(id|index|num(ber)?|nest(ed)?|ring|\d+))*")
_COMPLETENESS = ("fracarea", "fracgood", "fracdet", "frac", "completeness", "comp", "mask", "weight")
#: DESI's maps of sky residuals and of dust have such columns. They are rings, and do not say so.
_DESI_RINGS = ("sky_median_", "sky_nmad_", "ebv_desi_")
#: The extension of its maps of imaging properties. They are nested, and 0 where they have no value.
_DESI_PROPERTIES = "PIXWEIGHT"


@dataclass(frozen=True)
class Pixels:
    """A map that has not been read yet."""

    nside: int
    order: str
    galactic: bool
    #: Each reads some pixels' numbers and their values.
    pieces: Sequence[Callable[[], tuple[np.ndarray, np.ndarray]]]
    #: The columns that could be the map.
    columns: Sequence[str] = ()
    #: Whether no keyword gives the order, and the pixels' positions or DESI's conventions overrule the usual.
    inferred: bool = False


def _words(container: Container, array: Array) -> dict[str, str]:
    """A header's words in upper case, with those of the file's first header."""
    attrs = {**container.attrs, **array.attrs}
    texts = (
        value.decode(errors="replace") if isinstance(value, bytes) else value for value in attrs.values()
    )
    return {str(word).upper(): str(text).strip().upper() for word, text in zip(attrs, texts, strict=True)}


def _runs(array: Array) -> list[slice]:
    step = max(1, _CHUNK // math.prod(array.shape[1:]))
    return [slice(first, min(first + step, array.shape[0])) for first in range(0, array.shape[0], step)]


def _values(array: Array, rows: slice) -> tuple[int, np.ndarray]:
    """The flat index at which some rows start, and their values."""
    return rows.start * math.prod(array.shape[1:]), array.read((rows,)).ravel()


def _is_galactic(container: Container, header: dict[str, str]) -> bool:
    frame = header.get("COORDSYS", "C")
    if frame.startswith("E") and not frame.startswith("EQ"):
        raise InputError(f"{container.path} is in ecliptic coordinates: rotate it to equatorial or Galactic")
    return frame.startswith("G")


def open_healpix(container: Container, dataset: str | None, key: str = "mask_dataset") -> Pixels:
    arrays = {
        name.rpartition("/")[2].lower(): array
        for name, array in reversed(list(container.arrays.items()))
        if len(array.shape) in (1, 2) and array.dtype.kind in "biuf" and array.shape[0]
    }
    arrays = dict(reversed(arrays.items()))
    asked = (arrays.get(dataset.lower()) or container.named(dataset, key)) if dataset else None
    if "cov" in arrays and _words(container, arrays["cov"]).get("PIXTYPE") == "HEALSPARSE":
        return _open_healsparse(container, arrays, asked)
    numbers = [name for name, array in arrays.items() if _numbers_pixels(name, array, len(arrays))]
    listed = arrays[numbers[0]] if numbers else None
    others = {name: array for name, array in arrays.items() if name not in (*numbers, "ra", "dec")}
    known = [arrays[name] for name in _COMPLETENESS if listed and name in arrays]
    array = asked or next(iter([*known, *others.values()]), None)
    first = array or listed
    header, size = (_words(container, first), math.prod(first.shape)) if first else ({}, 0)
    whole = math.isqrt(size // 12) if size == 12 * math.isqrt(size // 12) ** 2 else 0
    stated = header.get("NSIDE") or header.get("HPXNSIDE") or ""
    placed = (
        _grid_of(listed, arrays["ra"], arrays["dec"]) if listed and {"ra", "dec"} <= arrays.keys() else None
    )
    nside = placed[0] if placed else int(stated) if listed and stated.isdigit() else whole
    if listed and not nside:
        raise InputError(
            f"{container.path} lists pixels, and does not give their NSIDE: add it to the header"
        )
    if not first or not nside:
        raise InputError(
            f"{container.path} is not a HEALPix map of 12 nside² values: a survey's mask is one, a table of "
            "pixels, a healsparse map, mangle's polygons, or a text list of cells' RA and Dec"
        )
    properties = header.get("EXTNAME") == _DESI_PROPERTIES or "_healpix_nested_" in container.path.name
    order, inferred = _stated_order(header), None
    if placed:
        inferred = placed[1]
    elif properties:
        inferred = "nested"
    elif any(name.startswith(_DESI_RINGS) for name in others):
        inferred = "ring"
    # healpy's default is a ring, and HPXPIXEL is nested in DESI's data model.
    usual = "nested" if numbers and (numbers[0] == "hpxpixel" or "nest" in numbers[0]) else "ring"

    def read(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        start, values = _values(first, rows)
        pixels = _values(listed, rows)[1].astype(int) if listed else start + np.arange(len(values))
        if not 0 <= pixels.min() <= pixels.max() < 12 * nside**2:
            raise InputError(f"{container.path} lists pixels that nside {nside} lacks: mend its NSIDE")
        values = np.where(values == 0, np.nan, values) if properties else values
        return pixels, values if array else np.ones(len(pixels))

    pieces = [partial(read, rows) for rows in _runs(first)]
    columns = [name for name, each in others.items() if each.dtype.kind == "f"]
    galactic, unusual = _is_galactic(container, header), not order and inferred not in (None, usual)
    return Pixels(nside, order or inferred or usual, galactic, pieces, columns, unusual)


def _stated_order(header: dict[str, str]) -> str | None:
    if "ORDERING" in header:
        return "nested" if header["ORDERING"].startswith("NEST") else "ring"
    says = header.get("HPXNEST") or header.get("NEST") or header.get("NESTED")
    return says and ("nested" if says in ("TRUE", "T", "1") else "ring")


def _grid_of(listed: Array, ra: Array, dec: Array) -> tuple[int, str] | None:
    """The nside and order in which a table's first rows have their pixels' numbers, if there is only one."""
    from astropy import units
    from astropy_healpix import lonlat_to_healpix

    pixels, *angles = (_values(each, slice(0, min(each.shape[0], 100)))[1] for each in (listed, ra, dec))
    if not (pixels.shape == angles[0].shape == angles[1].shape and np.all(np.abs(angles[1]) <= 90)):
        return None
    lon, lat = (each.astype(float) * units.deg for each in angles)
    grids = [(2**level, order) for level in range(15) for order in ("ring", "nested")]
    found = [
        (n, order) for n, order in grids if np.all(lonlat_to_healpix(lon, lat, n, order=order) == pixels)
    ]
    return found[0] if len(found) == 1 else None


def _numbers_pixels(name: str, array: Array, columns: int) -> bool:
    """By its name; or as whole numbers that only rise, which no completeness does."""
    if name in ("pixel", "hpix") or (_PIXELS.fullmatch(name) and (columns > 1 or array.dtype.kind in "iu")):
        return True
    if array.dtype.kind not in "iu" or columns == 1 or len(array.shape) > 1 or array.shape[0] < 12:
        return False
    return bool((np.diff(array.read((slice(0, min(array.shape[0], 1000)),)).astype(int)) > 0).all())


def _open_healsparse(container: Container, arrays: dict[str, Array], asked: Array | None) -> Pixels:
    """SPARSE has a block for each covered coarse pixel. COV is the block's start less the pixel's."""
    cover = arrays.pop("cov")
    if not arrays:
        raise InputError(f"{container.path} has healsparse's COV and no SPARSE: copy or write it again")
    header = _words(container, next(iter(arrays.values())))
    array = asked or arrays.get(header.get("PRIMARY", "sparse").lower()) or next(iter(arrays.values()))
    nside, offsets = int(header["NSIDE"]), cover.read((slice(0, cover.shape[0]),)).astype(int)
    block = 12 * nside**2 // len(offsets)
    numbers = offsets // block + np.arange(len(offsets))
    shifts = np.zeros(numbers.max() + 1, int)
    shifts[numbers] = offsets
    width = int(header["WWIDTH"]) if header.get("WIDEMASK") == "TRUE" else 1
    sentinel = {"FALSE": "0", "TRUE": "1"}.get(header.get("SENTINEL", ""), header.get("SENTINEL", "nan"))

    def read(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        start, values = _values(array, rows)
        if header.get("BITPACK") == "TRUE":
            start, values = 8 * start, np.unpackbits(values.astype("u1"), bitorder="little")
        elif header.get("WIDEMASK") == "TRUE":
            start, values = start // width, values.reshape(-1, width).max(axis=1) > 0
        places = start + np.flatnonzero(values != float(sentinel))
        places = places[places >= block]  # the first block stands for all that is not covered
        return places - shifts[places // block], values[places - start]

    # A piece holds whole pixels of a wide mask; and is smaller where each byte is eight of them.
    step = max(1, _CHUNK // 8 // math.prod(array.shape[1:])) * width
    runs = [slice(i, min(i + step, array.shape[0])) for i in range(0, array.shape[0], step)]
    return Pixels(nside, "nested", _is_galactic(container, header), [partial(read, rows) for rows in runs])
