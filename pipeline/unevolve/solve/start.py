"""A start for the fit from standard reconstruction (Eisenstein et al. 2007), which is already near the MAP.

With F the Wiener filter from a tracer's δ to the linear field, and G a Gaussian,

    s₁ = G F δ,    ψ = the Zel'dovich displacement of s₁ in redshift space,    s = F δ_rec,

where δ_rec is δ moved back by ψ. This is the RecSym convention, which keeps the Kaiser factor that F removes.
"""

from collections.abc import Sequence

import numpy as np

from unevolve.forward.dynamics import lattice
from unevolve.forward.gravity.zeldovich import observed_zeldovich
from unevolve.mesh.algebra import mean, mode_sum, product, total
from unevolve.mesh.fourier import radial
from unevolve.solve.posterior import Posterior

#: G's radius over matter's rms displacement along an axis. After six evaluations, 1 and 1.5 do as well.
_SMOOTHING = 1.25
#: In Mpc/h. With less, the displacement of a dense sample would follow its fingers of God.
_LEAST_RADIUS = 5.0


class StandardStart:
    """From the modes of each tracer's data to a point of the optimiser. It keeps what all data share."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, mesh = posterior, posterior.mesh
        self._filters = posterior.wiener_filters()
        displacements = posterior.displacement_spectrum()
        variance = mode_sum(mesh, displacements)
        radius2 = max(_SMOOTHING**2 * variance, _LEAST_RADIUS**2)
        #: −G: the displacement of minus the field points back to where the matter came from.
        self._backwards = radial(mesh, lambda k: -np.exp(-radius2 * k**2 / 2))
        self._backwards[self._backwards > -1e-12] = 0  # or products with it would be denormal, and slow
        ratio = mode_sum(mesh, displacements * posterior.direct_ratio) / variance
        self._tapers = {number: self._taper(number, ratio) for number in self._filters}

    def __call__(self, data: Sequence[np.ndarray]) -> np.ndarray:
        posterior, mesh = self._posterior, self._posterior.mesh
        if not self._filters:
            return posterior.origin()
        modes, fields = {}, {}
        for number, taper in self._tapers.items():
            modes[number] = posterior.noises[number].cleaned(data[number])
            fields[number] = mesh.c2r(modes[number])
            if taper is not None:
                fields[number] *= taper
                modes[number] = mesh.r2c(fields[number])
        if posterior.model.moves:
            smooth = product(self._filtered(modes), self._backwards)
            shifts = observed_zeldovich(mesh, smooth, *posterior.values.kinematics())[0]
            routed = mesh.route(lattice(mesh, shifts), "cic")
            modes = {number: mesh.r2c(routed.paint(field)) for number, field in fields.items()}
        return posterior.linear.point(self._filtered(modes))

    def _filtered(self, modes: dict[int, np.ndarray]) -> np.ndarray:
        return total([product(modes[number], factor) for number, factor in self._filters.items()])

    def _taper(self, number: int, ratio: float) -> np.ndarray | None:
        """The Wiener filter of each place over that at the mean depth: w (1 + r) / (1 + w r).

        Args:
            number: The tracer, whose weight over its mean is w.
            ratio: r, the signal-to-noise ratio of the modes that make the displacement.
        """
        noise = self._posterior.noises[number]
        if not isinstance(noise.weight, np.ndarray):
            return None
        depth = noise.weight * (noise.observed_fraction / mean(noise.mesh, noise.weight))
        return (depth * (1 + ratio) / (1 + depth * ratio)).astype(noise.mesh.dtype)
