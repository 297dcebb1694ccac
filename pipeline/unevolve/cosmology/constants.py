"""The numbers that define a cosmology, and what follows from them in closed form."""

from dataclasses import dataclass

import numpy as np

from unevolve.config.spectra import NEUTRINO_MASS, CosmologySection
from unevolve.cosmology.nowiggle import eisenstein_hu


@dataclass(frozen=True)
class Constants:
    omega_m: float = CosmologySection.omega_m
    omega_b: float = CosmologySection.omega_b
    h: float = CosmologySection.h
    n_s: float = CosmologySection.n_s
    #: Of all matter, at z = 0.
    sigma8: float = CosmologySection.sigma8
    w0: float = CosmologySection.w0
    wa: float = CosmologySection.wa
    #: The sum of the masses, in eV.
    m_nu: float = CosmologySection.m_nu

    @property
    def has_lambda(self) -> bool:
        """Whether the dark energy is a cosmological constant."""
        return self.w0 == -1 and self.wa == 0

    @property
    def omega_nu(self) -> float:
        return self.m_nu / (NEUTRINO_MASS * self.h**2)

    def transfer(self, k: np.ndarray) -> np.ndarray:
        """T(k) without BAO."""
        return eisenstein_hu(k, self.omega_m, self.omega_b, self.h)
