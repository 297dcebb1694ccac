"""The steps from a Gaussian, isotropic linear field to the one that gravity starts from.

Local non-Gaussianity is Φ = φ + f_NL (φ² − ⟨φ²⟩), with Φ the potential of the matter era.

With the dilations α∥ = α exp(2ε) and α⊥ = α exp(−ε), a mode is truly at ln k − ln α − 2ε P₂(μ). The
bandpowers are free to take up α. The parameter `anisotropy`, ε, moves the wiggles alone, since redshift space
distorts the rest too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import HUBBLE_LENGTH, Cosmology
from unevolve.forward.geometry import Geometry
from unevolve.forward.parameters import Parameters
from unevolve.mesh.algebra import combine, product
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh

#: d ln O / d ln k, with O the linear power over its no-wiggle version.
WiggleSlope = Callable[[np.ndarray], np.ndarray]
Step = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


def density_per_potential(k: np.ndarray, section: CosmologySection) -> np.ndarray:
    """M(k) = 2 k² T(k) D / (3 Ω_m H₀²), in s = M Φ: Poisson's equation, with D = a in the matter era.

    T is that of Eisenstein & Hu without wiggles, times the suppression by neutrinos. D is that of the largest
    scales, on which neutrinos cluster with the rest.
    """
    cosmology, early = Cosmology.of(section), 1e-3
    massless = replace(cosmology, m_nu=0.0)
    growth = early * massless.growth(1 / (1 + section.redshift)) / massless.growth(early)
    transfer = cosmology.transfer(k) * cosmology.neutrino_suppression(k, section.redshift)
    return 2 * (k * HUBBLE_LENGTH) ** 2 * transfer * growth / (3 * cosmology.omega_m)


class Primordial:
    def __init__(self, mesh: Mesh, cosmology: CosmologySection, slope: WiggleSlope | None = None) -> None:
        self._mesh, self._cosmology, self._slope = mesh, cosmology, slope
        self._last: tuple[CosmologySection, np.ndarray, np.ndarray] | None = None

    def __call__(self, linear: np.ndarray, values: Parameters) -> Step:
        linear, undilate = self.dilated(linear, values["anisotropy"], values.geometry)
        seed, back = self.non_gaussian(linear, values["f_nl"], values)
        return seed, lambda bar: undilate(back(bar))

    def dilated(self, linear: np.ndarray, anisotropy: float, geometry: Geometry) -> Step:
        if not anisotropy:
            return linear, lambda bar: bar
        assert self._slope is not None
        mesh, factor = self._mesh, radial(self._mesh, self._slope)

        def pullback(bar: np.ndarray) -> np.ndarray:
            return combine([(1.0, bar), (-anisotropy, product(geometry.quadrupole(mesh, bar, True), factor))])

        change = geometry.quadrupole(mesh, product(linear, factor))
        return combine([(1.0, linear), (-anisotropy, change)]), pullback

    def non_gaussian(self, linear: np.ndarray, f_nl: float, values: Parameters | None = None) -> Step:
        if f_nl == 0:
            return linear, lambda bar: bar
        mesh, (to_density, to_potential) = self._mesh, self._factors(values)
        potential = mesh.c2r(product(linear, to_potential))
        quadratic = product(mesh.r2c(product(potential, potential)), to_density)

        def pullback(bar: np.ndarray) -> np.ndarray:
            square_bar = mesh.c2r(product(bar, to_density))
            return combine(
                [(1.0, bar), (2 * f_nl, product(mesh.r2c(product(square_bar, potential)), to_potential))]
            )

        return combine([(1.0, linear), (f_nl, quadratic)]), pullback

    def potential_gain(self, values: Parameters) -> np.ndarray:
        """f_NL / M for each mode, which turns the Gaussian field into f_NL φ."""
        return values["f_nl"] * self._factors(values)[1]

    def _factors(self, values: Parameters | None = None) -> tuple[np.ndarray, np.ndarray]:
        """M and 1 / M for each mode. They follow the same parameters as the spectrum does."""
        section = values.frame.spectrum_at(values.given) if values else self._cosmology
        if not self._last or self._last[0] != section:
            factor = radial(self._mesh, lambda k: density_per_potential(k, section))
            self._last = section, factor, np.divide(1, factor, out=np.zeros_like(factor), where=factor > 0)
        return self._last[1:]
