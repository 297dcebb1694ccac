"""From angles and redshifts to positions. x points to RA 0, y to RA 90° and z to the north pole."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from unevolve.cosmology.model import LIGHT_SPEED, Cosmology

#: The completeness in each of the directions [n, 3], which need not be unit vectors.
Mask = Callable[[np.ndarray], np.ndarray]
#: Through the CMB, as km/s toward Galactic l and b (Planck 2018 I, table 3; the Local Sheet's is from
#: Tully et al. 2008).
_MOTIONS = {
    "heliocentric": (369.82, 264.021, 48.253),
    "local_group": (620.0, 271.9, 29.6),
    "local_sheet": (631.0, 270.0, 27.0),
}
AXES = ("equatorial", "galactic", "supergalactic")


@dataclass(frozen=True)
class Observer:
    """How a survey's redshifts become distances, and which of its points are kept."""

    fiducial: Cosmology = field(default_factory=Cosmology)
    redshift_range: tuple[float, float] | None = None
    mask: Mask | None = None

    def keeps(self, positions: np.ndarray) -> np.ndarray:
        """`positions` are as seen from the observer."""
        near, far = self.fiducial.comoving_distance(self.redshift_range or (0, np.inf))
        distance = lengths(positions)
        kept = (distance > near) & (distance <= far * (1 + 1e-7))
        if self.mask:
            kept[kept] = self.mask(positions[kept]) > 0
        return kept


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Those of [n, 3] vectors, in a third of the time that numpy's norm takes."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def directions(longitude: np.ndarray, latitude: np.ndarray, frame: str = "equatorial") -> np.ndarray:
    """Equatorial unit vectors [n, 3], from angles in degrees."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    across = np.cos(lat)
    vectors = np.stack([across * np.cos(lon), across * np.sin(lon), np.sin(lat)], axis=-1)
    return vectors @ axes_of(frame) if frame in ("galactic", "supergalactic") else vectors


def angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RA and Dec, in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def place_of(vectors: np.ndarray, weights: np.ndarray) -> str:
    """The middle of some directions."""
    ra, dec = angles(weights @ vectors)
    return f"RA {ra:.0f}°, Dec {dec:z.0f}°"


@cache
def axes_of(frame: str) -> np.ndarray:
    """Each row is one of a frame's axes, as an equatorial unit vector."""
    if frame not in ("galactic", "supergalactic"):
        return np.eye(3)
    from astropy.coordinates import SkyCoord

    return SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frame).icrs.cartesian.xyz.value.T


def motion_of(frame: str | None) -> np.ndarray:
    """The velocity of a frame's observer through the CMB, in km/s on equatorial axes."""
    speed, longitude, latitude = _MOTIONS.get(frame or "cmb", (0.0, 0.0, 0.0))
    return speed * directions(np.array(longitude), np.array(latitude), "galactic") if speed else np.zeros(3)


def to_cmb(redshift: np.ndarray, sight: np.ndarray, frame: str | None) -> np.ndarray:
    """Redshifts as an observer at rest in the CMB would measure them, along the unit vectors `sight`."""
    if frame not in _MOTIONS:
        return redshift
    beta = motion_of(frame) / LIGHT_SPEED
    return (1 + redshift) * np.sqrt(1 - beta @ beta) / (1 - sight @ beta) - 1


def could_be_angles(low: np.ndarray, high: np.ndarray) -> bool:
    return bool(low[0] >= -180 and high[0] <= 360 and low[1] >= -90 and high[1] <= 90)


def looks_like_sky(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether three columns with these limits can be two angles and z or cz, and hardly a box."""
    longitude, _, depth = high - low
    redshifts = (high[2] < 8 and longitude > 15 * depth) or (high[2] > 2000 and depth > 10 * longitude)
    return bool(could_be_angles(low, high) and low[2] > -0.05 * high[2] and redshifts)
