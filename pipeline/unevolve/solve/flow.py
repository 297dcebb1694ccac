"""The part of the preconditioner that lets a survey's structure ride on long waves from outside it.

A wave u beyond the mask moves the observed matter by ψ = ∇u / k². The data hardly notice, if the small-scale
field s is moved back with it. So the soft direction is T u = u + ψ·∇s − 1.25 u s, not u itself, and steps
along it are T C Tᵀ times the gradient, with C about the prior's variance where nothing is observed.
"""

import numpy as np

from unevolve.mesh.algebra import combine, multiplicity, product
from unevolve.mesh.fourier import over_k2, radial
from unevolve.solve.posterior import Posterior

#: How much faster small scales grow within a long wave.
_GROWTH = 1.25
#: The signal-to-noise ratios between which waves take part, and their weights outside and inside the survey.
_WEAKEST, _STRONGEST, _OUTSIDE, _INSIDE = 10.0, 1e4, 0.05, 0.3
#: How far, in Mpc/h, the data reach beyond the mask.
_BLUR = 16.0


class Flow:
    """Maps a gradient to a step, in the optimiser's coordinates. `weight` is the survey's."""

    def __init__(self, posterior: Posterior, weight: np.ndarray, point: np.ndarray) -> None:
        self._mesh = mesh = posterior.mesh
        ratio, self._k2 = posterior.signal_to_noise, radial(mesh, np.square)
        self._to_linear = posterior.linear.forward
        self._from_linear = np.divide(1, self._to_linear, out=np.zeros_like(ratio), where=self._to_linear > 0)
        self._from_gradient = self._from_linear / multiplicity(mesh).astype(mesh.dtype)
        variance = posterior.variance * ratio / ((_WEAKEST + ratio) * (1 + ratio / _STRONGEST))
        self._outside = np.sqrt(_OUTSIDE * variance)
        self._inside = _INSIDE * variance / (1 + posterior.direct_ratio)
        blur = np.exp(self._k2 * np.float32(-(_BLUR**2) / 2))
        seen = mesh.c2r(product(mesh.r2c(np.minimum(weight * 3, 1).astype(mesh.dtype)), blur))
        self._hidden = np.clip(1 - 2 * seen, 0, 1) ** 2
        self.follow(point)

    def follow(self, point: np.ndarray) -> None:
        """Take the field that is to ride along."""
        self.point, linear = point, product(point, self._to_linear)
        self._field, self._curvature = self._mesh.c2r(linear), self._mesh.c2r(product(linear, self._k2))

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        mesh, pulled = self._mesh, self.adjoint(product(gradient, self._from_gradient))
        outside = mesh.r2c(product(mesh.c2r(product(pulled, self._outside)), self._hidden))
        wave = combine([(1.0, product(outside, self._outside)), (1.0, product(pulled, self._inside))])
        return product(self.carry(wave), self._from_linear)

    def carry(self, wave: np.ndarray) -> np.ndarray:
        """T, by 2 ∇φ·∇s = ∇²(φs) − φ∇²s − s∇²φ with φ = u / k²."""
        mesh = self._mesh
        u, potential = mesh.c2r(wave), mesh.c2r(over_k2(mesh, [(1.0, wave)]))
        local = combine(
            [(0.5 - _GROWTH, product(u, self._field)), (0.5, product(potential, self._curvature))]
        )
        spread = product(mesh.r2c(product(potential, self._field)), self._k2)
        return combine([(1.0, wave), (1.0, mesh.r2c(local)), (-0.5, spread)])

    def adjoint(self, bar: np.ndarray) -> np.ndarray:
        mesh = self._mesh
        plain, sharp = mesh.c2r(bar), mesh.c2r(product(bar, self._k2))
        potential_bar = combine([(0.5, product(plain, self._curvature)), (-0.5, product(sharp, self._field))])
        through = over_k2(mesh, [(1.0, mesh.r2c(potential_bar))])
        return combine([(1.0, bar), (0.5 - _GROWTH, mesh.r2c(product(plain, self._field))), (1.0, through)])
