"""Whether a mesh can hold the bins, and whether the mocks' lattices suit it."""

import math
from collections.abc import Iterator, Sequence

from unevolve.config.sections import Config


def nyquist_of(size: Sequence[float], mesh: Sequence[int]) -> float:
    """That of the coarsest axis, in h/Mpc."""
    return min(math.pi * cells / side for side, cells in zip(size, mesh, strict=True))


def beyond_nyquist(size: Sequence[float], mesh: Sequence[int], k_max: float) -> Iterator[str]:
    if k_max > (nyquist := nyquist_of(size, mesh)) * (1 + 1e-6):
        yield (
            f"bins.k_max = {k_max:g} is past the mesh's Nyquist frequency, {nyquist:.3g} h/Mpc. Bins above "
            "that hold only the mesh's corners, and much aliased power: lower bins.k_max, or raise box.mesh."
        )


def resolution_doubts(config: Config) -> Iterator[str]:
    """What is allowed but unwise."""
    yield from beyond_nyquist(config.box.size, config.box.mesh, config.bins.k_max)
    lattices = zip(config.particles, config.force_mesh, config.box.mesh, strict=True)
    if config.truth.solver != "model" and any(0 < _beat(*pair) <= cells / 2 for *pair, cells in lattices):
        yield (
            f"The mocks' {list(config.particles)} particles beat against their force mesh of "
            f"{list(config.force_mesh)}, which puts false modes into them: make truth.force_mesh a multiple "
            "of truth.particles."
        )


def _beat(one: int, other: int) -> int:
    """The waves that two lattices make along a side."""
    return abs(round(math.remainder(max(one, other), min(one, other))))
