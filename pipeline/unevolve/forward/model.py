"""A model: primordial step, bias, transport, smoothing and observation, composed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.config.parameters import PARAMETERS, describe, kind_of
from unevolve.cosmology.model import Cosmology
from unevolve.forward.anisotropy import WiggleSlope, dilated
from unevolve.forward.bias import Bias, fingers_of_god, weight_modes, weights_on_cone
from unevolve.forward.cone import cone_of
from unevolve.forward.dynamics import Epoch
from unevolve.forward.observables.base import Observable
from unevolve.forward.primordial import Primordial
from unevolve.forward.transport import Kinematics, Painter, Transport
from unevolve.mesh.algebra import mode_sum, product, total
from unevolve.mesh.fourier import mu_squared, radial
from unevolve.mesh.protocol import Mesh

Pullback = Callable[[Sequence[np.ndarray]], np.ndarray]
#: Nonlinear structure has steeper gradients than the linear field. This factor gave the fewest iterations.
_CLUMPING = 1.5


@dataclass(frozen=True)
class Parameters:
    """A point in the space of model parameters."""

    config: Config
    #: Those that differ from their defaults.
    given: Mapping[str, float]

    def __getitem__(self, name: str) -> float:
        """A tracer's own parameter falls back on the one that all share."""
        shared = kind_of(name)
        value = self.given.get(name, self.given.get(shared, PARAMETERS[shared].default))
        if value is not None:
            return value
        if name == "omega_m":
            return self.config.cosmology.omega_m
        return float(self.cosmology.growth_rate(1 / (1 + self.config.cosmology.redshift)))

    @property
    def cosmology(self) -> Cosmology:
        """That of the dynamics. Catalogues are placed by the config's."""
        return replace(Cosmology.of(self.config.cosmology), omega_m=self["omega_m"])

    def updated(self, changes: Mapping[str, float]) -> "Parameters":
        return Parameters(self.config, {**self.given, **changes})

    def shifted(self, name: str, step: float) -> "Parameters":
        return self.updated({name: self[name] + step})

    def of_model(self) -> "Parameters":
        """Those of the likelihood. Of what is fitted for the mocks, it takes the linear bias alone."""
        left = {name for name in self.config.parameters.fit if kind_of(name) != "bias"}
        return self.updated({name: describe(name).default or 0.0 for name in left})

    def fingers_of_god(self, mesh: Mesh, tracer: str) -> np.ndarray | None:
        """The damping of each mode in a periodic box. A survey's mocks move their particles instead."""
        variance, model = self[f"{tracer}.fingers_of_god"] * (not self.config.box.origin), self.config.model
        return fingers_of_god(mesh, model.axis, variance) if variance and model.redshift_space else None

    def bias(self, tracer: str) -> Bias:
        return Bias(
            *(
                self[f"{tracer}.{name}"]
                for name in ("bias", "bias2", "bias_tidal", "bias_laplacian", "bias_slope")
            )
        )

    def noise_amplitudes(self) -> list[float]:
        return [self[f"{tracer.name}.noise_amplitude"] for tracer in self.config.tracers]

    def kinematics(self) -> Kinematics:
        model, cone = self.config.model, cone_of(self.config)
        axis = model.axis if model.redshift_space and not cone else None
        epoch = Epoch(self.cosmology, 1 / (1 + self.config.cosmology.redshift), axis, cone)
        return Kinematics(epoch, self["growth_rate"] if model.redshift_space else 0.0)


class Model:
    """f(s): from linear modes on `source` to the modes of each tracer's noiseless data on `mesh`."""

    def __init__(
        self,
        config: Config,
        transport: Transport,
        observables: Sequence[Observable],
        smoothing: float,
        transfers: Sequence[Callable[[np.ndarray], np.ndarray]] | None = None,
        wiggle_slope: WiggleSlope | None = None,
    ) -> None:
        self._wiggle_slope = wiggle_slope
        self.source, self.mesh, self.moves = transport.source, transport.mesh, transport.moves
        self._transport, self._observables = transport, observables
        self._tracers = [tracer.name for tracer in config.tracers]
        self._primordial = Primordial(self.source, config.cosmology)
        # The bias expansion then means the same on any lattice.
        limited = config.tracer_model and self.source is not self.mesh
        self._band = radial(self.source, lambda k: k < self.mesh.box.nyquist) if limited else None

        def filtered(transfer: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            # Dropping k = 0 turns 1 + δ into δ.
            factor = radial(self.mesh, lambda k: (k > 0) * np.exp(-((k * smoothing) ** 2) / 2) * transfer(k))
            factor *= transport.correction()
            factor[factor < 1e-12] = 0  # or products with it would be denormal, and slow
            return factor

        self._filters = (
            [filtered(t) for t in transfers] if transfers else [filtered(np.ones_like)] * len(observables)
        )

    def __call__(
        self, linear: np.ndarray, values: Parameters, painter: Painter | None = None
    ) -> tuple[list[np.ndarray], Pullback]:
        linear, undilate = dilated(
            values.config, self.source, linear, values["anisotropy"], self._wiggle_slope
        )
        seed, back_to_linear = self._primordial(linear, values["f_nl"])
        kinematics = values.kinematics()
        biases = [values.bias(tracer) for tracer in self._tracers]
        weights, backs_to_seed = zip(
            *(self._weights(seed, bias, kinematics.epoch) for bias in biases), strict=True
        )
        filters = list(self._filters)
        for number, tracer in enumerate(self._tracers):
            if (damping := values.fingers_of_god(self.mesh, tracer)) is not None:
                filters[number] = filters[number] * damping
        densities, back_from_densities = self._transport(seed, weights, kinematics, painter)
        stages = zip(self._observables, densities, filters, strict=True)
        data, backs_to_density = zip(*(observe(product(d, f)) for observe, d, f in stages), strict=True)

        def pullback(data_bar: Sequence[np.ndarray]) -> np.ndarray:
            stages = zip(backs_to_density, data_bar, filters, strict=True)
            seed_bar, weights_bar = back_from_densities([product(back(bar), f) for back, bar, f in stages])
            through_weights = [
                back(bar) for back, bar in zip(backs_to_seed, weights_bar, strict=True) if back
            ]
            return undilate(back_to_linear(total([seed_bar, *through_weights])))

        return list(data), pullback

    def _weights(self, seed: np.ndarray, bias: Bias, epoch: Epoch) -> tuple[Any, Any]:
        if bias == Bias():
            return None, None
        if epoch.cone:
            return weights_on_cone(self.source, seed, bias, self._band, epoch)
        return weight_modes(self.source, seed, bias, self._band)

    def sensitivity(
        self, number: int, values: Parameters, power: np.ndarray, carries: bool = True
    ) -> np.ndarray:
        """Roughly |∂f/∂s|² of one tracer for each mode, in a field of this power. Exact for linear theory."""
        (epoch, growth_rate), transport, mesh = values.kinematics(), self._transport, self.mesh
        kaiser: np.ndarray | float = values.bias(self._tracers[number]).linear
        if epoch.axis is not None:
            kaiser = kaiser + growth_rate * mu_squared(mesh, epoch.axis)
        elif epoch.cone:
            kaiser += growth_rate / 3
        window = self._filters[number] / transport.correction() * transport.window()
        response = kaiser**2
        if transport.moves and carries:
            # A long wave also carries all smaller structure along, by a distance s/k.
            k2 = radial(mesh, np.square)
            gradient = mode_sum(mesh, power * response * window**2 * k2)
            carried = _CLUMPING * gradient / (3 * mesh.box.volume)
            response = response + np.divide(carried, k2, out=k2, where=k2 > 0)
        return (response * (window * self._observables[number].gain()) ** 2).astype(mesh.dtype)
