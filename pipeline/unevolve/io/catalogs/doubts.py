"""What may be wrong with the reading of a sky catalogue, as sentences for the user."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from unevolve.io.catalogs.catalog import Catalog
from unevolve.io.catalogs.columns import single_columns
from unevolve.io.catalogs.depths import Depths, uneven_depth
from unevolve.io.catalogs.flags import UNKNOWN_FLAG, Condition, known_flags, parts_of, tally
from unevolve.io.catalogs.sky_columns import sample
from unevolve.io.tables.names import is_distance, is_velocity, names_rest_frame
from unevolve.io.tables.rows import label

#: In (h/Mpc)³, ten times that of the faintest samples of nearby galaxies; and a depth in Mpc/h.
_DENSEST, _SHALLOW = 1.0, 60.0
_PIECE = 2**17
#: Fewer points fix the mean density of a shell that holds a tenth of them to no better than 14%.
_FEWEST = 500
#: How the doubts begin that spoil a result. The others only say what was assumed.
GRAVE = r"Only \d+ points|The flux limit"


def angle_doubts(catalog: Catalog, misfit: bool = False) -> Iterator[str]:
    """Given a `misfit` with the mask or randoms, any unit that the angles could be in is named."""
    sky = catalog.sky
    if not sky or sky.stated:
        return
    (west, south), (east, north) = sky.low, sky.high
    found = (
        f"The angles of {catalog.path} run only from {west:.4g} to {east:.4g} and from {south:.4g} to "
        f"{north:.4g}, and are read as degrees"
    )
    fix = f'set {catalog.keys.section}.angle_unit to "{{}}", or to "degrees" if they are.'
    if west >= -math.pi and east <= 6.2832 and max(north, -south) <= 1.5708:
        yield f"{found}. They may be radians: {fix.format('radians')}"
    elif west >= 0 and east <= 24 and catalog.columns.frame == "equatorial":
        # Surveys are seldom much taller than they are wide, and seldom end at RA 24°.
        width = (east - west) * math.cos(math.radians((north + south) / 2))
        if misfit or north - south > 1.5 * width or (west < 0.1 and east > 23.9):
            yield f"{found}. RA may be in hours: {fix.format('hours')}"


def scale_doubts(catalog: Catalog, density: float, far: float, solid_angle: float) -> Iterator[str]:
    """Judges the density, in (h/Mpc)³, the depth and the area that the reading gives."""
    if not catalog.sky:
        return
    column = catalog.columns.position[2]
    name = label(catalog.rows, (column,))
    unsaid = catalog.holds_cz and not (is_velocity(name) or catalog.rows.unit(column))
    if unsaid and (is_distance(name) or far < _SHALLOW):
        yield (
            f"{name} of {catalog.path} is read as cz in km/s, which ends the survey at {far:.3g} Mpc/h. If "
            f"it is a distance, name z or cz in {catalog.keys.section}.position."
        )
    elif density > _DENSEST:
        area = solid_angle * math.degrees(1) ** 2
        yield (
            f"{catalog.path} has {density:.3g} points in a (Mpc/h)³, over {area:.3g} deg², which is denser "
            "than any survey: its angles may not be in degrees, or its redshift may be a distance."
        )


def count_rows(catalog: Catalog, share: slice) -> Counter:
    """The `tally` of a share of the pieces: by the key `keep`, or else by the file's own flags."""
    sky, columns = catalog.sky, catalog.columns
    assert sky
    flags = known_flags(single_columns(catalog.rows, columns.group)) if catalog.keys.keep is None else []
    conditions = [*columns.keep, *flags]
    wanted = [columns.position[2], *(condition.column for condition in conditions)]
    tables = (piece() for piece in catalog.rows.pieces(wanted, _PIECE, wanted)[share])
    return tally(((sky.has_redshift(table[:, 0]), table[:, 1:]) for table in tables), conditions)


def failed_flags(counts: Counter) -> list[Condition]:
    """A column that no row passes is not the flag that its name suggests."""
    return [c for c, failed in counts.items() if isinstance(c, Condition) and 0 < failed < counts["redshift"]]


def count_doubts(path: str, count: int) -> Iterator[str]:
    """`count` is the number of points that are used."""
    if count < _FEWEST:
        yield (
            f"Only {count} points of {path} are used, too few to map the density or to measure their own "
            "selection: the result is mostly the prior, and its errors are not to be trusted. Check that it "
            "is the whole catalogue, and the keys that cut it."
        )


def depth_doubts(catalog: Catalog, depths: Depths | None) -> Iterator[str]:
    if depths:
        keep = json.dumps([*(catalog.keys.keep or ()), depths.condition])
        yield (
            f"The flux limit of {catalog.path} changes over the sky: {depths}. The deeper part is taken for "
            f"an overdensity, which makes a false flow: set {catalog.keys.section}.keep = {keep}."
        )


def row_doubts(catalog: Catalog, counts: Counter) -> Iterator[str]:
    """`counts` are from `count_rows`."""
    path, keys, named = catalog.path, catalog.keys, single_columns(catalog.rows, catalog.columns.group)
    if (missing := 1 - counts["redshift"] / counts["rows"]) > 0.01:
        yield f"{missing:.0%} of the rows of {path} have a placeholder for a redshift, and are left out."
    name = label(catalog.rows, catalog.columns.position[2:])
    if (stated := names_rest_frame(name)) and stated != (keys.frame or "cmb"):
        yield (
            f'{name} of {path} is taken to be in the frame "{keys.frame or "cmb"}", which its name belies: '
            f'set {keys.section}.frame = "{stated}".'
        )
    failed = failed_flags(counts)
    for condition in failed:
        found = f"{counts[condition]} of the {counts['redshift']} redshifts of {path} fail {condition.text}"
        found += f", which flags them as {condition.marks}" if condition.marks else ""
        if keys.keep is None:
            every = json.dumps([each.text for each in failed])
            yield f"{found}. They are counted: set {keys.section}.keep = {every}, or [] to keep them."
        else:
            yield f"{found}. They are left out."
    # For each flag of a known name, whether any row passes it.
    passed = {parts_of(c.text)[0]: counts[c] < counts["redshift"] for c in known_flags(named)}
    unknown = [name for name in named if not passed.get(name, not UNKNOWN_FLAG.fullmatch(name))]
    for name in unknown if keys.keep is None else ():
        if len(np.unique(sample(catalog.rows, [named[name]]))) > 1:
            yield f"The flag {name} of {path} is not used: {keys.section}.keep chooses the good redshifts."
    yield from depth_doubts(catalog, uneven_depth(catalog, any_band=False))
    if "z_not4clus" in map(str.lower, named) or re.search(r"_full\w*\.dat\.fits", path):
        yield (
            f'{path} is one of DESI\'s "full" catalogues, which hold every target, with no cut on failed '
            'redshifts and no total weight: use the "clustering" catalogue and its randoms.'
        )
