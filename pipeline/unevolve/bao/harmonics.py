"""Real spherical harmonics, which split a Legendre polynomial of k̂ · x̂ into products (Hand et al. 2017).

    L_ℓ(k̂ · x̂) = Σ_m Y_ℓm(k̂) Y_ℓm(x̂)

They have Schmidt's normalisation, so that the sum has no factor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from unevolve.mesh import memory, threads
from unevolve.mesh.compiled import kernel


@dataclass(frozen=True)
class Harmonic:
    """Y_ℓm = √((2 − δ_m0) (ℓ − m)! / (ℓ + m)!) L_ℓ⁽ᵐ⁾(z / r) Re[(x + iy)ᵐ] / rᵐ, with Im for negative m."""

    ell: int
    m: int

    def at(self, direction: Sequence[float]) -> float:
        """Its value for a unit vector."""
        x, y, z = direction
        return float(self._azimuthal(np.array(x + 1j * y)) * np.polyval(_polar(self), z))

    def times(
        self, axes: Sequence[np.ndarray], field: np.ndarray, factor: float = 1.0, to: np.ndarray | None = None
    ) -> np.ndarray:
        """`factor` Y_ℓm(r̂) `field`, on a grid of vectors r. It is added to the array `to`, if there is one.

        Args:
            axes: The x, y and z of the grid, each along its own axis.
            field: Real values, or modes.
        """
        out, real = memory.empty_like(field) if to is None else to, field.real.dtype
        x, y, z = axes
        plane = x[:, None] + 1j * y
        rows = np.stack([np.abs(plane) ** 2, factor * self._azimuthal(plane)], axis=-1).astype(real)
        fixed = z.repeat(field.itemsize // real.itemsize).astype(real), _polar(self).astype(real), abs(self.m)

        def multiply(i: slice) -> None:
            _multiply(rows[i], *fixed, field[i].view(real), out[i].view(real), to is not None)

        threads.shares(multiply, len(out), out.size)
        return out

    def _azimuthal(self, plane: np.ndarray) -> np.ndarray:
        power = plane ** abs(self.m)
        return power.imag if self.m < 0 else power.real


@cache
def _polar(harmonic: Harmonic) -> np.ndarray:
    """The coefficients of the normalised L_ℓ⁽ᵐ⁾, from the highest power."""
    ell, m = harmonic.ell, abs(harmonic.m)
    norm = math.sqrt((2 if m else 1) * math.factorial(ell - m) / math.factorial(ell + m))
    return norm * legendre.leg2poly(legendre.legder([0] * ell + [1], m))[::-1]


@kernel
def _multiply(
    rows: np.ndarray, z: np.ndarray, polar: np.ndarray, m: int, field: np.ndarray, out: np.ndarray, add: bool
) -> None:
    inverse, value = np.empty_like(z), np.empty_like(z)
    one, zero = z.dtype.type(1), z.dtype.type(0)
    for i, j in np.ndindex(rows.shape[:2]):
        across2, azimuthal = rows[i, j]
        for k in range(len(z)):
            square = across2 + z[k] * z[k]
            inverse[k] = one / np.sqrt(square) if square > zero else zero
        value[:] = zero
        for coefficient in polar:
            for k in range(len(z)):
                value[k] = value[k] * z[k] * inverse[k] + azimuthal * coefficient
        for _ in range(m):
            for k in range(len(z)):
                value[k] *= inverse[k]
        source, target = field[i, j], out[i, j]
        if add:
            for k in range(len(z)):
                target[k] += value[k] * source[k]
        else:
            for k in range(len(z)):
                target[k] = value[k] * source[k]
