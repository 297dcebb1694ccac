"""Which columns give the places of the rows that a user asks about, and what else could be meant."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.io.catalogs.columns import choose_columns, single_columns
from unevolve.io.catalogs.sky_columns import could_be_redshift
from unevolve.io.tables.names import (
    find_angles,
    find_redshifts,
    is_corrected,
    is_of_group,
    is_redshift,
    is_velocity,
    names_frame,
)
from unevolve.io.tables.rows import Column, Rows, TextRows, short_label

#: What R, pandas and TOPCAT call columns that have no name.
_NAMELESS = re.compile(r"(v|x|f|c|col(umn)?_?)?\d*", re.IGNORECASE)
_OTHER_AXES = re.compile(r".*(1950|fk4).*|_*(e|ecl|ecliptic)_?lon(g|gitude)?", re.IGNORECASE)
_BY_HAND = """--set 'data.position=["LONGITUDE","LATITUDE","REDSHIFT"]'"""


class SkyColumns(NamedTuple):
    position: tuple[Column, ...]
    axes: str
    #: The names of other angles and redshifts.
    others: list[str]


def name_of(rows: Rows, column: Column) -> str:
    return short_label(rows, (column,))


def named_columns(rows: Rows, group: str) -> dict[str, Column]:
    """In the file's order. A line of names that does not fit the rows is refused, not passed over."""
    if isinstance(rows, TextRows) and not rows.names and rows.layout.width > 3:
        for number, line in enumerate(rows.layout.header, 1):
            if find_angles(names := rows.layout.dialect.labels(line)):
                raise InputError(
                    f"{rows.files[0]}, line {number} has {len(names)} names for {rows.layout.width} columns: "
                    "give each column one name, without blanks"
                )
    return dict(sorted(single_columns(rows, group).items(), key=lambda item: item[1][1]))


def sky_columns(rows: Rows, group: str, keys: DataSection, of_groups: bool) -> SkyColumns:
    """A galaxy's own columns come before its group's, unless the rows are to stand for groups."""
    named = single_columns(rows, group) if keys.position else named_columns(rows, group)
    keys = replace(keys, weight="none", velocity="none")
    if keys.position or all(_NAMELESS.fullmatch(name) for name in named):
        position = choose_columns(rows, replace(keys, coordinates=keys.coordinates or "equatorial")).position
        return SkyColumns(position, keys.coordinates or _axes_by_name(rows, position), [])

    if "RAm" in named:  # the parts of a split angle must not pass for the whole
        named = {name: column for name, column in named.items() if name not in ("RAh", "DE-")}
    wanted = [name for name in named if is_of_group(name) == of_groups]
    angles = find_angles(wanted, keys.coordinates) or find_angles(named, keys.coordinates)
    redshifts = find_redshifts(named, keys.frame or "cmb")
    redshifts.sort(key=lambda name: name not in wanted)
    redshifts += [name for name in named if is_corrected(name)]
    if len(redshifts) > 1:
        redshifts = [name for name in redshifts if could_be_redshift(rows, named[name])] or redshifts
    if not (angles and redshifts):
        lacks = "a redshift or cz" if angles else f"two {keys.coordinates or 'sky'} angles"
        raise InputError(
            f"{rows.files[0]} has no columns that are plainly {lacks} (it has {listed(named)}): name them by "
            f"{_BY_HAND}. Angles that are not equatorial also need --set data.coordinates=galactic or "
            "supergalactic"
        )
    if is_of_group(redshifts[0]) and not of_groups:
        alike = [
            name for name in wanted if (is_velocity(name) or is_redshift(name)) and "err" not in name.lower()
        ]
        if own := [name for name in alike if could_be_redshift(rows, named[name])]:
            raise InputError(
                f"{rows.files[0]}: {redshifts[0]} is a group's redshift, and {listed(own)} may be the row's "
                f"own: choose by {_BY_HAND}"
            )
    axes, *chosen = *angles, redshifts[0]
    rival = find_angles([name for name in named if name not in chosen], axes)
    others = [*(rival[1:] if rival else ()), *redshifts[1:]]
    return SkyColumns(tuple(named[name] for name in chosen), axes, others)


def listed(names: Collection[str], most: int = 40) -> str:
    return ", ".join([*list(names)[:most], *["…"] * (len(names) > most)]) or "no named columns"


def _axes_by_name(rows: Rows, position: tuple[Column, ...]) -> str:
    longitude, latitude = (name_of(rows, column) for column in position[:2])
    if _OTHER_AXES.fullmatch(longitude):
        raise InputError(
            f"{rows.files[0]}: {longitude} seems to be ecliptic or of the equinox 1950: convert the angles "
            "to J2000, or, if they are that already, add --set data.coordinates=equatorial"
        )
    found = find_angles([longitude, latitude])
    if found and found[1] != longitude:
        raise InputError(
            f"{rows.files[0]}: data.position has the latitude {longitude} first: it must name the longitude, "
            "the latitude and the redshift, in that order"
        )
    return found[0] if found else names_frame(longitude) or "equatorial"
