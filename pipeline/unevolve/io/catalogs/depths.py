"""Finds a flux limit that changes over the sky, as that of 2M++ does.

One selection function serves the whole sky, so a deeper region would be taken for a distant overdensity.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unevolve.io.catalogs.columns import ChosenRows, single_columns
from unevolve.io.sky.luminosity import real_magnitudes
from unevolve.io.sky.masks import pixels_of
from unevolve.io.tables.names import find_magnitude
from unevolve.io.tables.rows import Column, short_label

#: The name of a magnitude in any band, and words in it that make it an error or an absolute magnitude.
_MAGNITUDE, _OTHER = re.compile(r"mag|^k(s|t|2)", re.IGNORECASE), re.compile(r"(?i)^[edfq]_|err|sig|abs")
_PIECE, _PIECES, _MOST_BANDS, _MOST_LIMITS = 4096, 64, 6, 5
#: HEALPix pixels from 59° down to 55′ are tested.
_NSIDE = 64
#: A pixel is shallow if it should hold this many faint galaxies, and has less than this fraction of them.
#: Poisson's chance of that is 3 in 10⁴ at most. Structure changes the faint galaxies' fraction far less.
_EXPECTED, _LACKING = 8, 0.12
#: The least fraction of all galaxies that shallow pixels must hold.
_NOTABLE = 0.02
#: In magnitudes. At a sharp limit, the step after it holds at most this fraction of the step before.
_STEP, _SHARP = 0.1, 0.25


class Depths(NamedTuple):
    """The flux limits of one band."""

    name: str
    #: The limit that the whole sky reaches, and that of its deepest part.
    common: float
    deepest: float
    #: Whether the shallow part ends sharply, as it does in the band that the galaxies were chosen by.
    sharp: bool

    @property
    def condition(self) -> str:
        """For the key `keep`."""
        return f"{self.name} <= {self.common:g}"

    def __str__(self) -> str:
        return f"{self.name} ends at {self.common:g} over part of the sky and at {self.deepest:.1f} elsewhere"


def uneven_depth(catalog: ChosenRows, any_band: bool) -> Depths | None:
    """The limits of the rows that the key `keep` leaves, if they vary: in `magnitude`, or in any band."""
    sky, chosen = catalog.sky, catalog.columns
    bands = list(dict.fromkeys([*chosen.magnitude, *(_bands(catalog) if any_band else ())]))[:_MOST_BANDS]
    if not (sky and bands):
        return None
    columns = [*chosen.position, *bands, *(condition.column for condition in chosen.keep)]
    pieces = catalog.rows.pieces(columns, _PIECE, columns)
    table = np.concatenate([piece() for piece in pieces[:: -(-len(pieces) // _PIECES)]])
    tests = [sky.has_redshift(table[:, 2]), np.isfinite(table[:, :2]).all(axis=1)]
    tests += [each.passes(table[:, i - len(chosen.keep)]) for i, each in enumerate(chosen.keep)]
    table = table[np.all(tests, axis=0)]
    pixels = pixels_of(sky.sight(table, chosen.frame), _NSIDE)
    names = (short_label(catalog.rows, (band,)) for band in bands)
    found = [depths_of(name, real_magnitudes(table[:, 3 + i]), pixels) for i, name in enumerate(names)]
    return max(filter(None, found), key=lambda depths: depths.sharp, default=None)


def _bands(catalog: ChosenRows) -> Iterator[Column]:
    columns = single_columns(catalog.rows, catalog.columns.group)
    if usual := find_magnitude(columns):
        yield columns[usual]
    yield from (each for name, each in columns.items() if _MAGNITUDE.search(name) and not _OTHER.search(name))


def depths_of(name: str, magnitude: np.ndarray, pixels: np.ndarray) -> Depths | None:
    """The galaxies are cut to the limit of the shallow sky, until no sky is shallower than the rest."""
    used, found = magnitude > 0, None
    for _ in range(_MOST_LIMITS):
        shallow = _shallow(magnitude[used], pixels[used])
        if not shallow.any() or shallow.mean() < _NOTABLE:
            break
        limit, sharp = _limit(magnitude[used][shallow])
        deepest = found.deepest if found else float(np.quantile(magnitude[used], 0.998))
        found = Depths(name, limit, deepest, sharp)
        used &= magnitude <= limit
    return found


def _shallow(magnitude: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Which galaxies lie in a pixel that lacks faint ones, at the magnitude where most do so."""
    most = np.zeros(len(magnitude), bool)
    for bright in np.quantile(magnitude, [*np.arange(0.1, 0.91, 0.05), 0.95, 0.98]) if most.size else ():
        faint, shallow = magnitude > bright, np.zeros_like(most)
        for level in range(_NSIDE.bit_length()):
            coarse = pixels >> 2 * level
            expected = faint.mean() * np.bincount(coarse)
            shallow |= ((expected >= _EXPECTED) & (np.bincount(coarse, faint) < _LACKING * expected))[coarse]
        most = shallow if shallow.sum() > most.sum() else most
    return most


def _limit(magnitude: np.ndarray) -> tuple[float, bool]:
    """Where the counts fall most, and whether they fall sharply."""
    ordered = np.sort(magnitude)
    tried = np.unique(np.ceil(np.round(100 * ordered, 3))) / 100
    steps = np.searchsorted(ordered, tried + np.array([[-_STEP], [0], [_STEP]]) + 1e-5)
    before, after = np.diff(steps, axis=0)
    # Of the falls that are within noise of the greatest, the faintest has the last galaxies before it.
    fall = before - 3 * after
    best = np.flatnonzero((fall >= fall.max() - 2 * np.sqrt(before.max())) & (after <= after[fall.argmax()]))[
        -1
    ]
    return float(tried[best]), bool(after[best] <= _SHARP * before[best])
