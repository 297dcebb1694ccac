"""The errors of peculiar velocities: what a mesh leaves out, how they correlate, and orbits within groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from unevolve.cosmology.model import HUBBLE_LENGTH, LIGHT_SPEED
from unevolve.cosmology.power import PowerSpectrum
from unevolve.io.sky.groups import Galaxies, Groups

#: A group is looked for out to this many of its radii, and of its dispersions.
_REACH = 4.0
#: Pairs are often chance: a group of N is taken to be real with the odds N to this.
_CHANCE = 0.3
#: A row is a galaxy of the survey within a disc's angle, an arcminute, and twice a redshift's error in km/s.
_SAME_ANGLE, _SAME_SPEED = np.radians(1 / 60), 100.0


def linear_speed(power: PowerSpectrum, speed: float, low: float = 1e-4, high: float = 1e2) -> float:
    """The rms velocity along one axis from the modes between two wavenumbers. `speed` is a H f.

    σ² = (a H f)² / 6π² ∫ P dk.
    """
    k = np.geomspace(low, max(high, low), 2000)
    return speed * float(np.sqrt(np.trapezoid(power(k), k) / (6 * np.pi**2)))


def correlations(one: np.ndarray, other: np.ndarray, lengths: Sequence[float]) -> list[np.ndarray]:
    """Between the radial velocities at two sets of places, for a potential flow of each Gaussian length ℓ.

    ρ = [n₁·n₂ − (n₁·r)(n₂·r) / ℓ²] exp(−r² / 2ℓ²), where r joins the places, and n points to each.
    """
    near, far = (np.maximum(np.linalg.norm(places, axis=1), 1e-9) for places in (one, other))
    near, cosine = near[:, None], (one / near[:, None]) @ (other / far[:, None]).T
    apart2 = np.maximum(near**2 + far**2 - 2 * near * far * cosine, 0)
    lengthwise = (near - far * cosine) * (near * cosine - far)
    return [(cosine - lengthwise / length**2) * np.exp(-apart2 / (2 * length**2)) for length in lengths]


def fit_shares(places: np.ndarray, pulls: np.ndarray, lengths: Sequence[float]) -> np.ndarray:
    """The share of the variance at each length, from errors [mocks, places] that have unit variance.

    A few mocks give a covariance of as low a rank. This form has full rank, and is never negative.
    """
    design = np.transpose([each.ravel() for each in correlations(places, places, lengths)])
    # Distant pairs are many and not independent: left equal, they would drown the near ones.
    weight = 1 / (min(lengths) + np.linalg.norm(places[:, None] - places, axis=-1).ravel())
    shares = nnls(design * weight[:, None], (pulls.T @ pulls).ravel() * weight)[0]
    return shares / shares.sum() if shares.any() else np.eye(len(lengths))[0]


class Membership(NamedTuple):
    """For each row: its likeliest group or −1, and the chance that it belongs to it."""

    group: np.ndarray
    chance: np.ndarray


def membership(groups: Groups, sight: np.ndarray, redshift: np.ndarray, field: np.ndarray) -> Membership:
    """By the density of a group's members at each row, against that of other galaxies, `field`."""
    depth = np.maximum(groups.redshift * HUBBLE_LENGTH, 1.0)
    angles = np.minimum(_REACH * groups.radius / depth, 2.0)
    found = KDTree(sight).query_ball_point(groups.sight, angles) if len(sight) and len(depth) else []
    group = np.repeat(np.arange(len(found)), [len(rows) for rows in found])
    row = np.concatenate([np.empty(0, int), *(np.array(rows, int) for rows in found)])
    across = np.linalg.norm(sight[row] - groups.sight[group], axis=1) * (depth / groups.radius)[group]
    along = (redshift[row] - groups.redshift[group]) * HUBBLE_LENGTH / groups.spread[group]
    peak = groups.members / ((2 * np.pi) ** 1.5 * groups.radius**2 * groups.spread)
    density = np.where(np.abs(along) < _REACH, peak[group] * np.exp(-(across**2 + along**2) / 2), 0)

    total = field + np.bincount(row, density, len(sight))
    best, chance = np.full(len(sight), -1), np.zeros(len(sight))
    order = np.lexsort((-density, row))
    first = order[np.unique(row[order], return_index=True)[1]]
    first = first[density[first] > 0]
    members = groups.members[group[first]]
    best[row[first]] = group[first]
    chance[row[first]] = density[first] / total[row[first]] * members / (members + _CHANCE)
    return Membership(best, chance)


def _scaled(sight: np.ndarray, redshift: np.ndarray) -> np.ndarray:
    """Points that are within 1 of each other if they are one galaxy."""
    return np.column_stack([sight / _SAME_ANGLE, redshift * (LIGHT_SPEED / _SAME_SPEED)])


def counterparts(galaxies: Galaxies, sight: np.ndarray, redshift: np.ndarray) -> np.ndarray:
    """The survey's galaxy that each row is, or −1."""
    tree = KDTree(_scaled(galaxies.sight, galaxies.redshift))
    gap, nearest = tree.query(_scaled(sight, redshift), distance_upper_bound=1.0)
    return np.where(np.isfinite(gap), nearest, -1)


def same_objects(sight: np.ndarray, redshift: np.ndarray) -> np.ndarray:
    """For each row, a row that stands for its galaxy. Friends of friends would join a whole line of sight."""
    objects, known = np.arange(len(redshift)), np.flatnonzero(np.isfinite(redshift))
    points, first, place = np.unique(_scaled(sight[known], redshift[known]), True, True, axis=0)
    tree, leader = KDTree(points), np.full(len(points), -1)
    for point in np.flatnonzero(np.isfinite(tree.query(points, [2], distance_upper_bound=1.0)[0])):
        if leader[point] < 0:
            near = np.array(tree.query_ball_point(points[point], 1.0))
            leader[near[leader[near] < 0]] = point
    objects[known] = known[first[np.where(leader < 0, np.arange(len(points)), leader)][place]]
    return objects


def orbit_of(groups: Groups, group: np.ndarray, redshift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A member's velocity within its group in km/s, and the variance that its group's redshift has."""
    middle = groups.redshift[group]
    spread = groups.spread[group] * (LIGHT_SPEED / HUBBLE_LENGTH) / (1 + middle)
    return LIGHT_SPEED * (redshift - middle) / (1 + middle), spread**2 / groups.members[group]
