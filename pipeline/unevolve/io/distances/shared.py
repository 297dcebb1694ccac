"""A group's distance that a table repeats for each member, and that must count once."""

import re
from dataclasses import replace

import numpy as np

from unevolve.io.catalogs.columns import single_columns
from unevolve.io.catalogs.targets import Targets
from unevolve.io.distances.moduli import Distances
from unevolve.io.tables.names import find_group, is_of_group, plain_name
from unevolve.io.tables.whole import all_columns

#: Cosmicflows names a group after its brightest galaxy.
_GROUP = re.compile(r"1pgc|pgc1|idgroup\w+|(group|cluster)(name)?|clusterid")
#: The fraction of groups in which all members must have one modulus, for that to be the group's.
_NEARLY_ALL = 0.9


def one_row_for_each_group(targets: Targets, distances: Distances) -> tuple[Targets, np.ndarray]:
    """Also which rows only repeat a modulus. The others are moved to the middle of their groups."""
    known = np.flatnonzero(np.isfinite(distances.moduli) & np.isfinite(targets.redshift))
    repeats = np.zeros(len(targets.redshift), bool)
    labels, source = _labels(targets, distances)
    if labels is None:
        values = np.c_[distances.moduli, distances.moduli if distances.errors is None else distances.errors]
        if is_of_group(distances.name) and len(np.unique(values[known], axis=0)) < 0.7 * len(known):
            doubt = f"{targets.name}: {distances.name} is a group's, and no column numbers the groups. If "
            doubt += "members repeat it, it counts several times: add a column named group."
            return replace(targets, doubts=[*targets.doubts, doubt]), repeats
        return targets, repeats

    known = known[labels[known] >= 0]
    _, first, group, members = np.unique(labels[known], True, True, True)
    differs = np.bincount(group, distances.moduli[known] != distances.moduli[known[first]][group]) > 0
    shared = (members > 1) & ~differs
    if not shared.any() or shared.sum() < _NEARLY_ALL * np.sum(members > 1):
        return targets, repeats

    sight, redshift, leaders = targets.sight.copy(), targets.redshift.copy(), known[first[shared]]
    middles = np.transpose([np.bincount(group, axis) for axis in sight[known].T])[shared]
    sight[leaders] = middles / np.linalg.norm(middles, axis=1, keepdims=True)
    redshift[leaders] = (np.bincount(group, redshift[known]) / members)[shared]
    repeats[known[shared[group]]] = True
    repeats[leaders] = False
    reading = f"{targets.reading}\nRows with one {source} have one {distances.name}, so it is their group's. "
    reading += "It counts once, at the group's mean position and redshift."
    return replace(targets, sight=sight, redshift=redshift, reading=reading), repeats


def _labels(targets: Targets, distances: Distances) -> tuple[np.ndarray | None, str]:
    """Each row's group, or −1; and the column that tells."""
    names = single_columns(targets.rows, targets.group)
    name = find_group(names) or next((name for name in names if _GROUP.fullmatch(plain_name(name))), None)
    name = name or (targets.redshift_name if is_of_group(targets.redshift_name) else None)
    if not name:
        return None, ""
    columns = all_columns(targets.rows, targets.group, len(targets.redshift), name)
    values = columns[0].values
    grouped = values != "" if values.dtype.kind == "U" else values > 0
    # Two groups can have one redshift by chance.
    key = values + 1j * distances.moduli if name == targets.redshift_name else values
    return np.where(grouped, np.unique(key, return_inverse=True)[1], -1), name
