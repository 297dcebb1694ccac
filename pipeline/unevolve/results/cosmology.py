"""Estimates of parameters, and the key `cosmology` of result.json."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from unevolve.results.posterior import Posterior
from unevolve.results.record import ABSENT, Array, Derived, Moved, Record, Shown, Withheld, default


class Estimate(Record):
    """A `degenerate` parameter has NaN for its value and its error."""

    value: Moved[float]
    error: Derived[float]
    fiducial: Moved[float] = ABSENT
    last_step: Moved[float] = ABSENT
    fisher_error: Shown[float] = ABSENT
    degenerate: Shown[bool] = ABSENT


class _WithError(Protocol):
    @property
    def value(self) -> float: ...
    @property
    def error(self) -> float: ...


def measured(estimate: _WithError) -> str:
    """With two digits of the error."""
    value, error = estimate.value, estimate.error
    if not error > 0:
        return "degenerate" if math.isnan(value) else f"{value:.4g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def estimates_of(
    names: Sequence[str], values: Sequence[float] | Array, covariance: Array
) -> dict[str, Estimate]:
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    return {name: Estimate(value=values[i], error=errors[i]) for i, name in enumerate(names)}


class Estimates(Record):
    """`covariance` is that of `names`, and `by_prior` has their shifts by 1σ of each prior."""

    names: Shown[list[str]]
    parameters: Moved[dict[str, Estimate]]
    covariance: Derived[Array]
    by_prior: Derived[dict[str, Array]] = ABSENT
    redshift: Shown[float] = ABSENT
    posterior: Derived[Posterior] = ABSENT

    def values(self) -> dict[str, float]:
        return {name: estimate.value for name, estimate in self.parameters.items()}


class Solved(Record):
    """The free and the nuisance parameters together, from which all else is derived."""

    names: Shown[list[str]]
    values: Moved[Array]
    covariance: Derived[Array]
    by_prior: Derived[dict[str, Array]]


class HodVerdict(Record):
    """Whether the data agree with the HOD-informed prior, which is then `used`."""

    used: Shown[bool]
    bias: Withheld[float]
    biases: Withheld[list[float]]
    chi2: Shown[float]
    degrees_of_freedom: Shown[int]
    priors: Shown[dict[str, list[float]]]


def prior_label(name: str) -> str:
    """What a reader calls a key of `prior_shares`."""
    return {"learnt": "HOD-informed", "pattern": "PCA templates", "bao": "BAO shift"}.get(name, name)


class Constraints(Estimates):
    """One solve for the cosmology."""

    tracer_model: Derived[dict[str, Estimate]]
    prior_shares: Derived[dict[str, dict[str, float]]]
    learnt: Shown[HodVerdict | None]
    chi2: Shown[float]
    degrees_of_freedom: Shown[int]
    inflation: Shown[float]
    marginalised: Withheld[Solved]
    pivot: Withheld[dict[str, float]]
    k_max: Shown[float] = ABSENT


class BlockFit(Record):
    """One statistic beside the best fit. The `residual` is their difference over the `error`."""

    k: Shown[Array]
    residual: Shown[Array]
    data: Withheld[Array]
    model: Withheld[Array]
    error: Withheld[Array]
    nuisance: Withheld[dict[str, Estimate]]


class BaoBlock(Record):
    """The BAO alone: the dilation α, and in a survey α_AP.

    `chi2` tests them against the other statistics, and `template_chi2` is what their own fit leaves.
    """

    significance: Shown[float]
    chi2: Shown[float]
    degrees_of_freedom: Shown[int]
    template_chi2: Shown[float]
    template_degrees_of_freedom: Shown[int]
    dilations: Withheld[dict[str, Estimate]]


class CosmologyResult(Constraints):
    """The estimate, and the other solves that it is compared with."""

    statistics: Shown[dict[str, BlockFit]] = default({})
    bao: Shown[BaoBlock | None] = ABSENT
    distances: Derived[Constraints | None] = default(None)
    standard: Derived[Constraints | None] = default(None)
    without_learnt: Derived[Constraints | None] = default(None)
    #: Always None. Release 57f0f1f's blinded results have this key.
    standard_without_learnt: Shown[None] = default(None)
    by_k_max: Derived[list[Constraints]] = default([])
