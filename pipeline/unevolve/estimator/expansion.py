"""Expands the linear model about a new point, at which a few mocks have been made again.

Each keeps its phases and its noise, so its change Δx measures x(θ₁) − x(θ₀) with neither the curvature of x
nor the noise of H. Only the last small step, from θ₁ to the truth, is then linearised.

The data measure u = λ σ8ⁿ far better than a bias parameter λ, and derivatives by σ8 are taken at fixed u.
So a move in σ8 rescales the derivatives by λ, and is no step in u.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unevolve.estimator.ensemble import Ensemble, Vector, kind, values_of
from unevolve.estimator.layout import Layout
from unevolve.store.schemas import MockFit


@dataclass(frozen=True)
class Move:
    """Some mocks at θ₀, and the same ones at θ₁. With none, it changes nothing."""

    before: Sequence[MockFit] = ()
    after: Sequence[MockFit] = ()

    def expanded(self, ensemble: Ensemble) -> Ensemble:
        """The ensemble about θ₁, with the derivatives and the residuals of θ₀."""
        if not self.after:
            return ensemble
        drawn_from = np.subtract(self.after[0]["ensemble"], self.before[0]["ensemble"])
        steps = self._changes(ensemble.vector, ensemble.by_band, 1.0) + ensemble.by_band @ drawn_from
        return replace(
            ensemble,
            bandpowers=ensemble.bandpowers + drawn_from,
            point={name: self.after[0]["values"].get(name, value) for name, value in ensemble.point.items()},
            derivatives={name: each * self._scale(name) for name, each in ensemble.derivatives.items()},
            mean=ensemble.mean + steps.mean(0),
            known=ensemble.known + covariance_of_mean(steps),
        )

    def curvature(self, layout: Layout, response: np.ndarray) -> np.ndarray | float:
        """Δx − H Δθ. Bandpowers are quoted about θ₀, so this is taken off their data instead."""
        if not self.after:
            return 0.0
        before, after = self.before[0]["values"], self.after[0]["values"]
        steps = [after[name] * self._scale(name) - before[name] for name in layout.fitted]
        changes = self._changes(layout.vector, response[:, : layout.bands], self._growth**2)
        return changes.mean(0) - response[:, layout.size :] @ steps

    @property
    def _growth(self) -> float:
        """The factor by which σ8 has changed."""
        return self.after[0]["values"].get("sigma8", 1.0) / self.before[0]["values"].get("sigma8", 1.0)

    def _scale(self, name: str) -> float:
        return self._growth ** kind(name).order

    def _changes(self, vector: Vector, by_band: np.ndarray, unit: float) -> np.ndarray:
        """Each mock's Δx − H ΔΘ, with its new bandpowers in this `unit`."""
        before = self.before[: len(self.after)]
        old, new = (np.array([mock["realised"] for mock in mocks]) for mocks in (before, self.after))
        return values_of(vector, self.after) - values_of(vector, before) - (new / unit - old) @ by_band.T


def covariance_of_mean(steps: np.ndarray) -> np.ndarray | float:
    """That of the mean of some rows. Two show no correlations, and more are believed more."""
    if len(steps) < 2:
        return 0.0
    sample = np.atleast_2d(np.cov(steps, rowvar=False)) / len(steps)
    shrinkage = 1 / (len(steps) - 1)
    return (1 - shrinkage) * sample + shrinkage * np.diag(np.diag(sample))
