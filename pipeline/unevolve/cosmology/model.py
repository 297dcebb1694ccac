"""A cosmology: its expansion, growth, distances and linear power."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy.integrate import OdeSolution
from scipy.interpolate import CubicSpline

from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.camb import camb_sound_horizon, camb_theory
from unevolve.cosmology.constants import Constants
from unevolve.cosmology.growth import EARLIEST, LATEST, growth_history
from unevolve.cosmology.nowiggle import without_wiggles
from unevolve.cosmology.power import PowerSpectrum

#: A scale factor, or an array of them.
A = TypeVar("A", float, np.ndarray)
#: In km/s; and c / H₀ in Mpc/h.
LIGHT_SPEED = 299792.458
HUBBLE_LENGTH = LIGHT_SPEED / 100
_REDSHIFTS = np.expm1(np.linspace(0, np.log(31), 600))


@dataclass(frozen=True)
class Cosmology(Constants):
    """A flat universe, with lengths in Mpc/h, and dark energy of w = w₀ + wₐ (1 − a).

    Ω_m includes three neutrinos of equal mass. In the expansion they are matter. In the growth they are
    smooth, as on scales that they stream across. The power is the cold matter's, which galaxies trace.

    Finite differences may take `omega_m` a little above 1, and `m_nu` below 0. The logarithms of the power
    and of the sound horizon are continued there as odd functions of the mass.
    """

    @classmethod
    def of(cls, section: CosmologySection) -> Cosmology:
        return cls(**{field.name: getattr(section, field.name) for field in fields(cls)})

    def expansion(self, a: A) -> A:
        """E = H / H₀."""
        if self.has_lambda:
            return (self.omega_m / a**3 + 1 - self.omega_m) ** 0.5
        dark = a ** (-3 * (1 + self.w0 + self.wa)) * math.e ** (-3 * self.wa * (1 - a))
        return (self.omega_m / a**3 + (1 - self.omega_m) * dark) ** 0.5

    def deceleration(self, a: A) -> A:
        """q = −1 − d ln H / d ln a."""
        return 0.5 + 1.5 * (self.w0 + self.wa * (1 - a)) * (1 - self.matter_fraction(a))

    def matter_fraction(self, a: A) -> A:
        return self.omega_m / (a**3 * self.expansion(a) ** 2)

    def speed_per_length(self, a: A) -> A:
        """a H: the peculiar velocity, in km/s, that moves a redshift by 1 Mpc/h."""
        return 100 * a * self.expansion(a)

    def growth(self, a: A) -> A:
        """The linear growth factor D, 1 at a = 1."""
        return a * self._state(a, 0) / self._state(1.0, 0)

    def growth_rate(self, a: A) -> A:
        """f = d ln D / d ln a."""
        return self._state(a, 1) / self._state(a, 0)

    def growth2(self, a: A) -> A:
        """The second-order growth factor: positive, and (3/7) D² at early times."""
        return a**2 * self._state(a, 2) / self._state(1.0, 0) ** 2

    def growth_rate2(self, a: A) -> A:
        """d ln D₂ / d ln a."""
        return self._state(a, 3) / self._state(a, 2)

    def comoving_distance(self, redshift: Any) -> np.ndarray:
        """χ = ∫ c dz / H."""
        return _distances(self)[0](np.clip(redshift, 0, _REDSHIFTS[-1]))

    def redshift_at(self, distance: Any) -> np.ndarray:
        spline = _distances(self)[1]
        return spline(np.clip(distance, 0, spline.x[-1]))

    def hubble_distance(self, redshift: float) -> float:
        """c / H."""
        return HUBBLE_LENGTH / self.expansion(1 / (1 + redshift))

    @property
    def sound_horizon(self) -> float:
        """r_d, at the drag epoch, from CAMB as the power is."""
        if self.m_nu < 0:
            return replace(self, m_nu=0.0).sound_horizon ** 2 / replace(self, m_nu=-self.m_nu).sound_horizon
        return camb_sound_horizon(replace(self, sigma8=1.0, n_s=1.0))

    def power(self, redshift: float) -> PowerSpectrum:
        """The linear P(k) of the cold matter, from CAMB."""
        if self.m_nu < 0:
            massless, massive = (replace(self, m_nu=mass).power(redshift) for mass in (0.0, -self.m_nu))
            return massless.scaled(massless.power / massive.power)
        return camb_theory(replace(self, sigma8=1.0), redshift).power.scaled(self.sigma8**2)

    def f_sigma8(self, redshift: float, growth_rate: float | None = None) -> float:
        """fσ8(z), as CAMB defines it. Without neutrinos that is f σ8 D.

        Args:
            redshift: z.
            growth_rate: A measured f, to take the place of this cosmology's own.
        """
        a = 1 / (1 + redshift)
        if growth_rate is not None:
            return self.f_sigma8(redshift) * growth_rate / self.growth_rate(a)
        if self.m_nu < 0:
            massless, massive = (replace(self, m_nu=mass).f_sigma8(redshift) for mass in (0.0, -self.m_nu))
            return massless**2 / massive
        if self.m_nu:
            return self.sigma8 * camb_theory(replace(self, sigma8=1.0), redshift).f_sigma8
        return self.growth_rate(a) * self.sigma8 * self.growth(a)

    def neutrino_suppression(self, k: np.ndarray, redshift: float) -> np.ndarray | float:
        """The cold matter's transfer function, over that with massless neutrinos. It is 1 as k → 0."""
        if not self.m_nu:
            return 1.0
        massive = replace(self, sigma8=1.0).power(redshift)
        ratio = massive.power / replace(self, sigma8=1.0, m_nu=0.0).power(redshift).power
        return np.sqrt(np.interp(k, massive.k, ratio / ratio[0]))

    def rough_power(self, redshift: float = 0.0) -> PowerSpectrum:
        """The same without BAO: good to a few percent, and far quicker."""
        k = np.geomspace(1e-5, 1e3, 1000)
        shape = PowerSpectrum(k, k**self.n_s * self.transfer(k) ** 2)
        return shape.scaled((self.sigma8 / shape.sigma8() * self.growth(1 / (1 + redshift))) ** 2)

    def no_wiggle(self, power: PowerSpectrum) -> PowerSpectrum:
        """The broadband of a spectrum whose shape is roughly this cosmology's."""
        return without_wiggles(power, self.omega_m, self.omega_b, self.h)

    def _state(self, a: Any, index: int) -> Any:
        if not np.all((np.asarray(a) > 0) & (np.asarray(a) <= LATEST)):
            raise ValueError(f"growth is known for scale factors above 0 and up to {LATEST}, not for {a}")
        values = _growth(self)(np.log(np.maximum(np.ravel(a), EARLIEST)))[index]
        return values.reshape(np.shape(a)) if np.ndim(a) else float(values[0])


@lru_cache(maxsize=64)
def _growth(cosmology: Cosmology) -> OdeSolution:
    cold = 1 - cosmology.omega_nu / cosmology.omega_m
    return growth_history(lambda a: cold * cosmology.matter_fraction(a), cosmology.deceleration)


@lru_cache(maxsize=16)
def _distances(cosmology: Cosmology) -> tuple[CubicSpline, CubicSpline]:
    slope = CubicSpline(_REDSHIFTS, HUBBLE_LENGTH / cosmology.expansion(1 / (1 + _REDSHIFTS)))
    distances = slope.antiderivative()(_REDSHIFTS)
    return CubicSpline(_REDSHIFTS, distances), CubicSpline(distances, _REDSHIFTS)
