"""Whether a theory's growth and distances are near enough to the mocks' for a run's bandpowers to hold."""

from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.results.run import Result

#: A cause, and what to say of it.
Doubt = tuple[str, str]
#: The bias, in σ of the power's amplitude, that the wrong growth rate may cause.
_TOLERATED = 0.5
#: A free amplitude takes up most of that, but the tracer model was fitted with the mocks' rate. A choice.
_RATE = 0.15
#: The spread of the growth rate over the bins. Neutrinos of 0.6 eV in all give 0.02.
_SCALE_DEPENDENCE = 0.03
#: The anisotropy is estimated to first order, and one dilation stands for all redshifts. A choice.
_DILATION = 0.15
#: D_M over the radial distance differs from 1 by Ω_k (χ H₀ / c)² / 6: this is |Ω_k| = 0.03 at z = 0.5.
_CURVATURE = 1e-3

_AGAIN = " If such theories fit, run again with one of them under [cosmology], or use cosmology.free."


def cosmology_in(values: dict[str, float]) -> Cosmology:
    """From a table of a result, which may be older than some of the parameters."""
    return Cosmology(**{each.name: values[each.name] for each in fields(Cosmology) if each.name in values})


class Validity:
    """`precision` is the relative error of the bandpowers' amplitude, or None if that is free."""

    def __init__(self, result: Result, precision: float | None) -> None:
        config = result.provenance.config
        values = config["parameters"] | ((result.cosmology and result.cosmology.pivot) or {})
        self._mocks = cosmology_in(config["cosmology"] | values)
        self._redshift = config["cosmology"]["redshift"]
        self._precision, self._bias = precision, values.get("bias", 1.0)
        self._given_rate = values.get("growth_rate")
        measured = (*config["parameters"].get("estimate", ()), *result.provenance.estimated)
        self._assumes_rate = config["model"]["redshift_space"] and "growth_rate" not in measured

    def of_growth(self, growth: np.ndarray, step: float) -> Iterator[Doubt]:
        """`growth` is the theory's Δ ln D at each k, from `step` before the run's redshift until then."""
        a, earlier = 1 / (1 + self._redshift), 1 / (1 + self._redshift + step)
        own = self._mocks.growth_rate(a)
        rates = own * growth / np.log(self._mocks.growth(a) / self._mocks.growth(earlier))
        rate, assumed = float(np.median(rates)), own if self._given_rate is None else self._given_rate
        if np.ptp(rates) > _SCALE_DEPENDENCE * abs(rate):
            yield (
                "scales",
                f"A theory's growth rate changes by {np.ptp(rates / rate):.0%} across the bins. The mocks' "
                "is the same on all scales, so the likelihood may not hold for it: narrow the priors.",
            )
        if self._precision is None:
            wrong = abs(rate - assumed) > _RATE * assumed
        else:
            wrong = abs(self._kaiser(rate) / self._kaiser(assumed) - 1) > _TOLERATED * self._precision
        if self._assumes_rate and wrong:
            yield (
                "growth",
                f"A theory has the growth rate {rate:.3f}. The run took redshift space out with "
                f"{assumed:.3f}, so its bandpowers are biased for that theory." + _AGAIN,
            )

    def of_distances(self, along: float, across: float, curved: float) -> Iterator[Doubt]:
        """From the theory's D_H and D_M over the run's, and its D_M over its radial distance."""
        if max(abs(along - 1), abs(across - 1)) > _DILATION:
            yield (
                "distances",
                f"A theory's distances are {along:.2f} and {across:.2f} times the run's, along and across "
                "the line of sight. Rescaling so far is an extrapolation." + _AGAIN,
            )
        if abs(curved - 1) > _CURVATURE:
            yield (
                "curvature",
                "A theory is curved, and the run's mocks are flat. Its distances are used at the run's "
                "redshift alone, and the likelihood is not tested for it.",
            )

    def _kaiser(self, rate: float) -> float:
        """What redshift space and the bias multiply the monopole by."""
        return self._bias**2 + 2 * self._bias * rate / 3 + rate**2 / 5
