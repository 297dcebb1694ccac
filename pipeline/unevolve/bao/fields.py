"""The fields whose BAO are compared: the galaxies as they are, and after standard reconstruction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unevolve.bao.bins import multipole_edges
from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.parameters import Parameters
from unevolve.mesh.algebra import mean
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.spectra import Binning
from unevolve.shifts.displacement import LineOfSight
from unevolve.shifts.standard import smoothed_contrast, standard_displacement
from unevolve.survey.probe import Probe

#: In h/Mpc: the FKP weights are the best at this k, where the BAO tell most.
_FKP_K = 0.14
#: In Mpc/h. With less smoothing, standard reconstruction of a dense sample follows its fingers of God.
_LEAST_RADIUS = 5.0


def bins_of(mesh: Mesh) -> Binning:
    return Binning(mesh, multipole_edges(mesh.box))


@dataclass(frozen=True, eq=False)
class Sample:
    """All tracers as one, with each galaxy weighted by its bias (Percival, Verde & Peacock 2004).

    With x = Σ n̄ᵢ bᵢ² P at each place, the FKP field is F = Σ n̄ᵢ bᵢ b P δᵢ / (1 + x). It follows b times the
    matter through the window W = x / (1 + x). So does a MAP, which is a Wiener filter.
    """

    probes: Sequence[Probe]
    values: Parameters
    power: PowerSpectrum

    @property
    def mesh(self) -> Mesh:
        return self.probes[0].mesh

    @property
    def sight(self) -> LineOfSight:
        return LineOfSight.of(self.values.frame)

    @property
    def biases(self) -> np.ndarray:
        return np.array([self.values.bias(probe.tracer.name).linear for probe in self.probes])

    @property
    def bias(self) -> float:
        """b = Σ Nᵢ bᵢ² / Σ Nᵢ bᵢ."""
        counts = [probe.count_density * probe.observed_fraction for probe in self.probes]
        return float(np.average(self.biases, weights=counts * self.biases))

    def signal_to_noise(self) -> np.ndarray:
        """x, as a real field."""
        return self._sum(self.biases**2 * self.power(_FKP_K), [1.0] * len(self.probes))

    def window(self) -> np.ndarray | None:
        """W, with ⟨W²⟩ = 1; or None if it is uniform."""
        if all(probe.footprint.observed is None for probe in self.probes):
            return None
        x = self.signal_to_noise()
        return x * self._fkp(x)

    def tuned_radius(self) -> float:
        """The smoothing, in Mpc/h, at which standard reconstruction does best: half the mean spacing."""
        density = self._sum(np.ones(len(self.probes)), [1.0] * len(self.probes))
        typical = mean(self.mesh, density**2) / mean(self.mesh, density)
        return round(max(_LEAST_RADIUS, typical ** (-1 / 3) / 2), 1)

    def field(self, data: Sequence[np.ndarray], radius: float | None = None) -> np.ndarray:
        """F, after standard reconstruction if a radius is given. Collective.

        The convention is RecSym. Mocks have no points, so what is shifted is the contrast on each node.

        Args:
            data: The modes of each tracer's δ.
            radius: The smoothing of standard reconstruction, in Mpc/h.
        """
        mesh, x = self.mesh, self.signal_to_noise()
        factors = self.biases * self.bias * self.power(_FKP_K)
        contrast = self._sum(factors, [mesh.c2r(modes) for modes in data])
        field = contrast * self._fkp(x)
        if radius is None:
            return field
        smoothed = smoothed_contrast(mesh, x + contrast, x, radius)
        rate = self.values.kinematics().growth_rate
        return standard_displacement(mesh, smoothed, self.sight, self.bias, rate).shifted_density(mesh, field)

    def _fkp(self, x: np.ndarray) -> np.ndarray:
        weight = 1 / (1 + x)
        return weight / mean(self.mesh, (x * weight) ** 2) ** 0.5

    def _sum(self, factors: np.ndarray, fields: Sequence[np.ndarray | float]) -> np.ndarray:
        """Σ factorᵢ n̄ᵢ fieldᵢ."""
        total = np.zeros(self.mesh.cells.shape, self.mesh.dtype)
        for probe, factor, field in zip(self.probes, factors, fields, strict=True):
            selection = probe.seen if probe.selection is None else probe.selection
            total += float(factor * probe.count_density) * selection * field
        return total
