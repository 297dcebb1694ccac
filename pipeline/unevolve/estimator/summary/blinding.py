"""Hides a result's cosmology behind offsets that follow from a secret.

The secret gives a hidden cosmology. Each estimate is moved by the difference between what that and the
config's cosmology predict, as in Muir et al. (2020), so the blinded result is still that of a plausible
universe. The offsets depend on nothing else: parts agree as well as they did, and a second run gives nothing
away.

The records of `unevolve.results` declare which of their fields are shown or withheld. This module supplies
those that are moved or derived, and `Record.with_blinded` refuses to let one through that it does not supply.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from unevolve.config.keys import flatten
from unevolve.config.parameters import describe
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.estimator.cosmology.derived import DISTANCES, Theory, Values, jacobian, transformed
from unevolve.estimator.summary import dilation
from unevolve.estimator.summary.bao import fit_bao
from unevolve.estimator.summary.posterior import with_posterior
from unevolve.estimator.summary.result import derived_notes
from unevolve.results.cosmology import Constraints, CosmologyResult, Estimate
from unevolve.results.findings import warning
from unevolve.results.run import Result
from unevolve.results.sections import LinearMap

NOTICE = warning(
    "blinded",
    "BLINDED: the bandpowers, distances and cosmological parameters are moved by secret offsets. Errors that "
    "depend on those values move with them. The checks of the fit are true. `unevolve unblind` lifts this.",
)
#: The largest offsets: some times the errors of a survey like DESI. Other parameters get two of their steps.
_LARGEST = {
    "sigma8": 0.15,
    "omega_m": 0.05,
    "w0": 0.2,
    "growth_rate": 0.12,
    "ruler": 0.03,
    "anisotropy": 0.02,
}
#: No offset is less than this fraction of the largest, so every secret hides something.
_LEAST = 0.25
C = TypeVar("C", bound=Constraints)


@dataclass(frozen=True)
class Secret:
    phrase: str
    scale: float = 1.0

    def digest(self, word: str) -> bytes:
        # With the phrase last, the file's own checksum, which a run records, does not give this.
        return hashlib.sha256(f"unevolve blinding 1\n{word}\n{self.phrase}".encode()).digest()

    def offset(self, name: str) -> float:
        draw = int.from_bytes(self.digest(name)[:8]) / 2**63 - 1
        largest = _LARGEST.get(name) or 2 * describe(name).step
        return float(np.copysign(_LEAST + (1 - _LEAST) * abs(draw), draw)) * largest * self.scale

    def hidden(self, start: Cosmology, *names: str) -> Cosmology:
        return replace(start, **{n: describe(n).inside(getattr(start, n) + self.offset(n)) for n in names})

    def stretch(self, start: Cosmology, redshift: float) -> np.ndarray:
        """What is added to α∥ and α⊥."""
        other = self.hidden(start, "omega_m", "w0")
        along = other.hubble_distance(redshift) / start.hubble_distance(redshift)
        across = other.comoving_distance(redshift) / start.comoving_distance(redshift) if redshift else 1
        return np.log([along, across]) + dilation.MIXING @ [self.offset("ruler"), self.offset("anisotropy")]


def blinded(result: Result, secret: Secret, start: Cosmology, template: PowerSpectrum) -> Result:
    """`start` is the config's cosmology, and `template` its power."""
    config, model = result.provenance.config, result.tracer_model
    theory = Theory(start, result.redshift, dict(flatten(config.get("parameters", {}))))
    alpha, anisotropy = np.linalg.solve(dilation.MIXING, secret.stretch(start, result.redshift))
    # The fiducial is then an earlier estimate, and the errors are in proportion to it.
    follows = bool(result.cosmology) or config["estimator"]["iterations"] > 0

    def moved(name: str, own: Estimate) -> Estimate:
        offset = 0.0
        if not (describe(name).per_tracer or own.degenerate):
            offset = anisotropy if name == "anisotropy" else secret.offset(name)
        return own.with_blinded(
            value=own.value + offset, error=own.error, fiducial=own.fiducial + offset * follows
        )

    parameters = {name: moved(name, own) for name, own in result.parameters.items()}
    cosmology, ratio = None, 1.0
    if result.cosmology:
        cosmology = _moved_cosmology(result.cosmology, result.provenance.estimated, secret, theory)
        ratio = _sigma8(result.cosmology.values()) / _sigma8(cosmology.values())
    biases = (
        {name: _scaled(own, ratio ** describe(name).order) for name, own in model.parameters.items()}
        if model
        else {}
    )
    again = {finding.code for finding in derived_notes(result)}
    shown = result.with_blinded(
        **_moved_bandpowers(result, *_factors(result, secret, theory, template, alpha), parameters, follows),
        parameters=parameters,
        cosmology=cosmology,
        tracer_model=model and model.with_blinded(parameters=biases),
        findings=[NOTICE, *(each.with_blinded() for each in result.findings if each.code not in again)],
        bao=None,
        dilation=None,
    )
    shown = shown.replace(blinded=True, bao=fit_bao(shown, template, start.no_wiggle(template)))
    if result.dilation and shown.bao:
        found = dilation.dilations(shown, shown.bao.alpha, parameters["anisotropy"].value)
        shown = shown.replace(dilation=dilation.in_units_of(result.dilation, *found))
    return shown.having(*derived_notes(shown))


def _scaled(own: Estimate, factor: float) -> Estimate:
    return own.with_blinded(
        value=own.value * factor, error=own.error * factor, last_step=own.last_step * factor
    )


def _sigma8(values: Values) -> float:
    return describe("sigma8").inside(values.get("sigma8", 1.0))


def _factors(
    result: Result, secret: Secret, theory: Theory, template: PowerSpectrum, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The hidden cosmology's bandpowers over the config's; and those. Their BAO are where they were found."""
    start, k, weights = theory.start, result.quadrature.k, result.quadrature.weight
    k, smooth = np.where(weights > 0, k, k.max()), start.no_wiggle(template)
    found = result.bao.alpha.value if result.bao else 1.0
    before, after = start.rough_power(), secret.hidden(start, "omega_m", "sigma8").rough_power()
    if result.cosmology:
        # From the estimate to the blinded one. Any other step would be a second equation for the offsets.
        true = {name: result.cosmology.parameters[name].value for name in result.provenance.estimated}
        base = {"omega_m": start.omega_m, "sigma8": start.sigma8} | true
        before, after = (
            theory.cosmology({**theory.allowed(values), "sigma8": _sigma8(values)}).rough_power(
                theory.redshift
            )
            for values in (base, {name: value + secret.offset(name) for name, value in base.items()})
        )

    def bandpowers(dilated: float, factor: np.ndarray | float) -> np.ndarray:
        return np.sum(weights * factor * smooth(k) * template(k / dilated) / smooth(k / dilated), 1)

    own = bandpowers(found, 1.0)
    factors = bandpowers(found + alpha, after(k) / before(k)) / own
    # Where the amplitude is not measured, it stays the fiducial's.
    measured = result.has_amplitude or result.cosmology
    return factors / (1 if measured else np.average(factors, weights=result.modes)), own


def _moved_bandpowers(
    result: Result, factors: np.ndarray, theory: np.ndarray, parameters: Mapping[str, Estimate], follows: bool
) -> dict[str, np.ndarray | LinearMap]:
    """The fields that the bandpowers fill. If the fiducial `follows` the data, all is scaled with them."""
    scale = factors if follows else np.ones(len(factors))
    power = result.power * factors if follows else result.power + result.window @ ((factors - 1) * theory)
    fiducial, noise_bias = result.fiducial * scale, result.noise_bias / scale
    response = result.response / np.outer(scale, scale)
    # The catch-all bin is not moved, so it is not shown.
    rest = [
        parameters[label].value if label in parameters else np.nan
        for label in result.joint.labels[len(power) :]
    ]
    scales = np.append(scale, np.ones(len(rest)))
    return {
        **{name: getattr(result, name) * scale for name in ("error", "monte_carlo_error", "fisher_error")},
        "fiducial": fiducial,
        "power": power,
        "covariance": result.covariance * np.outer(scale, scale),
        "window": result.window * np.outer(scale, 1 / scale),
        "score": noise_bias + response @ (power - fiducial),
        "noise_bias": noise_bias,
        "response": response,
        "joint": result.joint.with_blinded(
            estimate=np.append(power, rest),
            covariance=result.joint.covariance * np.outer(scales, scales),
            prior_covariance=result.joint.prior_covariance * np.outer(scales, scales),
        ),
    }


def _moved_cosmology(
    found: CosmologyResult, free: list[str], secret: Secret, theory: Theory
) -> CosmologyResult:
    if not found.marginalised:  # as in a job that release 57f0f1f queued
        raise InputError("an earlier version made this result, which cannot be blinded safely: run again")
    offsets = {name: secret.offset(name) for name in free}
    stretch = dict(zip(DISTANCES, secret.stretch(theory.start, theory.redshift), strict=True))
    shifts = {
        DISTANCES[name]: stretch[name] * theory.distance(name, {}) for name in DISTANCES if found.distances
    }

    def moved(solve: C, **more: Any) -> C:
        return solve.with_blinded(**_moved_solve(solve, theory, offsets, shifts), posterior=None, **more)

    shown = moved(
        found,
        distances=found.distances and moved(found.distances),
        standard=found.standard and moved(found.standard),
        without_learnt=found.without_learnt and moved(found.without_learnt),
        by_k_max=[moved(solve) for solve in found.by_k_max],
    )
    # The ranges cut the blinded Gaussian. A true posterior that was only shifted would show the offset.
    return with_posterior(shown, theory.start)


def _moved_solve(solve: Constraints, theory: Theory, offsets: Values, shifts: Values) -> Any:
    """The fields of one solve, with `offsets` added to the free parameters and `shifts` to the distances.

    The covariance of a derived quantity holds its Jacobian, and so the point at which that was taken. Only
    the covariance of what the data measure, m(θ), is kept: λ σ8ⁿ for a bias or growth rate λ of order n, and
    a distance for a dilation. So δθ′ = (∂m/∂θ)⁻¹ at the blinded estimate, times ∂m/∂θ at the true one, δθ.
    """
    distances = {alpha: name for name, alpha in DISTANCES.items()}

    def unit(name: str, values: Values) -> float:
        if name in distances:
            return theory.distance(distances[name], theory.allowed(values))
        return _sigma8(values) ** describe(name).order

    def measured(values: Values) -> list[float]:
        return [value * unit(name, values) for name, value in values.items()]

    true = dict(zip(solve.marginalised.names, solve.marginalised.values, strict=True))
    moved = {name: value + offsets.get(name, 0.0) for name, value in true.items()}
    for name in true.keys() - offsets.keys():
        moved[name] = (true[name] * unit(name, true) + shifts.get(name, 0.0)) / unit(name, moved)
    carry = np.linalg.solve(jacobian(measured, moved), jacobian(measured, true))
    more = [name for name in solve.parameters if name not in solve.names]
    return theory.fields(
        transformed(solve.marginalised, moved, carry), solve.names, more, [*solve.tracer_model]
    )
