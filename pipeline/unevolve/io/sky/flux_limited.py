"""What needs a catalogue's rows all at once: collapsing its groups, and weighting it by luminosity."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.errors import InputError
from unevolve.io.rows import Column, Piece, label
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.frames import to_cmb
from unevolve.io.sky.groups import Galaxies, Groups, describe_groups, find_groups

if TYPE_CHECKING:
    from unevolve.io.catalog import Catalog

#: Each rank holds the columns in use, and while it finds groups some 300 bytes for each row.
MOST_ROWS = 5_000_000
#: Members of nearby clusters approach us at up to this many km/s.
BLUEST = 1000.0
#: A label whose members spread further on the sky or in depth, in Mpc/h, is no halo: Coma has 2 and 10.
_WIDEST, _DEEPEST = 5.0, 30.0
#: The galaxies of a shell in which weights are normalised, which fixes their mean to a few percent.
_SHELL = 400
#: A redshift below this is mostly peculiar velocity.
_NEAREST = 0.002
#: Magnitudes beyond these, about the median, stand for none.
_BRIGHTEST, _FAINTEST = -15.0, 6.0
_PIECE = 2**18


class Refined(NamedTuple):
    table: np.ndarray
    #: All redshifts from here on are in the frame of the CMB.
    groups: tuple[Groups, Galaxies] | None = None
    #: Of the rows that are galaxies. A magnitude is NaN where there is none.
    redshift: np.ndarray = np.empty(0)
    magnitude: np.ndarray = np.empty(0)
    weight: np.ndarray = np.empty(0)


#: The last catalogue. A run opens it several times.
_last: dict[object, Refined] = {}


def refined_pieces(catalog: Catalog, rows: int) -> list[Piece]:
    """The catalogue's `wanted` columns, with groups' redshifts for members' and weights for magnitudes."""
    table = refined(catalog).table
    return [partial(np.array, table[start : start + rows]) for start in range(0, len(table), rows)]


def refined(catalog: Catalog) -> Refined:
    stamps = tuple((path, (stat := path.stat()).st_mtime_ns, stat.st_size) for path in catalog.rows.files)
    if (key := (stamps, catalog.columns, catalog.sky, catalog.keys.frame, catalog.keys.groups,
                catalog.keys.luminosity_power)) not in _last:  # fmt: skip
        _last.clear()
        _last[key] = _refine(catalog)
    return _last[key]


def _refine(catalog: Catalog) -> Refined:
    sky, keys, chosen = catalog.sky, catalog.keys, catalog.columns
    assert sky
    wanted = catalog.wanted()
    table = _read(catalog, wanted + chosen.groups)
    table, labels = table[:, : len(wanted)], table[:, -1] if chosen.groups else np.zeros(len(table))
    blue = (table[:, 2] < 0) & (table[:, 2] > -BLUEST / LIGHT_SPEED * sky.per_redshift) & (labels > 0)
    tests = [sky.has_redshift(table[:, 2]) | blue, np.isfinite(table[:, :2]).all(axis=1)]
    tests += [each.passes(table[:, i - len(chosen.keep)]) for i, each in enumerate(chosen.keep)]
    used = np.flatnonzero(np.all(tests, axis=0))
    if not used.size:
        return Refined(table)
    longitude, latitude = (table[used, :2] * sky.degrees).T
    sight = directions(longitude, latitude, chosen.frame)
    redshift, groups = table[used, 2] / sky.per_redshift, None
    if keys.groups:
        if chosen.groups:
            labels = np.where(labels[used] > 0, labels[used], -np.arange(len(used)))
        else:
            labels = find_groups(sight, to_cmb(redshift, sight, keys.frame))
        found, number = describe_groups(sight, redshift, labels)
        galaxies = Galaxies(sight, to_cmb(redshift, sight, keys.frame), number)
        if chosen.groups:
            _check_groups(catalog, found)
        redshift[number >= 0] = found.redshift[number[number >= 0]]
        table[used, 2] = redshift * sky.per_redshift
        groups = found._replace(redshift=to_cmb(found.redshift, found.sight, keys.frame)), galaxies
    if not chosen.magnitude:
        return Refined(table, groups)
    place, redshift = wanted.index(chosen.magnitude[0], 3), to_cmb(redshift, sight, keys.frame)
    magnitude = real_magnitudes(table[used, place])
    table[used, place] = weight = luminosity_weights(magnitude, redshift, keys.luminosity_power or 0.0)
    return Refined(table, groups, redshift, magnitude, weight)


def _read(catalog: Catalog, columns: tuple[Column, ...]) -> np.ndarray:
    parts, count = [np.empty((0, len(columns)))], 0
    for piece in catalog.rows.pieces(columns, _PIECE, columns[2:]):
        parts.append(piece())
        if (count := count + len(parts[-1])) > MOST_ROWS:
            raise InputError(
                f"{catalog.path} has over {MOST_ROWS} rows, too many for {catalog.keys.section}.groups and "
                "magnitude: remove them, and give the groups' redshifts and the weights as columns"
            )
    return np.concatenate(parts)


def _check_groups(catalog: Catalog, groups: Groups) -> None:
    spurious = (groups.radius > _WIDEST) | (groups.spread > _DEEPEST)
    if groups.members[spurious].sum() > 0.1 * groups.members.sum():
        raise InputError(
            f"{catalog.path}: the {groups.members[spurious].max()} rows that share one value of "
            f"{label(catalog.rows, catalog.columns.groups)} lie too far apart for a group: "
            f"{catalog.keys.section}.groups must name a column of the groups' numbers, with 0 or less for a "
            'galaxy that has none; or set it to "find"'
        )


def real_magnitudes(values: np.ndarray) -> np.ndarray:
    """With NaN for placeholders such as 99 and −99."""
    known = np.isfinite(values)
    offset = values - (np.median(values[known]) if known.any() else 0.0)
    return np.where((offset > _BRIGHTEST) & (offset < _FAINTEST) & (values != 0), values, np.nan)


def luminosity_weights(magnitude: np.ndarray, redshift: np.ndarray, power: float) -> np.ndarray:
    """Luminosity to a power, scaled at each depth so that Σ w = Σ w².

    The weighted density is then that of equal points with the same shot noise, at every distance, which is
    what the selection, the likelihood and the mocks take it for. Magnitudes below 0 are absolute.
    """
    known = np.isfinite(magnitude)
    if not known.any():
        return np.ones(len(magnitude))
    usual, depth = np.median(magnitude[known]), np.maximum(redshift, _NEAREST)
    absolute = np.where(known, magnitude, usual) - (5 * np.log10(depth) if usual > 0 else 0)
    weight = 10 ** (-0.4 * power * (absolute - np.median(absolute)))
    shells = np.array_split(np.argsort(depth, kind="stable"), max(len(depth) // _SHELL, 1))
    middles, scales = np.transpose(
        [(depth[shell].mean(), weight[shell].sum() / np.sum(weight[shell] ** 2)) for shell in shells]
    )
    return weight * np.exp(np.interp(depth, middles, np.log(scales)))
