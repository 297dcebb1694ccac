"""What follows from the parameters of a solve: fσ8, b_φ f_NL and the distances, with their covariance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unevolve.config.parameters import describe, with_matter_era
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.hod_prior import summed
from unevolve.forward.potential_bias import bias_phi
from unevolve.results.cosmology import Solved, estimates_of

Values = Mapping[str, float]
#: Each distance, and the dilation that multiplies it.
DISTANCES = {"DH_over_rd": "alpha_parallel", "DM_over_rd": "alpha_perpendicular"}


def jacobian(function: Callable[[Values], Any], at: Values) -> np.ndarray:
    """Of a vector `function` of the parameters, by central differences."""
    columns = []
    for name, value in at.items():
        step = describe(name).step / 100
        up, down = (function({**at, name: value + each}) for each in (step, -step))
        columns.append(np.subtract(up, down) / (2 * step))
    return np.transpose(columns)


def transformed(solved: Solved, values: Values, matrix: np.ndarray) -> Solved:
    """Other `values`, whose changes are `matrix` times those of `solved`."""
    return Solved(
        names=list(values),
        values=np.array(list(values.values())),
        covariance=matrix @ solved.covariance @ matrix.T,
        by_prior={prior: matrix @ shift for prior, shift in solved.by_prior.items()},
    )


@dataclass(frozen=True)
class Theory:
    """The config's cosmology at the data's redshift, and its values of the parameters that are `fixed`."""

    start: Cosmology
    redshift: float
    fixed: Values = field(default_factory=dict)

    def cosmology(self, values: Values) -> Cosmology:
        return replace(self.start, **{name: values[name] for name in vars(self.start) if name in values})

    def allowed(self, values: Values) -> Values:
        """The nearest that make a universe. σ8 only scales it, and held at a limit would lose its error."""
        names = [name for name in vars(self.start) if name in values and name != "sigma8"]
        inside = {name: describe(name).inside(values[name]) for name in names}
        return {**values, **with_matter_era(inside, self.start.w0, self.start.wa)}

    def distance(self, name: str, values: Values) -> float:
        """D_H/r_d or D_M/r_d, without a dilation."""
        cosmology = self.cosmology(values)
        of = cosmology.hubble_distance if name == "DH_over_rd" else cosmology.comoving_distance
        return float(of(self.redshift)) / cosmology.sound_horizon

    def quantity(self, name: str, values: Values) -> float:
        """fσ8, a distance, or a tracer's b_φ f_NL, which needs no prior on b_φ."""
        if name == "f_sigma8":
            return self.cosmology(values).f_sigma8(self.redshift, values.get("growth_rate"))
        if name in DISTANCES:
            return values.get(DISTANCES[name], 1.0) * self.distance(name, values)
        tracer, known = name.removesuffix("b_phi_f_nl"), {**self.fixed, **values}
        bias, excess = (
            known.get(tracer + word, known.get(word, describe(word).default or 0.0))
            for word in ("bias", "bias_phi_excess")
        )
        return float(bias_phi(bias, excess) * values.get("f_nl", 0.0))

    def derived(self, solved: Solved, names: Sequence[str]) -> Solved:
        """The estimates of `names`, which are parameters or quantities q(θ), with C_q = J C Jᵀ."""

        def quantities(values: Values) -> list[float]:
            return [values[n] if n in values else self.quantity(n, self.allowed(values)) for n in names]

        at = dict(zip(solved.names, solved.values, strict=True))
        return transformed(solved, dict(zip(names, quantities(at), strict=True)), jacobian(quantities, at))

    def fields(self, solved: Solved, names: Sequence[str], more: Sequence[str], fitted: Sequence[str]) -> Any:
        """Those of `Constraints` that follow from `solved`. Only `names` have their covariance given."""
        every = self.derived(solved, [*names, *more, *fitted])
        found = estimates_of(every.names, every.values, every.covariance)
        first = slice(len(names))
        by_prior = {prior: shift[first] for prior, shift in every.by_prior.items()}
        squares = np.reshape(list(by_prior.values()), (-1, len(names))) ** 2
        shares = summed(list(by_prior), squares / np.maximum(np.diag(every.covariance)[first], 1e-300))
        return {
            "parameters": {name: found[name] for name in (*names, *more)},
            "covariance": every.covariance[first, first],
            "by_prior": by_prior,
            "tracer_model": {name: found[name] for name in fitted},
            "prior_shares": {
                name: {prior: each[i] for prior, each in shares.items()} for i, name in enumerate(names)
            },
        }
