"""χ² = Σ_k V|s|²/S + (d − f(s))† N⁻¹ (d − f(s)), its gradient, and the scores."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from unevolve.config.parameters import describe
from unevolve.forward.likelihoods.gaussian import Noise
from unevolve.forward.model import Model
from unevolve.forward.parameters import Parameters
from unevolve.mesh import memory
from unevolve.mesh.algebra import add_to, combine, dot, local_dot, mode_sum, product, scaled_sum, total
from unevolve.mesh.fourier import radial
from unevolve.mesh.spectra import Binning
from unevolve.solve.preconditioner import Preconditioner

#: Waves are taken for linear beyond this many times matter's rms displacement along an axis. On the demo's
#: settings at 128³, 2 and 5 do as well.
_LINEAR_RADIUS = 3.5


class Evaluation(NamedTuple):
    point: np.ndarray
    chi2: float
    gradient: np.ndarray
    #: E, for each bin that has modes.
    scores: np.ndarray
    #: χ² at a temperature of 1.
    cold_chi2: float


class Posterior:
    """Everything about the problem but the data. `prior_power` is S for each stored mode, and 0 at k = 0.

    With `k_min`, the fit's prior is S / (1 + (k_min / k)⁴). Scores and bandpowers still go by S.
    """

    def __init__(
        self,
        model: Model,
        values: Parameters,
        noises: Sequence[Noise],
        prior_power: np.ndarray,
        binning: Binning,
        k_min: float = 0.0,
    ) -> None:
        self.model, self.values, self.noises, self.binning = model, values, noises, binning
        self.mesh = mesh = model.mesh
        self._occupied = binning.modes > 0
        #: K and Θ, for each bin that has modes.
        self.modes, self.bandpowers = binning.modes[self._occupied], binning.mean(prior_power)[self._occupied]
        self._whitening = self._precision = np.divide(
            mesh.box.volume, prior_power, out=np.zeros_like(prior_power), where=prior_power > 0
        )
        if k_min:
            damping = radial(mesh, lambda k: 1 + (k_min / np.where(k > 0, k, np.inf)) ** 4)
            prior_power, self._precision = prior_power / damping, self._whitening * damping
        #: Roughly, for each mode; and each tracer's share of its sum.
        ratios = self._ratios(prior_power)
        self.signal_to_noise, sums = total(ratios), [mode_sum(mesh, ratio) for ratio in ratios]
        self.tracer_shares = [part / max(sum(sums), 1e-300) for part in sums]
        self.linear = Preconditioner(mesh, prior_power, self.signal_to_noise)

    @property
    def variance(self) -> np.ndarray:
        """The prior's, S / V."""
        return np.divide(1, self._precision, out=np.zeros_like(self._precision), where=self._precision > 0)

    @property
    def direct_ratio(self) -> np.ndarray:
        """`signal_to_noise`, without what a wave gains by carrying smaller structure."""
        return total(self._ratios(self.variance * self.mesh.box.volume, carried=False))

    def _ratios(self, power: np.ndarray, carried: bool = True) -> list[np.ndarray]:
        ratios = []
        for number, (noise, amplitude) in enumerate(
            zip(self.noises, self.values.noise_amplitudes(), strict=True)
        ):
            ratio = (
                power
                * self.model.sensitivity(number, self.values, power, carried)
                / (noise.power * amplitude)
            )
            ratios.append(ratio if noise.colour is None else ratio / noise.colour)
        return ratios

    def origin(self) -> np.ndarray:
        return memory.zeros(self.mesh.modes.shape, np.result_type(self.mesh.dtype, np.complex64))

    def long_waves(self, data: Sequence[np.ndarray]) -> np.ndarray:
        """A point with the waves that are still linear in the data: their Wiener filter, cut off smoothly.

        A search from nothing finds these last, and in a large box they displace all else by several Mpc/h.
        """
        radius2 = _LINEAR_RADIUS**2 * mode_sum(self.mesh, self.displacement_spectrum())
        cut = np.exp(radial(self.mesh, np.square) * np.float32(-radius2 / 2))
        terms = [
            product(data[number], factor * cut)
            for number, factor in self.wiener_filters().items()
            if not self.noises[number].templates
        ]
        return self.linear.point(total(terms)) if terms else self.origin()

    def displacement_spectrum(self) -> np.ndarray:
        """What each mode adds to the variance of the Zel'dovich displacement along an axis: S / (3 V k²)."""
        k2 = radial(self.mesh, np.square)
        return np.divide(self.variance, 3 * k2, out=0 * k2, where=k2 > 0)

    def wiener_filters(self) -> dict[int, np.ndarray]:
        """For each tracer whose data are its density: Fᵢ, where Σ Fᵢ δᵢ is the MAP of linear theory.

        Fᵢ = rᵢ / (gᵢ (1 + Σ r)), with g the tracer's response to a mode and r its signal-to-noise ratio.
        """
        power = self.variance * self.mesh.box.volume
        ratios, filters = self._ratios(power, carried=False), {}
        for number, ratio in enumerate(ratios):
            if self.model.is_density(number):
                gain = np.sqrt(self.model.sensitivity(number, self.values, power, carries=False))
                filters[number] = np.divide(ratio / (1 + total(ratios)), gain, out=0 * gain, where=gain > 0)
        return filters

    def expected(self, linear: np.ndarray) -> list[np.ndarray]:
        """The modes of each tracer's mean data."""
        predicted = self.model(linear, self.values)[0]
        return [noise.expected(modes) for noise, modes in zip(self.noises, predicted, strict=True)]

    def whitened_sums(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Σ V Re(a b*) / S in each bin."""
        return self.binning.sum(a, b, self._whitening)[self._occupied]

    def damping_chi2(self, linear: np.ndarray) -> float:
        """What `k_min` adds to the prior's χ²."""
        if self._precision is self._whitening:
            return 0.0
        return dot(self.mesh, linear, product(linear, self._precision - self._whitening))

    def measure(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The bandpowers of a field, or of a pair, as the estimator defines them: Θ ⟨V Re(a b*) / S⟩."""
        return self.bandpowers * self.whitened_sums(a, b) / self.modes

    def bandpowers_of(self, power: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What `measure` gives on average for fields with this spectrum."""
        spread = radial(self.mesh, lambda k: np.sqrt(power(k) / self.mesh.box.volume)) + np.complex64(0)
        return self.measure(spread, spread)

    def with_prior(self, linear: np.ndarray, linear_bar: np.ndarray) -> np.ndarray:
        """The gradient of χ² by the linear modes, from that of its data term."""
        return scaled_sum(2.0, self._precision, linear, linear_bar)


class Objective:
    """The posterior for one set of data: the modes of each tracer's.

    With a `tilt`, tilt · point is taken off χ². A Fisher row sets it to the gradient that was left at its
    mock's MAP, so that the row responds to the injection alone and does not go on converging the mock.
    """

    def __init__(
        self, posterior: Posterior, data: Sequence[np.ndarray], tilt: np.ndarray | None = None
    ) -> None:
        self.posterior, self.data, self._tilt = posterior, data, tilt
        self.evaluations = 0
        #: What the noise is multiplied by.
        self.temperature = 1.0
        self.precision = float(np.finfo(posterior.mesh.dtype).eps)
        self.comm = posterior.mesh.comm

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """The plain product of two points or gradients."""
        return self.comm.allreduce(local_dot(a, b))

    def __call__(self, point: np.ndarray) -> Evaluation:
        posterior = self.posterior
        linear = posterior.linear(point)
        prior, misfits, linear_bar = self.terms(linear)
        chi2 = prior.sum() + posterior.damping_chi2(linear) + sum(misfits)
        del linear
        gradient = posterior.linear.pullback(linear_bar)
        if self._tilt is not None:
            chi2 -= self.dot(self._tilt, point)
            add_to(gradient, -1.0, self._tilt)
        cold = float(chi2 + (self.temperature - 1) * sum(misfits))
        return Evaluation(point, float(chi2), gradient, prior / (2 * posterior.bandpowers), cold)

    def terms(self, linear: np.ndarray) -> tuple[np.ndarray, list[float], np.ndarray]:
        """χ² of the prior in each bin and of each tracer's data, and their sum's gradient by the modes."""
        self.evaluations += 1
        posterior = self.posterior
        in_cells = all(noise.in_cells for noise in posterior.noises)
        predicted, pullback = posterior.model(linear, posterior.values, in_cells=in_cells)
        misfits, predicted_bar = self._weigh(predicted, self.data)
        del predicted
        gradient = posterior.with_prior(linear, pullback(predicted_bar))
        return posterior.whitened_sums(linear, linear), misfits, gradient

    def gauss_newton(self, point: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The product with the Hessian of χ² at a point, less the model's own curvature."""
        self.evaluations += 1
        posterior = self.posterior
        linear = posterior.linear(point)
        predicted = posterior.expected(linear)
        size = np.sqrt(max(dot(posterior.mesh, linear, linear), 1e-2))

        def times(direction: np.ndarray) -> np.ndarray:
            self.evaluations += 1
            change = posterior.linear(direction)
            step = np.sqrt(self.precision) * size / np.sqrt(dot(posterior.mesh, change, change))
            moved, pullback = posterior.model(combine([(1.0, linear), (step, change)]), posterior.values)
            misfit_bar = combine([(1 / step, pullback(self._weigh(moved, predicted)[1]))])
            return posterior.linear.pullback(posterior.with_prior(change, misfit_bar))

        return times

    def parameter_scores(self, point: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """G = −∂(χ²/2)/∂λ for each parameter at fixed modes, and a rough standard deviation of each."""
        posterior, scores = self.posterior, []
        mesh, values, linear = posterior.mesh, posterior.values, posterior.linear(point)
        misfits, predicted_bar = self._weigh(posterior.model(linear, values)[0], self.data)
        for name in names:
            step = describe(name).step
            up, down = values.shifted(name, step), values.shifted(name, -step)
            rates = (
                np.subtract(up.noise_amplitudes(), down.noise_amplitudes())
                / (2 * step)
                / values.noise_amplitudes()
            )
            score, variance = rates @ misfits / 2, rates**2 @ misfits / 2
            if not rates.any():
                pairs = zip(
                    posterior.model(linear, up)[0],
                    posterior.model(linear, down)[0],
                    predicted_bar,
                    strict=True,
                )
                for above, below, bar in pairs:
                    slope = combine([(0.5 / step, above), (-0.5 / step, below)])
                    score -= dot(mesh, slope, bar) / 2
                    terms = slope * bar  # each mode adds to the score nearly independently
                    variance += dot(mesh, terms, terms) / 4
            scores.append((score, np.sqrt(variance)))
        return np.array(scores)[:, 0], np.array(scores)[:, 1]

    def template_amplitudes(self, point: np.ndarray) -> list[float]:
        """The best amplitude of each template of each tracer in turn."""
        posterior = self.posterior
        if not any(noise.templates for noise in posterior.noises):
            return []
        predicted = posterior.model(posterior.linear(point), posterior.values)[0]
        tracers = zip(posterior.noises, predicted, self.data, strict=True)
        return [
            float(a) for noise, f, d in tracers for a in noise.fit_templates(combine([(1.0, d), (-1.0, f)]))
        ]

    def _weigh(
        self, predicted: Sequence[np.ndarray], data: Sequence[np.ndarray]
    ) -> tuple[list[float], list[np.ndarray]]:
        posterior = self.posterior
        tracers = zip(posterior.noises, posterior.values.noise_amplitudes(), predicted, data, strict=True)
        pairs = [noise.misfit(f, d, level * self.temperature) for noise, level, f, d in tracers]
        return [chi2 for chi2, _ in pairs], [bar for _, bar in pairs]
