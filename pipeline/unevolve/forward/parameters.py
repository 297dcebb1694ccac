"""A point in the space of model parameters, with the cosmology that it implies."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from unevolve.config.parameters import OF_POTENTIAL, describe, kind_of
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.forward.bias import Bias
from unevolve.forward.geometry import Geometry, geometry_of
from unevolve.forward.potential_bias import Excess
from unevolve.forward.transport import Kinematics
from unevolve.mesh.protocol import Mesh

_BIASES = ("bias", "bias2", "bias_tidal", "bias_laplacian", "bias_slope", "bias3")


@dataclass(frozen=True)
class Parameters:
    frame: Frame
    #: Those that differ from their defaults.
    given: Mapping[str, float]

    def __getitem__(self, name: str) -> float:
        """A tracer's own parameter falls back on the one that all share."""
        value = self.given.get(name, self.given.get(kind_of(name), describe(name).default))
        if value is not None:
            return value
        return (
            self.cosmology.growth_rate(self.geometry.a)
            if name == "growth_rate"
            else getattr(self.cosmology, name)
        )

    @property
    def cosmology(self) -> Cosmology:
        """That of this universe. Catalogues are placed by the frame's, which is the fiducial."""
        fiducial = Cosmology.of(self.frame.cosmology)
        return replace(fiducial, **{name: self.given[name] for name in vars(fiducial) if name in self.given})

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.frame)

    def updated(self, changes: Mapping[str, float] | Iterable[tuple[str, float]]) -> Parameters:
        return Parameters(self.frame, {**self.given, **dict(changes)})

    def shifted(self, name: str, step: float) -> Parameters:
        return self.updated({name: self[name] + step})

    def amplified(self, sigma8: float, held: Iterable[str]) -> Parameters:
        """With another σ8, and with each of `held` changed so that the data hardly are."""
        ratio = sigma8 / self["sigma8"]
        return self.updated(
            {name: self[name] / ratio ** describe(name).order for name in held} | {"sigma8": sigma8}
        )

    def of_model(self, fitted: Iterable[str]) -> Parameters:
        """Those of the likelihood. Of what is `fitted` for the mocks, it takes the linear bias alone."""
        return self.updated(
            {name: describe(name).default or 0.0 for name in fitted if kind_of(name) != "bias"}
        )

    def bias(self, tracer: str) -> Bias:
        return Bias(*(self[f"{tracer}.{name}"] for name in _BIASES))

    @property
    def follows_potential(self) -> bool:
        """Whether tracers are biased toward the potential. If not, f_NL acts on the matter alone."""
        asked = self.frame.follows_potential or any(kind_of(n) in OF_POTENTIAL for n in self.given)
        return asked and self["f_nl"] != 0

    def excess(self, tracer: str) -> Excess:
        return Excess(*(self[f"{tracer}.{name}"] for name in OF_POTENTIAL))

    def damping(self, mesh: Mesh, tracer: str) -> np.ndarray | None:
        return self.geometry.damping(
            mesh, self[f"{tracer}.fingers_of_god"], self[f"{tracer}.satellite_fraction"]
        )

    def noise_amplitudes(self) -> list[float]:
        return [self[f"{tracer}.noise_amplitude"] for tracer in self.frame.tracers]

    def kinematics(self) -> Kinematics:
        rate = self["growth_rate"] if self.frame.redshift_space else 0.0
        return Kinematics(self.geometry.epoch(self.cosmology), rate)
