"""Angles that are written as 12:34:56.7, 12h34m56.7s, −12°34′56″ or 12 34 56.7."""

import re

import numpy as np

from unevolve.io.arrays import Array, Part

_ANGLE = re.compile(
    r"([-+−]?) ?(\d{1,3})(?:[:hd°] ?| +(?=\d\d))([0-5]?\d(?:\.\d*)?)"
    r"(?:(?:[:m'′] ?| +)([0-6]?\d(?:[.,]\d*)?)(?:[s\"″]|'')?|[m'′]?)"
)


def sexagesimal(text: str) -> float | None:
    """In the unit of the first field."""
    if not (found := _ANGLE.fullmatch(text)):
        return None
    value = int(found[2]) + float(found[3]) / 60 + float((found[4] or "0").replace(",", ".")) / 3600
    return -value if found[1] in ("-", "−") else value


def unit_of(text: str) -> str:
    """Without a mark, a right ascension is in hours and any other angle in degrees."""
    return "h" if "h" in text else "deg" if "d" in text or "°" in text else "sexagesimal"


def as_angles(array: Array) -> Array:
    """A column of text as numbers, if it holds such angles."""
    if array.dtype.kind not in "SU" or len(array.shape) != 1 or not array.shape[0]:
        return array

    def texts(part: Part) -> list[str]:
        cells = array.read(part).tolist()
        return [
            (cell.decode(errors="replace") if isinstance(cell, bytes) else cell).strip() for cell in cells
        ]

    if sexagesimal(first := texts((slice(0, 1),))[0]) is None:
        return array
    return Array(
        array.shape,
        np.dtype(float),
        lambda part: np.array(list(map(sexagesimal, texts(part))), float),
        {**array.attrs, "unit": unit_of(first)},
    )
