"""Compares a survey's galaxies with its selection, on the sky and by redshift, and names what differs.

Galaxies cluster, so a difference counts only if it is well beyond both the shot noise and the scatter that
they themselves show from patch to patch.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import pdtrc

from unevolve.io.sky.coordinates import axes_of, place_of
from unevolve.io.sky.masks import pixel_directions

#: Counts are kept in nested pixels of this nside, and in so many patches and shells of equal selection.
NSIDE, PATCHES, SHELLS = 128, 32, 8
#: In σ, as hundreds of ways to divide a survey are tried; and for a step that the selection itself has.
_SIGNIFICANT, _FORETOLD = 5.5, 3.0
#: Neighbouring patches share long waves, so their mean varies this much more than independent ones would.
_CORRELATED = 4.0
#: Few patches can agree by chance, and a wall can cross them all. So the cosmic variance is at least that of
#: this power, in (Mpc/h)³, which matter has at k = 0.1.
_POWER = 5e3
#: Smaller differences, of the area and of the density, are let pass.
_LEAST_EMPTY, _LEAST_STEP, _LEAST_TREND = 0.02, 1.05, 1.15


@dataclass(frozen=True)
class Counts:
    """Weights are scaled so that their shot noise is that of so many points."""

    #: The galaxies in each pixel, the selection's share there, and how much of the pixel it covers.
    found: np.ndarray
    expected: np.ndarray
    area: np.ndarray
    #: The galaxies in each [patch, shell], and each shell's volume in (Mpc/h)³.
    cells: np.ndarray
    volumes: np.ndarray
    #: Infinite for a mask.
    randoms: float

    @property
    def volume(self) -> float:
        """That of an even survey with the same cosmic variance."""
        return float(self.cells.sum() ** 2 / (self.cells.sum(0) ** 2 / self.volumes).sum())

    def coarsened(self) -> Iterator[list[np.ndarray]]:
        """`found`, `expected` and `area` at each nside, from the finest."""
        for merged in 4 ** np.arange(NSIDE.bit_length() - 1):
            yield [each.reshape(-1, merged).sum(1) for each in (self.found, self.expected, self.area)]


def patches_of(expected: np.ndarray) -> np.ndarray:
    """Each pixel's patch. Runs of nested pixels are compact."""
    return np.minimum((np.cumsum(expected) - expected / 2) * PATCHES, PATCHES - 1).astype(int)


def empty_sky(counts: Counts) -> tuple[float, str] | None:
    """The share of the selection that lies in more empty pixels than chance leaves, and where."""
    for found, expected, _ in counts.coarsened():
        filled = (found > 0) & (expected > 0)
        mean = expected * found[filled].sum() / max(expected[filled].sum(), 1e-30)
        if mean @ expected < 4:  # empty pixels are common, and bias `mean`
            continue
        excess = ((found - mean)[filled] ** 2 - mean[filled]).sum() / (mean[filled] ** 2).sum()
        variance = max(excess, 0.02)
        chance = (1 + variance * mean) ** (-1 / variance)  # of no galaxy, for negative binomial counts
        unlikely = chance < 0.02
        empty = unlikely & (found <= 0.03 * mean)
        share = float(expected[empty].sum())
        if share > _LEAST_EMPTY and pdtrc(empty.sum() - 1, 3 * chance[unlikely].sum()) < 1e-6:
            return share, place_of(pixel_directions(math.isqrt(len(found) // 12))[empty], expected[empty])
    return None


def _variance(scatter: float, shot_noise: float, least_cosmic: float) -> float:
    by_chance = shot_noise * (1 + math.sqrt(2 / PATCHES))
    return max(scatter, shot_noise) + max((_CORRELATED - 1) * (scatter - by_chance), least_cosmic)


def density_step(counts: Counts) -> tuple[float, str, str] | None:
    """The ratio of the densities on the two sides of the circle that best parts them, and where those are."""
    levels = [level for level in counts.coarsened() if np.count_nonzero(level[1]) > 500]
    found, expected, area = levels[-1] if levels else next(counts.coarsened())
    covered = expected > 0
    vectors = pixel_directions(math.isqrt(len(found) // 12))[covered]
    found, expected, area = found[covered], expected[covered], area[covered] + 1e-9
    patches, best, result = patches_of(expected), 0.0, None
    for axis in (*pixel_directions(2)[:24], np.array([0, 0, 1]), axes_of("galactic")[2]):
        order = np.argsort(vectors @ axis)
        rank = np.empty(len(order))
        rank[order] = np.cumsum(expected[order])
        for side in (rank > cut for cut in np.arange(0.05, 0.96, 0.025)):
            held, wanted = (
                np.bincount(patches + PATCHES * side, each, 2 * PATCHES).reshape(2, -1)
                for each in (found, expected)
            )
            number, share = held.sum(1), wanted.sum(1)
            if number.min() < 10:
                continue
            # Both are variances of the logarithm of the ratio.
            fitted = wanted * (number / share)[:, None]
            noise = fitted + fitted * (number / share / counts.randoms)[:, None]
            shot_noise = (1 / number + 1 / (counts.randoms * share)).sum()
            scatter = shot_noise * ((held - fitted) ** 2).sum() / noise.sum() * PATCHES / (PATCHES - 2)
            variance = _variance(scatter, shot_noise, _POWER / counts.volume / share.prod())
            step = math.log(number[1] * share[0] / (number[0] * share[1]))
            pull, by_area = abs(step) / math.sqrt(variance), number / np.bincount(side, area)
            foretold = abs(math.log(by_area[1] / by_area[0])) < abs(step) / 2
            if abs(step) > math.log(_LEAST_STEP) and pull > max(
                best, _FORETOLD if foretold else _SIGNIFICANT
            ):
                dense = side == (step > 0)
                places = (place_of(vectors[part], expected[part]) for part in (dense, ~dense))
                best, result = pull, (math.exp(abs(step)), next(places), next(places))
    return result


def radial_misfit(counts: Counts, shares: np.ndarray, least: float = _LEAST_TREND) -> tuple[int, int] | None:
    """The run of shells whose galaxies differ most from its `shares`, if by over the factor `least`."""
    cells, total = counts.cells, counts.cells.sum()
    best, result = _SIGNIFICANT, None
    for first, last in ((i, j) for i in range(SHELLS) for j in range(i + 1, SHELLS)):
        inside = (np.arange(SHELLS) >= first) & (np.arange(SHELLS) < last)
        own, wanted = cells[:, inside].sum(1), shares[inside].sum()
        found = own.sum() / total
        scatter = ((own - found * cells.sum(1)) ** 2).sum() / total**2 * PATCHES / (PATCHES - 1)
        shot_noise = wanted * (1 - wanted) * (1 / total + 1 / counts.randoms)
        cosmic = _POWER * ((inside - wanted) ** 2 * shares**2 / counts.volumes).sum()
        pull = abs(found - wanted) / math.sqrt(_variance(scatter, shot_noise, cosmic))
        odds = found * (1 - wanted), wanted * (1 - found)
        if pull > best and max(odds) > least * min(odds):
            best, result = pull, (first, last)
    return result
