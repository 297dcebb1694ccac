"""Weights that count a group of galaxies for less than the sum of its members.

How many satellites a halo has is mostly chance, and their fingers of God smear the halo along the line of
sight. A galaxy with n neighbours therefore weighs 1 − c n / (1 + n), with c the `neighbour_weight`.
"""

import itertools

import numpy as np

from unevolve.forward.geometry import Geometry
from unevolve.forward.sighted import blurred
from unevolve.mesh.compiled import kernel
from unevolve.mesh.exchange import passed, scatter_rows
from unevolve.mesh.paint.points import read_at_home
from unevolve.mesh.protocol import Mesh

#: In Mpc/h: the Gaussian in which neighbours count, across the line of sight and along it in redshift space.
_ACROSS, _ALONG = 1.0, 7.0
#: Neighbours are sought within this many of the Gaussian's widths.
_REACH = 2.5
#: A pair whose Gaussian has a larger exponent than this would add about 1e-11 at most.
_NEGLIGIBLE = 25.0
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
    own = rows[:, :3]

    # Copies from the next slabs and across the box's faces leave nothing periodic to the search.
    depth = own[:, 0] - comm.rank * width
    down = own[depth < reach] + [size[0] * (comm.rank == 0), 0, 0]
    up = own[depth > width - reach] - [size[0] * (comm.rank == slabs - 1), 0, 0]
    points = np.concatenate(
        [own, passed(comm, down, (comm.rank - 1) % slabs), passed(comm, up, (comm.rank + 1) % slabs)]
    )
    for axis in (1, 2):
        step, place = size * np.eye(3)[axis], points[:, axis]
        points = np.concatenate(
            [points, points[place < reach] + step, points[place > size[axis] - reach] - step]
        )
    return rows, _counted(points, np.array(geometry.line_of_sight(own), order="C"), along)


def _counted(points: np.ndarray, sight: np.ndarray, along: float) -> np.ndarray:
    """n for the first of the `points`, which are those that have a line of `sight`."""
    counts = np.zeros(len(sight))
    if not len(sight):
        return counts
    # Cells are as wide as the reach, and hold about a point at least. The outermost are empty.
    axes = np.ascontiguousarray(points.T)
    width = max(_REACH * along, np.ptp(axes, axis=1).max() / np.cbrt(len(points)))
    cells = ((axes - axes.min(axis=1, keepdims=True)) / width).astype(np.intp) + 1
    shape = cells.max(axis=1) + 2
    keys = np.ravel_multi_index(tuple(cells), shape)
    starts = np.append(0, np.cumsum(np.bincount(keys, minlength=shape.prod())))
    columns = np.array([(i * shape[1] + j) * shape[2] for i, j in itertools.product((-1, 0, 1), repeat=2)])
    order = np.argsort(keys, kind="stable")
    _sum_pairs(points[order], order, keys, starts, columns, sight, along, counts)
    return counts


@kernel
def _sum_pairs(
    points: np.ndarray, order: np.ndarray, keys: np.ndarray, starts: np.ndarray, columns: np.ndarray,
    sight: np.ndarray, along: float, counts: np.ndarray
) -> None:  # fmt: skip
    """`points` are sorted by cell, and came in this `order`. `columns` lead from a cell to those near it."""
    for i, own in enumerate(order):
        if own >= len(counts):
            continue
        x0, y0, z0 = points[i, 0], points[i, 1], points[i, 2]
        u, v, w = sight[own, 0], sight[own, 1], sight[own, 2]
        key, count = keys[own], 0.0
        for column in columns:
            for j in range(starts[key + column - 1], starts[key + column + 2]):
                x, y, z = points[j, 0] - x0, points[j, 1] - y0, points[j, 2] - z0
                square, radial2 = x * x + y * y + z * z, (x * u + y * v + z * w) ** 2
                exponent = (square - radial2) * (0.5 / _ACROSS**2) + radial2 * (0.5 / along**2)
                # Few pairs pass the first test, so the processor predicts it.
                if exponent < _NEGLIGIBLE and square <= (_REACH * along) ** 2 and j != i:
                    count += np.exp(-exponent)
        counts[own] = count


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
