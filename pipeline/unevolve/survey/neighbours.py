"""Weights that count a group of galaxies for less than the sum of its members.

How many satellites a halo has is mostly chance, and their fingers of God smear the halo along the line of
sight. A galaxy with n neighbours therefore weighs 1 − c n / (1 + n), with c the `neighbour_weight`.
"""

import numpy as np
from scipy.spatial import KDTree

from unevolve.forward.geometry import Geometry
from unevolve.forward.sighted import blurred
from unevolve.mesh.exchange import passed, scatter_rows
from unevolve.mesh.paint.points import read_at_home
from unevolve.mesh.protocol import Mesh

#: In Mpc/h: the Gaussian in which neighbours count, across the line of sight and along it in redshift space.
_ACROSS, _ALONG = 1.0, 7.0
#: Neighbours are sought within this many of the Gaussian's widths, for this many galaxies at a time.
_REACH, _PIECE = 2.5, 2**15
#: In Mpc/h: the selection is smoothed by this much, to take out the noise of randoms.
_BLUR = 12.0


def neighbours(mesh: Mesh, geometry: Geometry, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """n = Σ exp(−r⊥² / 2σ⊥² − r∥² / 2σ∥²) over the other galaxies. Collective.

    Args:
        mesh: Gives the periodic box and the ranks.
        geometry: Gives the line of sight.
        rows: This rank's galaxies, starting with x, y and z.

    Returns:
        The rows again, each rank having a slab along x; and n for each.
    """
    comm, size = mesh.comm, np.array(mesh.box.size)
    along = _ALONG if geometry.redshift_space else _ACROSS
    reach = _REACH * along
    slabs = max(1, min(comm.size, int(size[0] / (2 * reach))))
    width = size[0] / slabs
    rows = np.c_[rows[:, :3] % size % size, rows[:, 3:]]  # a tiny negative number wraps to the size itself
    (rows,) = scatter_rows(comm, np.minimum(rows[:, 0] / width, slabs - 1).astype(int), rows)
    points = own = rows[:, :3]
    if slabs > 1:
        depth = own[:, 0] - comm.rank * width
        from_above = passed(comm, own[depth < reach], (comm.rank - 1) % slabs)
        from_below = passed(comm, own[depth > width - reach], (comm.rank + 1) % slabs)
        points = np.concatenate([own, from_above, from_below])

    tree, counts = KDTree(points, boxsize=size, balanced_tree=False), np.zeros(len(own))
    for piece in np.array_split(tree.indices[tree.indices < len(own)], len(own) // _PIECE + 1):
        here = own[piece]
        pairs = KDTree(here, boxsize=size, balanced_tree=False).sparse_distance_matrix(
            tree, reach, output_type="ndarray"
        )
        offset = points[pairs["j"]] - here[pairs["i"]]
        offset -= size * np.rint(offset / size)
        radial2 = np.einsum("ij,ij->i", offset, geometry.line_of_sight(here)[pairs["i"]]) ** 2
        gaussian = np.exp(-((pairs["v"] ** 2 - radial2) / _ACROSS**2 + radial2 / along**2) / 2)
        counts[piece] = np.bincount(pairs["i"], gaussian, len(here)) - 1
    return rows, np.maximum(counts, 0)


def weighted_by_neighbours(
    mesh: Mesh,
    geometry: Geometry,
    positions: np.ndarray,
    weights: np.ndarray | None,
    strength: float,
    selection: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The galaxies, on other ranks, and their weights times 1 − c n / (1 + n) over its mean. Collective.

    Where a survey is denser its galaxies have more neighbours, and the randoms know nothing of that. So the
    mean is a straight line in the selection.

    Args:
        mesh: The mesh of the selection.
        geometry: Gives the line of sight.
        positions: This rank's galaxies, in Mpc/h from the mesh's first node.
        weights: Their own weights, if they have any.
        strength: c.
        selection: The expected density, or None if it is uniform.
    """
    weights = np.ones(len(positions)) if weights is None else weights
    rows, count = neighbours(mesh, geometry, np.c_[positions, weights])
    rows = np.c_[rows, 1 - strength * count / (1 + count)]
    terms = np.ones((1, len(rows)))
    if selection is not None:
        rows, density = read_at_home(mesh, blurred(mesh, selection, _BLUR), rows)
        terms = np.array([np.ones(len(rows)), density])
    weights, factors = rows[:, 3], rows[:, 4]
    normal = mesh.comm.allreduce(terms * weights @ terms.T)
    line = np.linalg.lstsq(normal, mesh.comm.allreduce(terms @ (weights * factors)))[0]
    return rows[:, :3], weights * factors / np.clip(line @ terms, 1 - strength, 1)
