"""The posterior of the cosmological parameters within their physical ranges, as weighted samples.

    p(θ) ∝ exp[−(θ − θ̂)ᵀ C⁻¹ (θ − θ̂) / 2]   inside the ranges, and 0 outside

θ̂ and C are the estimate and its covariance, with the nuisance parameters marginalised. So the statistics are
taken to be linear in θ at fixed b σ8, b₂ σ8² and so on, and the biases' priors act on those products, as they
are at the last expansion point. Priors on b and b₂ themselves would favour a low σ8 by their volume alone.

Nothing but θ̂, C and the config is read. A blinded estimate therefore gives a blinded posterior, and the
estimate that is joined from several parts meets the ranges only once.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import scipy
from scipy.special import log_ndtr

from unevolve.config.parameters import EARLIEST_W, PARAMETERS
from unevolve.cosmology.model import Cosmology
from unevolve.results.cosmology import Estimates
from unevolve.results.posterior import Marginal, Posterior

#: A power of two, as a Sobol sequence needs. The ends of the intervals are then good to about 0.02σ.
_SAMPLES = 4096
#: These set the growth history. fσ8 is computed at this many samples for each of them that is free.
_OF_GROWTH, _NODES = ("omega_m", "w0", "wa", "m_nu"), 8
#: CAMB needs some cold dark matter.
_LEAST_DARK_MATTER = 0.01
E = TypeVar("E", bound=Estimates)


@dataclass(frozen=True, eq=False)
class Chain:
    """Independent samples. `ranges` has the parameters with a flat prior, and the others are derived.

    Attributes:
        chi2: −2 ln p of each sample, to a constant.
        inside: The fraction of the Gaussian that lies within the ranges.
    """

    samples: dict[str, np.ndarray]
    weights: np.ndarray
    chi2: np.ndarray
    ranges: dict[str, tuple[float, float]]
    inside: float

    def marginal(self, name: str) -> Marginal:
        order = np.argsort(self.samples[name])
        values, weights = self.samples[name][order], self.weights[order]
        below = (np.cumsum(weights) - weights / 2) / weights.sum()
        ends = self.ranges.get(name)

        def quantile(fraction: float) -> float:
            return float(np.interp(fraction, below, values))

        def interval(mass: float) -> np.ndarray:
            central = quantile((1 - mass) / 2), quantile((1 + mass) / 2)
            limits = [(ends[0], quantile(mass)), (quantile(1 - mass), ends[1])] if ends else []
            return np.array(min([central, *limits], key=lambda each: each[1] - each[0]))

        return Marginal(
            median=quantile(0.5),
            interval_68=interval(0.6827),
            interval_95=interval(0.9545),
            range=np.array(ends) if ends else None,
        )


def with_posterior(found: E, start: Cosmology) -> E:
    """`start` is the config's cosmology, which has the parameters that are held."""
    if not (chain := chain_of(found, start)):
        return found
    marginals = {name: chain.marginal(name) for name in chain.samples}
    return found.replace(posterior=Posterior(parameters=marginals, outside=round(1 - chain.inside, 4)))


def physical_range(name: str, start: Cosmology, free: list[str]) -> tuple[float, float]:
    """The range in which mocks can be made, but with no negative mass."""
    low, high = PARAMETERS[name].low, PARAMETERS[name].high
    if (other := {"w0": "wa", "wa": "w0"}.get(name)) and other not in free:
        high = min(high, EARLIEST_W - getattr(start, other))
    return 0.0 if name == "m_nu" else low, high


def chain_of(found: Estimates, start: Cosmology) -> Chain | None:
    """By the GHK sampler (Geweke 1989), which works however far outside the ranges the estimate lies.

    Each parameter in turn is drawn from its Gaussian given the earlier ones, cut to its range. A sample's
    weight is the product of the fractions that those cuts have kept. None if nothing has an error.
    """
    names = [name for name in found.names if name != "f_sigma8" and found.parameters[name].error > 0]
    if not names:
        return None
    ranges = {name: physical_range(name, start, names) for name in names if name in PARAMETERS}

    def kept(name: str) -> float:
        own = found.parameters[name]
        low, high = (np.array(ranges.get(name, (-np.inf, np.inf))) - own.value) / own.error
        return round(float(_log_mass(low, high)), 3)

    # The weights are most uniform if the parameter that is cut most comes first.
    order = sorted(names, key=kept)
    places = [found.names.index(name) for name in order]
    covariance = found.covariance[np.ix_(places, places)]
    # b_φ f_NL is a multiple of f_NL where the biases are held, and the covariance is then singular.
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance)))
    uniform = scipy.stats.qmc.Sobol(len(order), seed=0).random(_SAMPLES)
    normal, log_weights = np.zeros_like(uniform), np.zeros(_SAMPLES)
    drawn: dict[str, np.ndarray] = {}
    for i, name in enumerate(order):
        mean = found.parameters[name].value + normal @ root[i]
        low, high = ((end - mean) / root[i, i] for end in _ends(name, ranges, drawn))
        normal[:, i] = scipy.stats.truncnorm.ppf(uniform[:, i], low, high)
        log_weights += _log_mass(low, high)
        drawn[name] = mean + root[i, i] * normal[:, i]
    samples = {name: drawn[name] for name in names}
    if "f_sigma8" in found.names and found.parameters["f_sigma8"].error > 0:
        samples["f_sigma8"] = _f_sigma8(drawn, start, found.redshift)
    weights = np.exp(log_weights - log_weights.max())
    return Chain(samples, weights, np.sum(normal**2, 1), ranges, float(np.exp(log_weights).mean()))


def _ends(
    name: str, ranges: Mapping[str, tuple[float, float]], drawn: Mapping[str, np.ndarray]
) -> tuple[float, np.ndarray | float]:
    """The range of a parameter, given those that are `drawn` already. w₀ + wₐ must leave an era of matter."""
    low, high = ranges.get(name, (-np.inf, np.inf))
    if name in ("w0", "wa") and (other := drawn.get("w0", drawn.get("wa"))) is not None:
        return low, np.minimum(high, EARLIEST_W - other)
    return low, high


def _log_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """ln [Φ(high) − Φ(low)], from the tail in which that does not round to zero."""
    mirrored = low > 0
    upper = log_ndtr(np.where(mirrored, -low, high))
    lower = log_ndtr(np.where(mirrored, -high, low))
    return upper + np.log1p(-np.exp(lower - upper))


def _f_sigma8(samples: Mapping[str, np.ndarray], start: Cosmology, redshift: float) -> np.ndarray:
    """σ8 g, or σ8 f g if the growth rate f is free. ln g is a quadratic fit to its value at some samples."""
    varied = {name: samples[name] for name in _OF_GROWTH if name in samples}
    rate = samples.get("growth_rate")

    def node(i: int) -> Cosmology:
        own = replace(start, sigma8=1.0, **{name: float(values[i]) for name, values in varied.items()})
        return replace(own, omega_m=max(own.omega_m, own.omega_b + own.omega_nu + _LEAST_DARK_MATTER))

    def terms(values: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        linear = [np.ones(count), *(np.log(x) if name == "omega_m" else x for name, x in values.items())]
        return np.transpose([a * b for a, b in itertools.combinations_with_replacement(linear, 2)])

    nodes = [node(i) for i in range(max(_NODES * len(varied), 1))]
    exact = np.log([own.f_sigma8(redshift, None if rate is None else 1.0) for own in nodes])
    at_nodes = {name: np.array([getattr(own, name) for own in nodes]) for name in varied}
    coefficients = np.linalg.lstsq(terms(at_nodes, len(nodes)), exact)[0]
    growth = np.exp(terms(varied, _SAMPLES) @ coefficients)
    return growth * samples.get("sigma8", start.sigma8) * (1.0 if rate is None else rate)
