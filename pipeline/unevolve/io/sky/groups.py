"""Groups of galaxies in redshift space: finding them, and what their members have in common."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from unevolve.cosmology.model import HUBBLE_LENGTH
from unevolve.io.sky.masks import PixelCounts
from unevolve.mesh.exchange import least_ids, passed, scatter_rows
from unevolve.parallel import Intracomm

#: Friends are within 500 km/s along the line of sight, and across it within a radius at which a galaxy has
#: this many by chance, up to a cluster's. Berlind et al. (2006) have 0.09, and Duarte & Mamon (2014) 0.02.
_ALONG, _BY_CHANCE, _WIDEST = 5.0, 0.06, 1.0
#: Nearer than this, in Mpc/h, a redshift says too little of distance to turn an angle into a length.
_NEAREST = 5.0
#: What a group's dispersion and radius are drawn toward, as by two more members: those of 10^13 M☉/h.
_USUAL_SPREAD, _USUAL_RADIUS = 2.0, 0.25


class Groups(NamedTuple):
    """Those of two or more members. Lengths are c z / H₀, in Mpc/h."""

    sight: np.ndarray
    redshift: np.ndarray
    members: np.ndarray
    #: The members' rms distance from the middle: along the line of sight, and along one axis across it.
    spread: np.ndarray
    radius: np.ndarray


class Galaxies(NamedTuple):
    """Those that the groups were made of, with each one's place among them, or −1."""

    sight: np.ndarray
    redshift: np.ndarray
    group: np.ndarray


def packed_groups(shares: Sequence[tuple[Groups, Galaxies]]) -> bytes:
    """Each rank's, as one .npz file."""
    firsts = np.cumsum([0, *(len(groups.members) for groups, _ in shares)])
    renumbered = [
        own._replace(group=np.where(own.group < 0, -1, own.group + first))
        for (_, own), first in zip(shares, firsts, strict=False)
    ]
    file = io.BytesIO()
    tables: dict[str, Sequence[Any]] = {"group": [groups for groups, _ in shares], "galaxy": renumbered}
    columns = {
        f"{kind}_{name}": np.concatenate([getattr(part, name) for part in parts])
        for kind, parts in tables.items()
        for name in parts[0]._fields
    }
    np.savez(file, allow_pickle=False, **columns)
    return file.getvalue()


def unpacked_groups(raw: bytes) -> tuple[Groups, Galaxies]:
    with np.load(io.BytesIO(raw)) as file:
        groups = Groups(*(file[f"group_{name}"] for name in Groups._fields))
        return groups, Galaxies(*(file[f"galaxy_{name}"] for name in Galaxies._fields))


def find_groups(
    sight: np.ndarray,
    redshift: np.ndarray,
    sample: tuple[np.ndarray, int],
    comm: Intracomm,
    ids: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Friends of friends (Huchra & Geller 1982), with a shell of depth on each rank. Collective.

    Args:
        sight: Unit vectors to this rank's galaxies, which have distinct `ids` and any further `rows`.
        sample: The redshifts of one in so many of all ranks' galaxies.

    Returns:
        For the galaxies of this rank's shell: their ids, the least id in each one's group, and their rows.
    """
    along, pixels = redshift * HUBBLE_LENGTH, PixelCounts()
    depth, some = np.maximum(along, _NEAREST), np.sort(np.maximum(sample[0] * HUBBLE_LENGTH, _NEAREST))
    pixels.add(sight)
    density = _density(depth, some) * sample[1] / (4 * np.pi * pixels.footprint(comm).values.mean())
    across = np.minimum(np.sqrt(_BY_CHANCE / (2 * np.pi * _ALONG * density)), _WIDEST)
    # No shell is thinner than a link is long, so friends are in the same one or in the next.
    starts = np.unique(
        np.append(0, np.quantile(some, np.arange(1, comm.size) / comm.size) // _ALONG * _ALONG)
    )
    home = np.searchsorted(starts, depth, "right") - 1
    points, ids, rows = scatter_rows(comm, home, np.column_stack([sight, along, across]), ids, rows)
    start = starts[comm.rank] if 0 < comm.rank < len(starts) else -np.inf
    lent = np.flatnonzero(points[:, 3] < start + _ALONG)
    points = np.concatenate([points, passed(comm, points[lent], (comm.rank - 1) % len(starts))])
    root = _linked(points[:, :3], points[:, 3], points[:, 4])
    return ids, least_ids(comm, root, ids, lent, len(starts))[root[: len(ids)]], rows


def _linked(sight: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Each galaxy's label, given its linking length `across` the line of sight."""
    depth = np.maximum(along, _NEAREST)
    order, pairs = np.argsort(depth), [np.empty((0, 2), int)]
    # Overlapping shells, so that a search by angle finds few galaxies at other depths.
    for start in np.unique(depth // _ALONG) * _ALONG:
        shell = order[slice(*np.searchsorted(depth[order], [start, start + 2 * _ALONG]))]
        reach = (across[shell] / depth[shell]).max()
        i, j = shell[KDTree(sight[shell]).query_pairs(reach, output_type="ndarray")].T
        apart = np.linalg.norm(sight[i] - sight[j], axis=1) * (depth[i] + depth[j])
        friends = (apart < across[i] + across[j]) & (np.abs(along[i] - along[j]) < _ALONG)
        pairs.append(np.transpose([i[friends], j[friends]]))
    i, j = np.concatenate(pairs).T
    return connected_components(coo_array((np.ones(len(i)), (i, j)), (len(depth),) * 2), directed=False)[1]


def _density(depth: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Of the `ordered` depths, times their solid angle, over a shell that spans a factor of 1.5."""
    near, far = np.clip([depth / 1.22, depth * 1.22], ordered[0], ordered[-1])
    count = np.searchsorted(ordered, far, "right") - np.searchsorted(ordered, near)
    return np.maximum(count, 1) / (np.maximum(far**3 - near**3, depth**2) / 3)


def describe_groups(sight: np.ndarray, redshift: np.ndarray, labels: np.ndarray) -> tuple[Groups, np.ndarray]:
    """The groups of galaxies that share a label; and each galaxy's number among them, or −1."""
    _, place, members = np.unique(labels, return_inverse=True, return_counts=True)
    middle = np.transpose([np.bincount(place, axis, len(members)) for axis in sight.T])
    middle = middle / np.maximum(np.linalg.norm(middle, axis=1, keepdims=True), 1e-12)
    mean = np.bincount(place, redshift, len(members)) / members

    def rms(squares: np.ndarray, usual: float) -> np.ndarray:
        return np.sqrt((np.bincount(place, squares, len(members)) + 2 * usual**2) / (members + 1))

    depth = np.maximum(mean * HUBBLE_LENGTH, _NEAREST)[place]
    spread = rms(((redshift - mean[place]) * HUBBLE_LENGTH) ** 2, _USUAL_SPREAD)
    radius = rms(np.sum((sight - middle[place]) ** 2, axis=1) * depth**2 / 2, _USUAL_RADIUS)
    several = members > 1
    groups = Groups(*(column[several] for column in (middle, mean, members, spread, radius)))
    return groups, np.where(several, np.cumsum(several) - 1, -1)[place]
