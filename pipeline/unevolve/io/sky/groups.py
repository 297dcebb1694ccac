"""Groups of galaxies in redshift space: finding them, and what their members have in common."""

import io
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from unevolve.cosmology.model import HUBBLE_LENGTH
from unevolve.io.sky.masks import PixelCounts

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


def packed_groups(groups: Groups, galaxies: Galaxies) -> bytes:
    """As an .npz file."""
    file, tables = io.BytesIO(), {"group": groups._asdict(), "galaxy": galaxies._asdict()}
    columns = {f"{kind}_{name}": values for kind, table in tables.items() for name, values in table.items()}
    np.savez(file, allow_pickle=False, **columns)
    return file.getvalue()


def unpacked_groups(raw: bytes) -> tuple[Groups, Galaxies]:
    with np.load(io.BytesIO(raw)) as file:
        groups = Groups(*(file[f"group_{name}"] for name in Groups._fields))
        return groups, Galaxies(*(file[f"galaxy_{name}"] for name in Galaxies._fields))


def find_groups(sight: np.ndarray, redshift: np.ndarray) -> np.ndarray:
    """Each galaxy's label, by friends of friends (Huchra & Geller 1982). `sight` holds unit vectors."""
    depth = np.maximum(redshift * HUBBLE_LENGTH, _NEAREST)
    across = np.minimum(np.sqrt(_BY_CHANCE / (2 * np.pi * _ALONG * _density(sight, depth))), _WIDEST)
    along, order, pairs = redshift * HUBBLE_LENGTH, np.argsort(depth), [np.empty((0, 2), int)]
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


def _density(sight: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """The mean number in a (Mpc/h)³ at each galaxy's depth, over a shell that spans a factor of 1.5."""
    pixels, ordered = PixelCounts(), np.sort(depth)
    pixels.add(sight)
    solid_angle = 4 * np.pi * pixels.footprint().values.mean()
    near, far = np.clip([depth / 1.22, depth * 1.22], ordered[0], ordered[-1])
    count = np.searchsorted(ordered, far, "right") - np.searchsorted(ordered, near)
    return count / (solid_angle * np.maximum(far**3 - near**3, depth**2) / 3)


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
