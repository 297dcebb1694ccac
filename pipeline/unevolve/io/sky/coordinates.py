"""From angles and redshifts to positions. x points to RA 0, y to RA 90° and z to the north pole."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from unevolve.cosmology.model import Cosmology

#: The completeness in each of the directions [n, 3], which need not be unit vectors.
Mask = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Observer:
    """How a survey's points are placed in the box, and which of them are kept."""

    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    fiducial: Cosmology = field(default_factory=Cosmology)
    redshift_range: tuple[float, float] | None = None
    mask: Mask | None = None

    def keeps(self, positions: np.ndarray) -> np.ndarray:
        """`positions` are as seen from the observer."""
        near, far = self.fiducial.comoving_distance(self.redshift_range or (0, np.inf))
        distance = np.linalg.norm(positions, axis=1)
        kept = (distance > near) & (distance <= far * (1 + 1e-7))
        if self.mask:
            kept[kept] = self.mask(positions[kept]) > 0
        return kept


def directions(longitude: np.ndarray, latitude: np.ndarray, frame: str = "equatorial") -> np.ndarray:
    """Equatorial unit vectors [n, 3], from angles in degrees."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    vectors = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
    return vectors @ galactic_axes() if frame == "galactic" else vectors


def angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec, in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def place_of(vectors: np.ndarray, weights: np.ndarray) -> str:
    """The middle of some directions."""
    ra, dec = angles(weights @ vectors)
    return f"RA {ra:.0f}°, Dec {dec:z.0f}°"


@cache
def galactic_axes() -> np.ndarray:
    """Each row is an axis of the Galactic frame."""
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame="galactic")
    return axes.icrs.cartesian.xyz.value.T


def could_be_angles(low: np.ndarray, high: np.ndarray) -> bool:
    return bool(low[0] >= -180 and high[0] <= 360 and low[1] >= -90 and high[1] <= 90)


def looks_like_sky(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether three columns with these limits can be two angles and z or cz, and hardly a box."""
    longitude, _, depth = high - low
    redshifts = (high[2] < 8 and longitude > 15 * depth) or (high[2] > 2000 and depth > 10 * longitude)
    return bool(could_be_angles(low, high) and low[2] > -0.05 * high[2] and redshifts)
