"""The part of the preconditioner that varies from place to place.

Where the data set a mode, χ² is as stiff as the matter there ends up dense and well observed: ten times the
mean in a cluster, and next to nothing under a mask. The optimisers divide that out of each gradient. It
changes their path, and never the minimum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unevolve.forward.dynamics import lattice
from unevolve.forward.gravity.lpt import LPT
from unevolve.mesh.algebra import add_to, combine, mean, mode_sum, multiplicity, product, total
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.solve.flow import Flow
from unevolve.solve.posterior import Posterior


class _Band(NamedTuple):
    """The modes above a signal-to-noise ratio, without those of earlier bands."""

    threshold: float
    #: The radius that the survey's weight is smoothed by, times the band's rms k; and that weight's floor.
    blur: float
    floor: float


# Long waves reach far into a mask's holes, and have far more to gain, than short ones. Tuned on the demo.
_LONG, _SHORT = _Band(30.0, 2.0, 0.02), _Band(0.25, 1.3, 0.25)
_DENSITY_BLUR, _LEAST_DENSITY = 2.0, 0.3


class Stiffness:
    """Multiplies a gradient by a positive approximation to twice the inverse Hessian.

    `fields` has the inverse stiffness, less one, of each band; with none, only the temperature is undone.
    With a point to be `carried`, there is one band, and a `Flow` sees to the long waves.
    """

    def __init__(
        self,
        posterior: Posterior,
        temperature: float,
        fields: Sequence[np.ndarray],
        carried: np.ndarray | None = None,
    ) -> None:
        self._mesh = mesh = posterior.mesh
        self.fields, ratio = list(fields), posterior.signal_to_noise
        self._softening = None if temperature == 1 else (1 + ratio) / (1 + ratio / temperature)
        softening = 1 if self._softening is None else self._softening
        self._copies = multiplicity(mesh).astype(mesh.dtype)
        shares = _shares(posterior, temperature) if fields else []
        self.flow = None
        if carried is not None:
            shares, self.flow = (
                [total(shares)],
                Flow(posterior, np.asarray(_relative_weight(posterior)), carried),
            )
        self._filters = [np.sqrt(share * softening / self._copies) for share in shares]

    @classmethod
    def at(
        cls, posterior: Posterior, temperature: float, point: np.ndarray, flows: bool = True
    ) -> "Stiffness":
        mesh, weight, moves = posterior.mesh, _relative_weight(posterior), posterior.model.moves
        if weight is None and not moves:
            return cls(posterior, temperature, [])
        shares = _shares(posterior, temperature)
        density: np.ndarray | float = 1.0
        if moves:
            motion = LPT(2)(mesh, posterior.linear(point), posterior.values.kinematics().epoch)[0]
            particles = mesh.route(lattice(mesh, motion.displacement), "tsc")
            smooth = _blurred(mesh, particles.paint(), shares[-1], _DENSITY_BLUR)
            density = np.maximum(particles.readout(smooth), _LEAST_DENSITY)
            weight = None if weight is None else particles.readout(weight)
        if weight is None:
            return cls(posterior, temperature, [np.asarray(1 / density - 1)])
        if (
            flows
            and moves
            and temperature == 1
            and max(noise.observed_fraction for noise in posterior.noises) < 1
        ):
            seen = np.maximum(_blurred(mesh, weight, shares[-1], _SHORT.blur), 0) + _SHORT.floor
            return cls(posterior, temperature, [1 / (density * seen) - 1], point)
        coverage = (
            np.maximum(_blurred(mesh, weight, share, band.blur), 0) + band.floor
            for share, band in zip(shares, (_LONG, _SHORT), strict=True)
        )
        return cls(posterior, temperature, [1 / (density * seen) - 1 for seen in coverage])

    @classmethod
    def root_at(cls, posterior: Posterior, point: np.ndarray) -> "Stiffness":
        """An operator whose square is about the stiffness's."""
        return cls(
            posterior, 1.0, [np.sqrt(1 + field) - 1 for field in cls.at(posterior, 1.0, point, False).fields]
        )

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        mesh = self._mesh
        result = gradient if self._softening is None else product(gradient, self._softening)
        for band, field in zip(self._filters, self.fields, strict=True):
            change = product(mesh.r2c(product(mesh.c2r(product(gradient, band)), field)), band)
            change *= self._copies
            add_to(change, 1.0, result)
            result = change
        return combine([(1.0, result), (1.0, self.flow(gradient))]) if self.flow else result


def _shares(posterior: Posterior, temperature: float) -> list[np.ndarray]:
    """How much of each mode belongs to each band. What is left of it is set by the prior."""
    ratio = posterior.signal_to_noise / np.float32(temperature)
    everything = ratio / (_SHORT.threshold + ratio)
    if not any(isinstance(noise.weight, np.ndarray) for noise in posterior.noises):
        return [everything]
    long = ratio / (_LONG.threshold + ratio)
    return [long, everything - long]


def _blurred(mesh: Mesh, field: np.ndarray, share: np.ndarray, blur: float) -> np.ndarray:
    k2 = radial(mesh, np.square)
    radius2 = blur**2 * mode_sum(mesh, share) / max(mode_sum(mesh, share * k2), 1e-300)
    return mesh.c2r(product(mesh.r2c(field), np.exp(k2 * np.float32(-radius2 / 2))))


def _relative_weight(posterior: Posterior) -> np.ndarray | None:
    """The tracers' weights, each by its share of the signal, with a mean of 1 where observed."""
    if not any(isinstance(noise.weight, np.ndarray) for noise in posterior.noises):
        return None
    mesh, total = posterior.mesh, np.zeros(posterior.mesh.cells.shape, posterior.mesh.dtype)
    for noise, share in zip(posterior.noises, posterior.tracer_shares, strict=True):
        level = mean(mesh, noise.weight) if isinstance(noise.weight, np.ndarray) else noise.weight
        total += noise.weight * (share * noise.observed_fraction / level)
    return total
