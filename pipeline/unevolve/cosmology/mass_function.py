"""The mass and bias of the halos of a given abundance, by the fit of Sheth & Tormen (1999)."""

import math

import numpy as np

from unevolve.cosmology.power import PowerSpectrum

#: Today's, in (M☉/h) / (Mpc/h)³.
CRITICAL_DENSITY = 2.77536627e11
_COLLAPSE, _SCALE, _SLOPE, _NORM = 1.686, 0.707, 0.3, 0.3222


def heaviest_halos(power: PowerSpectrum, omega_m: float, density: float) -> tuple[float, float]:
    """The least mass, in M☉/h, and the mean bias of the heaviest halos that have `density` in (h/Mpc)³."""
    matter, mass, k = CRITICAL_DENSITY * omega_m, np.geomspace(1e16, 1e8, 400), np.geomspace(1e-3, 3e3, 2000)
    x = np.outer(np.cbrt(3 * mass / (4 * math.pi * matter)), k)
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    variance = np.trapezoid(k**3 * power(k) * window**2, np.log(k)) / (2 * math.pi**2)
    height = _SCALE * _COLLAPSE**2 / variance
    share = _NORM * (1 + height**-_SLOPE) * np.sqrt(height / (2 * math.pi)) * np.exp(-height / 2)
    number = matter / mass * share * -np.gradient(np.log(height))
    bias = 1 + (height - 1 + 2 * _SLOPE / (1 + height**_SLOPE)) / _COLLAPSE
    above = np.cumsum(number) - number / 2
    total_bias = np.interp(density, above, np.cumsum(number * bias) - number * bias / 2)
    return float(np.interp(density, above, mass)), float(total_bias / min(density, above[-1]))
