"""A cosmology that is being tried, and what follows from it at the data's redshift."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unevolve.config.parameters import describe, with_matter_era
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.settings import EstimatorSettings


@dataclass(frozen=True)
class Point:
    """The cosmology of the config with some parameters changed, at the data's redshift."""

    settings: EstimatorSettings
    values: Mapping[str, float]

    @classmethod
    def nearest(cls, settings: EstimatorSettings, values: Mapping[str, float]) -> "Point":
        """The one nearest to an estimate at which mocks and their derivatives can be made."""
        inside = {name: describe(name).inside(value) for name, value in values.items()}
        return cls(settings, with_matter_era(inside, settings.cosmology.w0, settings.cosmology.wa))

    @property
    def cosmology(self) -> Cosmology:
        start = self.settings.cosmology
        return replace(start, **{name: self.values[name] for name in vars(start) if name in self.values})

    def __getitem__(self, name: str) -> float:
        if name == "growth_rate" and name not in self.values:
            return self.cosmology.growth_rate(1 / (1 + self.settings.redshift))
        value = self.values.get(name, describe(name).default)
        return getattr(self.cosmology, name) if value is None else value

    def shifted(self, name: str, step: float) -> "Point":
        return Point(self.settings, {**self.values, name: self[name] + step})

    def power(self) -> PowerSpectrum:
        return self.cosmology.power(self.settings.redshift)

    def bandpowers(self, quadrature: Mapping[str, Any]) -> np.ndarray:
        return np.sum(self.power()(np.array(quadrature["k"])) * quadrature["weight"], 1)

    def log_slope(self, name: str, quadrature: Mapping[str, Any]) -> np.ndarray:
        """d ln Θ / dθ of each bin."""
        step = describe(name).step
        up, down = (self.shifted(name, each).bandpowers(quadrature) for each in (step, -step))
        return (up - down) / (2 * step * self.bandpowers(quadrature))
