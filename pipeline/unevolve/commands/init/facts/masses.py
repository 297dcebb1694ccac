"""A catalogue's column of masses or luminosities, and the shot noise that weights by it would add."""

import re
from dataclasses import replace

import numpy as np

from unevolve.io.catalogs.catalog import Catalog, open_catalog
from unevolve.io.catalogs.columns import single_columns
from unevolve.io.description import stride
from unevolve.io.tables.rows import short_label

#: A stellar mass or a luminosity. A name with "log" holds log10 of it.
_BRIGHTNESS = re.compile(
    r"(?:log(?:10)?_?)?(?:m(?:ass)?_?(?:star|stellar)|(?:stellar|star)_?mass|lum(?:inosity)?)"
)
_PIECE = 2**18


def brightness_column(catalog: Catalog) -> str | None:
    named = single_columns(catalog.rows, catalog.columns.group)
    found = [column for name, column in named.items() if _BRIGHTNESS.fullmatch(name.lower())]
    return short_label(catalog.rows, (found[0],)) if found else None


def masses_of(catalog: Catalog, column: str | int) -> np.ndarray:
    """A sample of a column's values."""
    columns = open_catalog(catalog.path, replace(catalog.keys, mass=column), 1.0, catalog.rows).columns
    pieces = catalog.rows.pieces(columns.mass, _PIECE, ())[:: stride(catalog)]
    return np.concatenate([piece()[:, 0] for piece in pieces])


def weight_dispersion(catalog: Catalog, column: str | int, power: float) -> float:
    """⟨w²⟩ / ⟨w⟩² for w = mass^power. It is NaN if some value is missing, or cannot be a mass."""
    masses = masses_of(catalog, column).astype(float)
    if not (masses > 0).all() or ("log" in str(column).lower() and masses.max() > 20):
        return np.nan
    weights = 10 ** (power * masses) if "log" in str(column).lower() else masses**power
    return float(np.mean(weights**2) / np.mean(weights) ** 2)
