"""The resolutions at which the N-body solver makes mocks."""

import math
from typing import NamedTuple

Shape = tuple[int, int, int]
#: With truth.converge, how many mocks are made again at each higher fidelity. The slowest comes first.
PAIRS = {"finest": 1, "fine": 2}
#: The most that k_max times the spacing of the particles may be, in the cheap and in the finest mocks.
_CHEAP_SPACING, _FINEST_SPACING = 1.3, 0.65
_FEWEST_FINE_STEPS, _FEWEST_HALO_STEPS = 8, 12


class Fidelity(NamedTuple):
    particles: Shape
    force_mesh: Shape
    steps: int

    def refined(self, factor: float) -> "Fidelity":
        particles, forces = (_shape([side * factor for side in sides]) for sides in self[:2])
        return Fidelity(particles, forces, round(self.steps * factor))


def cheap_particles(size: tuple[float, ...], mesh: Shape, k_max: float) -> Shape:
    return _lattice(size, mesh, _CHEAP_SPACING / k_max)


def finer_fidelities(
    cheap: Fidelity, size: tuple[float, ...], k_max: float, finest: Shape | None
) -> tuple[Fidelity, Fidelity]:
    """Two steps up from `cheap`. Each step raises the particles, the force mesh and the time steps."""
    finest = finest or _lattice(size, cheap.particles, _FINEST_SPACING / k_max, least=2)
    fine = _shape([fast_side((low + high) // 2) for low, high in zip(cheap.particles, finest, strict=True)])
    ratios = [max(2, cells / side) for side, cells in zip(*cheap[:2], strict=True)]
    steps = max(cheap.steps, _FEWEST_FINE_STEPS)

    def fidelity(particles: Shape, steps: int) -> Fidelity:
        return Fidelity(particles, _shape([n * r for n, r in zip(particles, ratios, strict=True)]), steps)

    return fidelity(fine, steps), fidelity(finest, math.ceil(1.5 * steps))


def halo_fidelity(particles: Shape, steps: int) -> Fidelity:
    return Fidelity(particles, _shape([2 * side for side in particles]), max(steps, _FEWEST_HALO_STEPS))


def fast_side(side: int) -> int:
    """The greatest length up to `side` with no prime factor above 7, which transforms quickly."""
    return next(n for n in range(side, 0, -1) if 210 ** n.bit_length() % n == 0)


def even_side(cells: float) -> int:
    """The nearest even length with no prime factor above 5. One of 7 makes a gradient 1.5 times as dear."""
    near = [n for n in range(2, int(1.2 * cells) + 4, 2) if 30 ** n.bit_length() % n == 0]
    return min(near, key=lambda side: (abs(side - cells), side))


def _lattice(size: tuple[float, ...], base: Shape, spacing: float, least: int = 1) -> Shape:
    """A whole multiple of `base`, as any other lattice beats against the mesh."""
    widest = max(length / side for length, side in zip(size, base, strict=True))
    return _shape([side * max(least, math.ceil(widest / spacing)) for side in base])


def _shape(sides: list[float]) -> Shape:
    x, y, z = map(round, sides)
    return x, y, z
