"""The frames in which redshifts are given, and the axes on which vectors are."""

import numpy as np

from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.io.sky.coordinates import directions, galactic_axes

#: Through the CMB, as km/s toward Galactic l and b (Planck 2018 I, table 3).
_MOTIONS = {"heliocentric": (369.82, 264.021, 48.253), "local_group": (620.0, 271.9, 29.6)}
AXES = ("equatorial", "galactic", "supergalactic")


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


def axes_of(name: str) -> np.ndarray:
    """Each row is one of a frame's axes, as an equatorial unit vector."""
    if name != "supergalactic":
        return galactic_axes() if name == "galactic" else np.eye(3)
    from astropy.coordinates import SkyCoord

    return SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=name).icrs.cartesian.xyz.value.T
