"""mangle's polygons (Swanson et al. 2008), as text or FITS, sampled at the centres of HEALPix pixels.

A polygon is the sky within all of its caps. A cap (x, y, z, cm) holds the directions r with
1 − r·(x, y, z) < cm; or, if cm is negative, those with 1 − r·(x, y, z) > −cm.
"""

import io
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from unevolve.config.text import open_text, read_text
from unevolve.errors import InputError
from unevolve.io.arrays import Container, reading
from unevolve.io.sky.healpix import Pixels

#: Polygons are sampled at this nside, which is 3.4 arcminutes, within one pixel of the other at a time.
_FINE, _COARSE = 1024, 4
#: Over nside, this bounds the angle between a pixel's centre and its corners.
_PIXEL_RADIUS = 1.1
_POLYGON = re.compile(r"^\s*polygon\s+-?\d+\s*\(\s*(\d+)\s+caps?(?:\s*,\s*(\S+)\s+weight)?.*$", re.MULTILINE)


def is_polygon_text(start: bytes) -> bool:
    text = open_text(io.BytesIO(start)).read()
    return bool(_POLYGON.search(text) or re.match(r"\W*\d+\s+polygons", text))


@dataclass(frozen=True)
class _Polygons:
    weights: np.ndarray
    #: Where each polygon's caps start, and where the last one's end.
    edges: np.ndarray
    #: Each cap's centre, and its radius in radians.
    axes: np.ndarray
    radii: np.ndarray

    def touch(self, polygons: np.ndarray, vectors: np.ndarray, margin: float) -> np.ndarray:
        """For each pair of a polygon and a direction, whether no cap ends over `margin` short of it."""
        near, left = np.ones(len(polygons), bool), np.arange(len(polygons))
        caps, ends = self.edges[polygons], self.edges[polygons + 1]
        while len(left := left[caps[left] < ends[left]]):
            own = caps[left]
            limit = np.cos(np.minimum(self.radii[own] + margin, np.pi))
            near[left] = np.einsum("ij,ij->i", self.axes[own], vectors[left]) >= limit
            caps[left] += 1
            left = left[near[left]]
        return near

    def within(self, region: int) -> tuple[np.ndarray, np.ndarray]:
        """The fine pixels of a coarse one, found by quartering those that a polygon may touch."""
        from astropy_healpix import healpix_to_xyz

        polygons, nside = np.arange(len(self.weights)), _COARSE
        pixels = np.full(len(polygons), region)
        while len(pixels):
            distinct, which = np.unique(pixels, return_inverse=True)
            centres = np.transpose(healpix_to_xyz(distinct, nside, order="nested"))[which]
            kept = self.touch(polygons, centres, 0 if nside == _FINE else _PIXEL_RADIUS / nside)
            polygons, pixels = polygons[kept], pixels[kept]
            if nside == _FINE:
                break
            polygons, pixels, nside = (
                polygons.repeat(4),
                (4 * pixels[:, None] + np.arange(4)).ravel(),
                2 * nside,
            )
        # Where polygons overlap the later one counts, as in mangle.
        pixels, last = np.unique(pixels[::-1], return_index=True)
        return pixels, self.weights[polygons[::-1][last]]


def _pixels(weights: np.ndarray, counts: np.ndarray, caps: np.ndarray) -> Pixels:
    radii, inverted = np.arccos(np.clip(1 - np.abs(caps[:, 3]), -1, 1)), caps[:, 3] < 0
    axes, radii = (
        np.where(inverted[:, None], -caps[:, :3], caps[:, :3]),
        np.where(inverted, np.pi - radii, radii),
    )
    polygons = _Polygons(weights, np.append(0, np.cumsum(counts)), axes, radii)
    return Pixels(_FINE, "nested", False, [partial(polygons.within, i) for i in range(12 * _COARSE**2)])


def open_polygon_text(path: Path) -> Pixels:
    heading, *fields = _POLYGON.split(read_text(path))
    with reading(path, "mangle's polygons"):
        counts, weights = np.array(fields[::3], int), np.array([w or 1 for w in fields[1::3]], float)
        caps = np.array(" ".join(fields[2::3]).split(), float)
    promised = re.search(r"(\d+)\s+polygons", heading)
    if not len(counts) or caps.size != 4 * counts.sum() or (promised and int(promised[1]) != len(counts)):
        raise InputError(
            f"{path} does not hold the polygons and caps that it promises: copy it again, or convert it to "
            "the polygon format with mangle's poly2poly"
        )
    return _pixels(weights, counts, caps.reshape(-1, 4))


def open_polygon_table(container: Container) -> Pixels | None:
    """None if the file has no polygons."""
    arrays = {name.rpartition("/")[2].upper(): array for name, array in container.arrays.items()}
    if not {"XCAPS", "CMCAPS", "NCAPS"} <= arrays.keys():
        return None
    rows = arrays["NCAPS"].shape[0]

    def column(name: str, otherwise: int = 0) -> np.ndarray:
        return arrays[name].read((slice(0, rows),)) if name in arrays else np.full(rows, otherwise)

    with reading(container.path, "mangle's polygons"):
        caps = np.dstack([column("XCAPS").reshape(rows, -1, 3), column("CMCAPS").reshape(rows, -1)])
        places, in_use = np.arange(caps.shape[1]), column("USE_CAPS", -1).astype(int)[:, None]
        used = (places < column("NCAPS")[:, None]) & ((in_use >> places.clip(max=63)) & 1 == 1)
    return _pixels(column("WEIGHT", 1).astype(float), used.sum(axis=1), caps[used].astype(float))
