"""The HEALPix pixel of each direction (Górski et al. 2005, section 4).

A survey's selection looks up 64 directions for each cell of its mesh, so this loop is compiled.
"""

import math

import numpy as np

from unevolve.mesh.compiled import inlined, kernel


@inlined
def _spread(bits: int) -> int:
    """With a zero after each binary digit."""
    bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
    bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | bits << 2) & 0x3333333333333333
    return (bits | bits << 1) & 0x5555555555555555


def pixel_numbers(vectors: np.ndarray, nside: int, nested: bool) -> np.ndarray:
    """Those of [n, 3] vectors of any length. One without a direction is put at the north pole."""
    vectors, pixels = np.require(vectors, float, ["C", "W"]), np.empty(len(vectors), np.int64)
    # numpy's arctangent is vectorised, and numba's is not.
    _find(vectors, np.arctan2(vectors[:, 1], vectors[:, 0]), nside, nested, pixels)
    return pixels


@kernel
def _find(vectors: np.ndarray, longitudes: np.ndarray, nside: int, nested: bool, pixels: np.ndarray) -> None:
    level = int(math.log2(nside))
    for p in range(len(pixels)):
        x, y, z = vectors[p, 0], vectors[p, 1], vectors[p, 2]
        length = math.sqrt(x * x + y * y + z * z)
        quarters = longitudes[p] * (2 / math.pi)
        if not 0 < length < math.inf:
            x, y, z, length, quarters = 0.0, 0.0, 1.0, 1.0, 0.0
        height = z / length
        quarters = min(quarters + 4, 4 - 1e-15) if quarters < 0 else quarters
        # `rising` and `falling` count the two families of pixel edges.
        if abs(height) <= 2 / 3:
            rising = int(nside * (0.5 + quarters - 0.75 * height))
            falling = int(nside * (0.5 + quarters + 0.75 * height))
            if nested:
                a, b = rising >> level, falling >> level
                face = a | 4 if a == b else a if a < b else b + 8
                column, row = falling & nside - 1, ~rising & nside - 1
            else:
                ring = nside + rising - falling
                along = (rising + falling - nside + 1 + ring % 2) // 2 % (4 * nside)
                pixels[p] = 2 * nside * (nside - 1) + 4 * nside * ring + along
        else:
            quarter = int(quarters)
            rings = nside * math.sqrt(3 * (x * x + y * y) / (length * (length + abs(z))))
            rising = min(int((quarters - quarter) * rings), nside - 1)
            falling = min(int((1 - quarters + quarter) * rings), nside - 1)
            if nested and z > 0:
                face, column, row = quarter, nside - 1 - falling, nside - 1 - rising
            elif nested:
                face, column, row = quarter + 8, rising, falling
            else:
                ring = rising + falling + 1
                first = 2 * ring * (ring - 1) if z > 0 else 12 * nside**2 - 2 * ring * (ring + 1)
                pixels[p] = first + int(quarters * ring)
        if nested:
            pixels[p] = face * nside**2 + _spread(column) + 2 * _spread(row)
