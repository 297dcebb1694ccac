"""A cosmology: its expansion, growth, distances and linear power."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy.integrate import OdeSolution
from scipy.interpolate import CubicSpline

from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.camb import camb_power
from unevolve.cosmology.growth import EARLIEST, LATEST, growth_history
from unevolve.cosmology.nowiggle import eisenstein_hu, without_wiggles
from unevolve.cosmology.power import PowerSpectrum

#: A scale factor, or an array of them.
A = TypeVar("A", float, np.ndarray)
#: In km/s; and c / H₀ in Mpc/h.
LIGHT_SPEED = 299792.458
HUBBLE_LENGTH = LIGHT_SPEED / 100
_REDSHIFTS = np.expm1(np.linspace(0, np.log(31), 600))


@dataclass(frozen=True)
class Cosmology:
    """Flat ΛCDM, with lengths in Mpc/h. `omega_m` may exceed 1 a little, as finite differences need."""

    omega_m: float = CosmologySection.omega_m
    omega_b: float = CosmologySection.omega_b
    h: float = CosmologySection.h
    n_s: float = CosmologySection.n_s
    #: At z = 0.
    sigma8: float = CosmologySection.sigma8

    @classmethod
    def of(cls, section: CosmologySection) -> Cosmology:
        return cls(**{field.name: getattr(section, field.name) for field in fields(cls)})

    def expansion(self, a: A) -> A:
        """E = H / H₀."""
        return (self.omega_m / a**3 + 1 - self.omega_m) ** 0.5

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
        """r_d, at the drag epoch, by the fit of Brieden, Gil-Marín & Verde (2023)."""
        matter, baryons = self.omega_m * self.h**2, self.omega_b * self.h**2
        return 147.05 * self.h * (matter / 0.1432) ** -0.23 * (baryons / 0.02236) ** -0.13

    def transfer(self, k: np.ndarray) -> np.ndarray:
        """T(k) without BAO."""
        return eisenstein_hu(k, self.omega_m, self.omega_b, self.h)

    def power(self, redshift: float) -> PowerSpectrum:
        """The linear P(k), from CAMB."""
        return camb_power(self.omega_m, self.omega_b, self.h, self.n_s, redshift).scaled(self.sigma8**2)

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
    return growth_history(cosmology.matter_fraction)


@lru_cache(maxsize=16)
def _distances(cosmology: Cosmology) -> tuple[CubicSpline, CubicSpline]:
    slope = CubicSpline(_REDSHIFTS, HUBBLE_LENGTH / cosmology.expansion(1 / (1 + _REDSHIFTS)))
    distances = slope.antiderivative()(_REDSHIFTS)
    return CubicSpline(_REDSHIFTS, distances), CubicSpline(distances, _REDSHIFTS)
