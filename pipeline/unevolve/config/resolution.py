"""Whether a mesh can hold the bins."""

import math
from collections.abc import Iterator, Sequence


def nyquist_of(size: Sequence[float], mesh: Sequence[int]) -> float:
    """That of the coarsest axis, in h/Mpc."""
    return min(math.pi * cells / side for side, cells in zip(size, mesh, strict=True))


def beyond_nyquist(size: Sequence[float], mesh: Sequence[int], k_max: float) -> Iterator[str]:
    if k_max > (nyquist := nyquist_of(size, mesh)) * (1 + 1e-6):
        yield (
            f"bins.k_max = {k_max:g} is past the mesh's Nyquist frequency, {nyquist:.3g} h/Mpc. Bins above "
            "that hold only the mesh's corners, and much aliased power: lower bins.k_max, or raise box.mesh."
        )
