"""A model: primordial step, bias, transport, smoothing and observation, composed."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from unevolve.config.views import Frame
from unevolve.forward.bias import Bias, Weights, weight_modes
from unevolve.forward.memo import AFRESH, Memo
from unevolve.forward.observables.base import Density, Observable
from unevolve.forward.parameters import Parameters
from unevolve.forward.potential_bias import potential_weights
from unevolve.forward.primordial import Primordial, WiggleSlope
from unevolve.forward.transport import Painter, Transport
from unevolve.mesh.algebra import mean, mode_sum, product, total
from unevolve.mesh.fourier import radial

Pullback = Callable[[Sequence[np.ndarray]], np.ndarray]
#: Nonlinear structure has steeper gradients than the linear field. This factor gave the fewest iterations.
_CLUMPING = 1.5


class Model:
    """f(s): from linear modes on `source` to the modes of each tracer's noiseless data on `mesh`."""

    def __init__(
        self,
        frame: Frame,
        transport: Transport,
        observables: Sequence[Observable] = (),
        smoothing: float = 0.0,
        transfers: Sequence[Callable[[np.ndarray], np.ndarray]] | None = None,
        wiggle_slope: WiggleSlope | None = None,
    ) -> None:
        """Without `observables`, the data are the densities."""
        self.source, self.mesh, self.moves = transport.source, transport.mesh, transport.moves
        self._transport, self._observables = transport, observables or [Density()] * len(frame.tracers)
        self._tracers, self.memo = frame.tracers, transport.memo
        self._primordial = Primordial(self.source, frame.cosmology, wiggle_slope)
        # The bias expansion then means the same on any lattice.
        limited = frame.tracer_model and self.source is not self.mesh
        self._band = radial(self.source, lambda k: k < self.mesh.box.nyquist) if limited else None

        def filtered(transfer: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            # Dropping k = 0 turns 1 + δ into δ.
            factor = radial(self.mesh, lambda k: (k > 0) * np.exp(-((k * smoothing) ** 2) / 2) * transfer(k))
            factor *= transport.correction()
            factor[factor < 1e-12] = 0  # or products with it would be denormal, and slow
            return factor

        self._filters = (
            [filtered(t) for t in transfers] if transfers else [filtered(np.ones_like)] * len(frame.tracers)
        )

    def __call__(
        self, linear: np.ndarray, values: Parameters, painter: Painter | None = None, in_cells: bool = False
    ) -> tuple[list[np.ndarray], Pullback]:
        """With `in_cells`, the data and their gradient are real fields wherever that saves transforms.

        The pullback may then overwrite the gradient that it is given.
        """
        seed, back_to_linear = self.memo.operator("seed", lambda: self._primordial(linear, values))
        kinematics, gaussian, undilate = values.kinematics(), None, None
        if values.follows_potential:
            gaussian, undilate = self._primordial.dilated(linear, values["anisotropy"], values.geometry)
        weights, backs_to_seed, backs_to_gaussian = zip(
            *(self._weigh(name, seed, gaussian, values) for name in self._tracers), strict=True
        )
        filters, in_cells = list(self._filters), in_cells and self._as_painted
        for number, tracer in enumerate(self._tracers):
            if (damping := values.damping(self.mesh, tracer)) is not None:
                filters[number], in_cells = filters[number] * damping, False
        densities, back_from_densities = self._transport(seed, weights, kinematics, painter, in_cells)
        stages = zip(self._observables, densities, filters, strict=True)
        data, backs_to_density = zip(
            *(observe(self._filtered(d, f)) for observe, d, f in stages), strict=True
        )

        def pullback(data_bar: Sequence[np.ndarray]) -> np.ndarray:
            stages = zip(backs_to_density, data_bar, filters, strict=True)
            densities_bar = [self._filtered(back(bar), f) for back, bar, f in stages]
            seed_bar, weights_bar = back_from_densities(densities_bar)
            del densities_bar

            def through(backs: Sequence[Callable | None]) -> list[np.ndarray]:
                return [back(bar) for back, bar in zip(backs, weights_bar, strict=True) if back]

            linear_bar = back_to_linear(total([seed_bar, *through(backs_to_seed)]))
            if undilate and (gaussian_bar := through(backs_to_gaussian)):
                return total([linear_bar, undilate(total(gaussian_bar))])
            return linear_bar

        return list(data), pullback

    @cached_property
    def _as_painted(self) -> bool:
        """Whether the data are the painted densities less their means, with no other filter. Collective."""
        return self.moves and all(
            self.is_density(number) and self.mesh.comm.allreduce(np.count_nonzero(factor != 1)) == 1
            for number, factor in enumerate(self._filters)
        )

    def _filtered(self, density: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Modes times a filter. A real field's filter only drops k = 0, which is done in place."""
        if np.iscomplexobj(density):
            return product(density, factor)
        density -= self.mesh.dtype.type(mean(self.mesh, density))
        return density

    def _weigh(
        self, tracer: str, seed: np.ndarray, gaussian: np.ndarray | None, values: Parameters
    ) -> tuple[np.ndarray | None, Callable | None, Callable | None]:
        """A tracer's w − 1, and its pullbacks to the seed and to the Gaussian field.

        With the latter, the nonlinear terms are made of it. Made of the seed, they would follow the potential
        too, by an amount that depends on the mesh.
        """
        mesh, bias, epoch = self.source, values.bias(tracer), values.kinematics().epoch

        def expansion(linear: np.ndarray, bias: Bias, memo: Memo) -> Weights:
            if not self.moves:
                return weight_modes(mesh, linear, bias, self._band)
            return values.geometry.weights(mesh, linear, bias, self._band, epoch, memo)

        if bias == Bias() and (gaussian is None or not any(values.excess(tracer))):
            return None, None, None
        if gaussian is None:
            return *expansion(seed, bias, self.memo), None
        first, back_to_seed = expansion(seed, Bias(bias.linear, slope=bias.slope), AFRESH)
        higher, back_from_higher = expansion(gaussian, bias._replace(linear=1.0, slope=0.0), self.memo)
        to_potential = self._primordial.potential_gain(values)
        own, back = potential_weights(
            mesh, gaussian, to_potential, bias, values.excess(tracer), self._band, epoch
        )

        def back_to_gaussian(bar: np.ndarray) -> np.ndarray:
            return total([back(bar if self.moves else mesh.c2r(bar)), back_from_higher(bar)])

        return total([first, higher, own if self.moves else mesh.r2c(own)]), back_to_seed, back_to_gaussian

    def is_density(self, number: int) -> bool:
        """Whether a tracer's data are its density as it is."""
        return type(self._observables[number]) in (Observable, Density)

    def sensitivity(
        self, number: int, values: Parameters, power: np.ndarray, carries: bool = True
    ) -> np.ndarray:
        """Roughly |∂f/∂s|² of one tracer for each mode, in a field of this power. Exact for linear theory."""
        growth_rate, transport, mesh = values.kinematics().growth_rate, self._transport, self.mesh
        kaiser: np.ndarray | float = values.bias(self._tracers[number]).linear
        if growth_rate:
            kaiser = kaiser + growth_rate * values.geometry.mu_squared(mesh)
        window = self._filters[number] / transport.correction() * transport.window()
        response = kaiser**2
        if transport.moves and carries:
            # A long wave also carries all smaller structure along, by a distance s/k.
            k2 = radial(mesh, np.square)
            gradient = mode_sum(mesh, power * response * window**2 * k2)
            carried = _CLUMPING * gradient / (3 * mesh.box.volume)
            response = response + np.divide(carried, k2, out=k2, where=k2 > 0)
        return (response * (window * self._observables[number].gain()) ** 2).astype(mesh.dtype)
