"""Distances in a flat universe of matter and Λ, in Mpc/h, and the ruler that the BAO provide."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from unevolve.config.spectra import CosmologySection

#: In km/s.
LIGHT_SPEED = 299792.458
_REDSHIFTS = np.expm1(np.linspace(0, np.log(31), 600))


def comoving_distance(omega_m: float, redshift: Any) -> np.ndarray:
    return _splines(omega_m)[0](np.clip(redshift, 0, _REDSHIFTS[-1]))


def redshift_at(omega_m: float, distance: Any) -> np.ndarray:
    spline = _splines(omega_m)[1]
    return spline(np.clip(distance, 0, spline.x[-1]))


def hubble_distance(omega_m: float, redshift: float) -> float:
    """c / H."""
    return LIGHT_SPEED / 100 / float(np.sqrt(omega_m * (1 + redshift) ** 3 + 1 - omega_m))


def sound_horizon(cosmology: CosmologySection) -> float:
    """At the drag epoch, by the fit of Brieden, Gil-Marín & Verde (2023)."""
    matter, baryons = cosmology.omega_m * cosmology.h**2, cosmology.omega_b * cosmology.h**2
    return 147.05 * cosmology.h * (matter / 0.1432) ** -0.23 * (baryons / 0.02236) ** -0.13


@lru_cache(maxsize=16)
def _splines(omega_m: float) -> tuple[CubicSpline, CubicSpline]:
    from astropy.cosmology import FlatLambdaCDM  # slow to import, and only surveys need it

    distances = FlatLambdaCDM(H0=100, Om0=omega_m).comoving_distance(_REDSHIFTS).value
    return CubicSpline(_REDSHIFTS, distances), CubicSpline(distances, _REDSHIFTS)
