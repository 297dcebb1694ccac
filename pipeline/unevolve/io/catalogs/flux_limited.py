"""What a catalogue's rows cannot give one by one: its groups collapsed, and its weights by luminosity.

Each rank reads a share of the rows. A group's members are then sent to one rank, and all that concerns the
whole catalogue is measured on an even sample of it.
"""

from typing import NamedTuple

import numpy as np

from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.errors import InputError
from unevolve.io.catalogs.columns import ChosenRows
from unevolve.io.sky.coordinates import to_cmb
from unevolve.io.sky.groups import Galaxies, Groups, describe_groups, find_groups
from unevolve.io.sky.luminosity import LightWeights, real_magnitudes
from unevolve.io.tables.rows import Column, label, share_of
from unevolve.mesh.exchange import scatter_rows
from unevolve.parallel import ALONE, Intracomm, together

#: On one rank, which takes some 300 bytes for each while it finds groups.
MOST_ROWS = 5_000_000
#: Members of nearby clusters approach us at up to this many km/s.
BLUEST = 1000.0
#: A label whose members spread further on the sky or in depth, in Mpc/h, is no halo: Coma has 2 and 10.
_WIDEST, _DEEPEST = 5.0, 30.0
#: The most rows of the sample, and of a piece that is read.
SAMPLE, _PIECE = 2**18, 2**16


class Refined(NamedTuple):
    #: This rank's rows of the `wanted` columns, with groups' redshifts, and with weights for magnitudes.
    table: np.ndarray
    #: This rank's too. All redshifts from here on are in the frame of the CMB.
    groups: tuple[Groups, Galaxies] | None = None
    #: Of the sample, which all ranks know. A magnitude is NaN where there is none.
    redshift: np.ndarray = np.empty(0)
    magnitude: np.ndarray = np.empty(0)
    weight: np.ndarray = np.empty(0)


#: The last catalogue. A run opens it several times.
_last: dict[object, Refined] = {}


def refined(catalog: ChosenRows, comm: Intracomm = ALONE) -> Refined:
    """Collective."""
    with together(comm):
        stamps = tuple((path, (stat := path.stat()).st_mtime_ns, stat.st_size) for path in catalog.rows.files)
    keys = catalog.keys.frame, catalog.keys.groups, catalog.keys.luminosity_power
    key = stamps, catalog.columns, catalog.sky, keys, comm.rank, comm.size
    if not all(comm.allgather(key in _last)):
        _last.clear()
        _last[key] = _refine(catalog, comm)
    return _last[key]


def _refine(catalog: ChosenRows, comm: Intracomm) -> Refined:
    sky, keys, chosen = catalog.sky, catalog.keys, catalog.columns
    assert sky
    wanted = catalog.wanted()
    with together(comm):
        table = _read(catalog, wanted + chosen.groups, comm)
    table, labels = table[:, : len(wanted)], table[:, -1] if chosen.groups else np.zeros(len(table))
    blue = (table[:, 2] < 0) & (table[:, 2] > -BLUEST / LIGHT_SPEED * sky.per_redshift) & (labels > 0)
    tests = [sky.has_redshift(table[:, 2]) | blue, np.isfinite(table[:, :2]).all(axis=1)]
    tests += [each.passes(table[:, i - len(chosen.keep)]) for i, each in enumerate(chosen.keep)]
    used = np.all(tests, axis=0)
    counts = comm.allgather(int(used.sum()))
    if not sum(counts):
        return Refined(table)
    # The other rows are left for the catalogue to drop, or to refuse.
    table, others, labels = table[used], table[~used], labels[used]
    ids, stride, groups = sum(counts[: comm.rank]) + np.arange(len(table)), -(-sum(counts) // SAMPLE), None

    def seen(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sight = sky.sight(rows, chosen.frame)
        return sight, to_cmb(rows[:, 2] / sky.per_redshift, sight, keys.frame)

    def sample(values: np.ndarray) -> np.ndarray:
        own = ids % stride == 0
        places, found = (np.concatenate(comm.allgather(each[own])) for each in (ids, values))
        return found[np.argsort(places)]

    if keys.groups:
        if chosen.groups:
            labels = np.where(labels > 0, labels, -ids)
        else:
            sight, redshift = seen(table)
            ids, labels, table = find_groups(sight, redshift, (sample(redshift), stride), comm, ids, table)
        table, ids, labels = scatter_rows(comm, (labels % comm.size).astype(int), table, ids, labels)
        sight, redshift = seen(table)
        found, number = describe_groups(sight, table[:, 2] / sky.per_redshift, labels)
        if chosen.groups:
            _check_groups(catalog, found, comm)
        table[number >= 0, 2] = found.redshift[number[number >= 0]] * sky.per_redshift
        found = found._replace(redshift=to_cmb(found.redshift, found.sight, keys.frame))
        groups = found, Galaxies(sight, redshift, number)
    if not chosen.magnitude:
        return Refined(np.concatenate([table, others]), groups)
    place, redshift = wanted.index(chosen.magnitude[0], 3), seen(table)[1]
    some, depths = sample(table[:, place]), sample(redshift)
    weights = LightWeights.of(magnitude := real_magnitudes(some), depths, keys.luminosity_power or 0.0)
    table[:, place] = weights(real_magnitudes(table[:, place], some), redshift)
    return Refined(np.concatenate([table, others]), groups, depths, magnitude, weights(magnitude, depths))


def _read(catalog: ChosenRows, columns: tuple[Column, ...], comm: Intracomm) -> np.ndarray:
    parts, count = [np.empty((0, len(columns)))], 0
    for piece in share_of(catalog.rows.pieces(columns, _PIECE, columns[2:]), comm):
        parts.append(piece())
        if (count := count + len(parts[-1])) > MOST_ROWS:
            raise InputError(
                f"{catalog.path} has over {MOST_ROWS} rows for each rank, too many for "
                f"{catalog.keys.section}.groups and magnitude: add those keys after `init`, and raise "
                "run.ranks_per_task"
            )
    return np.concatenate(parts)


def _check_groups(catalog: ChosenRows, groups: Groups, comm: Intracomm) -> None:
    spurious = groups.members[(groups.radius > _WIDEST) | (groups.spread > _DEEPEST)]
    many = comm.allreduce(float(spurious.sum() - 0.1 * groups.members.sum())) > 0
    largest = max(comm.allgather(spurious.max(initial=0)))
    with together(comm):
        if many:
            raise InputError(
                f"{catalog.path}: the {largest} rows that share one value of "
                f"{label(catalog.rows, catalog.columns.groups)} lie too far apart for a group: "
                f"{catalog.keys.section}.groups must name a column of the groups' numbers, with 0 or less "
                'for a galaxy that has none; or set it to "find"'
            )
