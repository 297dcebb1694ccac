"""Hides a result's cosmology behind offsets that follow from a secret.

The secret gives a hidden cosmology. Each estimate is moved by the difference between what that and the
config's cosmology predict, as in Muir et al. (2020), so the blinded result is still that of a plausible
universe. The offsets depend on nothing else: parts agree as well as they did, and a second run gives nothing
away.
"""

import copy
import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unevolve.config.background import with_matter_era
from unevolve.config.cosmology import DILATIONS
from unevolve.config.keys import flatten
from unevolve.config.parameters import describe
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.estimator import dilation
from unevolve.estimator.bao import fit_bao
from unevolve.estimator.hod_prior import summed
from unevolve.estimator.joint import f_sigma8
from unevolve.estimator.result import Result, plain, weak_bao_notes
from unevolve.estimator.tracers import prior_notes
from unevolve.forward.potential_bias import bias_phi

NOTICE = (
    "BLINDED: the bandpowers, distances and cosmological parameters are moved by secret offsets. Errors "
    "that depend on those values move with them. The checks of the fit are true. `unevolve unblind` lifts "
    "this."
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
#: No offset is less than this share of the largest, so every secret hides something.
_LEAST = 0.25
#: A key that is not listed may hold the answer, and is left out. These are settings, errors or checks.
_KEPT = (
    "format", "redshift", "geometry", "k_trusted", "trust", "k_edges", "k", "modes", "fiducial", "power",
    "error", "parameters", "covariance", "window", "window_fallback", "monte_carlo_error", "fisher_error",
    "noise_bias", "response", "amplitude", "comparison", "window_kind", "quadrature", "observed_fraction",
    "templates", "reconstruction", "mocks", "rows", "convergence", "provenance",
)  # fmt: skip
_KEPT_WITHIN = {
    "joint": ("labels", "estimate", "covariance", "prior_covariance"),
    "calibration": ("size", "mesh", "volume_ratio", "mocks"),
    "tracer_model": ("parameters", "prior_shares", "chi2", "summaries", "halos"),
}
_OF_ESTIMATES = ("names", "chi2", "degrees_of_freedom", "inflation", "redshift", "k_max")
_VARIANTS = ("standard", "without_learnt", "standard_without_learnt", "distances")
_NUMBER = re.compile(r"[-+]?\d*\.\d+(e[-+]\d+)?|(?<=to )\S+(?= under)|(?<=by )[-+]\S+(?=:)")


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
    shown = {key: copy.deepcopy(result[key]) for key in _KEPT if key in result}
    for key, words in _KEPT_WITHIN.items():
        shown |= {key: {word: copy.deepcopy(result[key][word]) for word in words}} if key in result else {}
    config, stretch = result["provenance"]["config"], secret.stretch(start, result["redshift"])
    alpha, anisotropy = np.linalg.solve(dilation.MIXING, stretch)
    # The fiducial is then an earlier estimate, and the errors are in proportion to it.
    follows = "cosmology" in result or config["estimator"]["iterations"] > 0

    _move_bandpowers(shown, *_factors(result, secret, start, template, alpha), follows)
    for name, entry in shown["parameters"].items():
        if not (describe(name).per_tracer or entry["degenerate"]):
            offset = anisotropy if name == "anisotropy" else secret.offset(name)
            entry |= {
                "value": entry["value"] + offset,
                "fiducial": entry["fiducial"] + (offset if follows else 0),
            }
            shown["joint"]["estimate"][shown["joint"]["labels"].index(name)] = entry["value"]
    shown["bao"], shown["dilation"] = fit_bao(shown, template, start.no_wiggle(template)), None
    if found := result["dilation"]:
        units = np.array([found[name]["fiducial"] for name in dilation.DISTANCES])
        moved = dilation.dilations(shown, shown["bao"]["alpha"], shown["parameters"]["anisotropy"]["value"])
        shown["dilation"] = found | dilation.in_units(*moved, units)

    if "cosmology" in result:
        shown |= _moved_cosmology(result, secret, start)
    names = [*config["cosmology"]["free"], *result["parameters"]]
    telling = re.compile(
        "|".join(["times the fiducial", "their bias is", *(rf"\b{re.escape(name)}\b(?!/)" for name in names)])
    )
    derived = [*prior_notes(result), *weak_bao_notes(result)]
    for kind in ("warnings", "notes"):
        kept = [text for text in result[kind] if text not in derived]
        shown[kind] = [_NUMBER.sub("(blinded)", text) if telling.search(text) else text for text in kept]
    shown["notes"] += [*prior_notes(shown), *weak_bao_notes(shown)]
    shown["warnings"].insert(0, NOTICE)
    return plain({key: shown[key] for key in result if key in shown} | {"blinded": True})


def _factors(
    result: Result, secret: Secret, start: Cosmology, template: PowerSpectrum, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The hidden cosmology's bandpowers over the config's; and those. Their BAO are where they were found."""
    k, weights = (np.array(result["quadrature"][word], float) for word in ("k", "weight"))
    k, smooth = np.where(weights > 0, k, k.max()), start.no_wiggle(template)
    found = result["bao"]["alpha"]["value"] if result["bao"] else 1.0
    before, after, redshift = start, secret.hidden(start, "omega_m", "sigma8"), 0.0
    if "cosmology" in result:
        # From the estimate to the blinded one. Any other step would be a second equation for the offsets.
        free = result["provenance"]["config"]["cosmology"]["free"]
        true = {name: _values(result["cosmology"])[name] for name in free}
        before, redshift = _near(start, true), result["redshift"]
        after = _near(after, {name: value + secret.offset(name) for name, value in true.items()})
    tilt = after.rough_power(redshift)(k) / before.rough_power(redshift)(k)

    def bandpowers(dilated: float, factor: np.ndarray | float) -> np.ndarray:
        return np.sum(weights * factor * smooth(k) * template(k / dilated) / smooth(k / dilated), 1)

    own = bandpowers(found, 1.0)
    factors = bandpowers(found + alpha, tilt) / own
    # Where the level is not measured, it stays the fiducial's.
    unmeasured = result["amplitude"]["free"] and "cosmology" not in result
    return factors / (np.average(factors, weights=result["modes"]) if unmeasured else 1), own


def _move_bandpowers(shown: Result, factors: np.ndarray, theory: np.ndarray, follows: bool) -> None:
    power, window = (np.array(shown[key], float) for key in ("power", "window"))
    if follows:
        scales, joint = np.ones(len(shown["joint"]["labels"])), shown["joint"]
        scales[: len(factors)], square = factors, np.outer(factors, factors)
        for key, factor in {
            **dict.fromkeys(("fiducial", "power", "error", "monte_carlo_error", "fisher_error"), factors),
            **{"covariance": square, "response": 1 / square, "noise_bias": 1 / factors},
            "window": np.outer(factors, 1 / factors),
        }.items():
            shown[key] = np.array(shown[key], float) * factor
        for key in ("covariance", "prior_covariance"):
            joint[key] = np.array(joint[key], float) * np.outer(scales, scales)
    else:
        shown["power"] = power + window @ ((factors - 1) * theory)
    bins = len(factors)
    # The catch-all bin is not moved, so it is not shown.
    for place, label in enumerate(shown["joint"]["labels"]):
        if label not in shown["parameters"]:
            shown["joint"]["estimate"][place] = shown["power"][place] if place < bins else None
    shown["score"] = shown["noise_bias"] + np.array(shown["response"], float) @ (
        shown["power"] - shown["fiducial"]
    )


def _moved_cosmology(result: Result, secret: Secret, start: Cosmology) -> Result:
    """The keys `cosmology` and `tracer_model`."""
    found, config = result["cosmology"], result["provenance"]["config"]
    model = _Model(start, result["redshift"], dict(flatten(config["parameters"])))
    offsets = {name: secret.offset(name) for name in config["cosmology"]["free"]}

    def block(own: Result | None) -> Result | None:
        if not own or "marginalised" not in own:  # a job that release 57f0f1f queued stores none
            return None
        shifts = dict(offsets)
        if DILATIONS[0] in own["marginalised"]["names"]:
            units = np.array([model.distance(name, {}) for name in dilation.DISTANCES])
            shifts |= dict(
                zip(dilation.DISTANCES, secret.stretch(start, model.redshift) * units, strict=True)
            )
        return {word: own[word] for word in _OF_ESTIMATES if word in own} | _moved_solve(own, model, shifts)

    if not (cosmology := block(found)):
        raise InputError("an earlier version made this result, which cannot be blinded safely: run again")
    cosmology |= {
        **{word: block(found.get(word)) for word in _VARIANTS},
        "learnt": found["learnt"] and {word: x for word, x in found["learnt"].items() if "bias" not in word},
        "by_k_max": [block(each) for each in found["by_k_max"]],
    }
    if "tracer_model" not in result:
        return {"cosmology": cosmology}
    ratio = _sigma8(_values(found)) / _sigma8(_values(cosmology))
    tracers = {word: result["tracer_model"][word] for word in _KEPT_WITHIN["tracer_model"]}
    tracers["parameters"] = {
        name: {word: x * ratio ** describe(name).order for word, x in entry.items()}
        for name, entry in tracers["parameters"].items()
    }
    return {"cosmology": cosmology, "tracer_model": tracers}


def _values(block: Result) -> dict[str, float]:
    return {name: entry["value"] for name, entry in block["parameters"].items()}


def _sigma8(values: Mapping[str, float]) -> float:
    return describe("sigma8").inside(values.get("sigma8", 1.0))


@dataclass(frozen=True)
class _Model:
    """How parameters, what the data measure, and derived quantities follow from each other.

    The data measure λ σ8ⁿ of a bias or growth rate λ of order n, and the distances D/r_d in the place of α∥
    and α⊥. `fixed` has the config's values of the parameters that are not solved for.
    """

    start: Cosmology
    redshift: float
    fixed: Mapping[str, Any]

    def distance(self, name: str, values: Mapping[str, float]) -> float:
        """D_H/r_d or D_M/r_d without a dilation."""
        cosmology = _near(self.start, values)
        of = cosmology.hubble_distance if name == "DH_over_rd" else cosmology.comoving_distance
        return float(of(self.redshift)) / cosmology.sound_horizon

    def unit(self, name: str, values: Mapping[str, float]) -> float:
        """What the data measure, over the parameter."""
        if name in dilation.NAMES:
            return self.distance(dilation.DISTANCES[dilation.NAMES.index(name)], values)
        return _sigma8(values) ** describe(name).order

    def quantity(self, name: str, values: Mapping[str, float]) -> float:
        if name in values:
            return values[name]
        if name == "f_sigma8":
            return f_sigma8(self.start, _inside(self.start, values) | _growth(values), self.redshift)
        if name in dilation.DISTANCES:
            return values[dilation.NAMES[dilation.DISTANCES.index(name)]] * self.distance(name, values)
        tracer, known = name.removesuffix("b_phi_f_nl"), {**self.fixed, **values}
        bias, excess = (
            known.get(tracer + word, known.get(word, describe(word).default or 0.0))
            for word in ("bias", "bias_phi_excess")
        )
        return float(bias_phi(bias, excess) * values["f_nl"])


def _moved_solve(own: Result, model: _Model, offsets: Mapping[str, float]) -> Result:
    """One solve's estimates with `offsets` added, and all that follows from them derived again.

    The covariance of a derived quantity holds its Jacobian, and so the point at which that was taken. Only
    the covariance of the measured combinations m(θ) is kept. What is shown, q(θ), then has T C Tᵀ, with
    T = (∂q/∂θ) (∂m/∂θ)⁻¹ at the blinded estimate, times ∂m/∂θ at the true one.
    """
    solve = own["marginalised"]
    true = dict(zip(solve["names"], solve["values"], strict=True))
    moved = {name: value + offsets.get(name, 0.0) for name, value in true.items()}
    shifts = {
        name: offsets.get(distance, 0.0)
        for name, distance in zip(dilation.NAMES, dilation.DISTANCES, strict=True)
    }
    for name in true.keys() - offsets.keys():
        moved[name] = (true[name] * model.unit(name, true) + shifts.get(name, 0.0)) / model.unit(name, moved)

    def measured(values: Mapping[str, float]) -> list[float]:
        return [value * model.unit(name, values) for name, value in values.items()]

    shown = [*own["parameters"], *own.get("tracer_model", ())]

    def quantities(values: Mapping[str, float]) -> list[float]:
        return [model.quantity(name, values) for name in shown]

    carry = _jacobian(quantities, moved) @ np.linalg.solve(
        _jacobian(measured, moved), _jacobian(measured, true)
    )
    covariance = carry @ solve["covariance"] @ carry.T
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    entries = {
        name: {"value": value, "error": error}
        for name, value, error in zip(shown, quantities(moved), errors, strict=True)
    }
    first = slice(len(own["covariance"]))
    by_prior = {prior: (carry @ shift)[first] for prior, shift in solve["by_prior"].items()}
    squares = np.reshape([*by_prior.values()], (-1, first.stop)) ** 2
    shares = summed(list(by_prior), squares / np.maximum(errors[first] ** 2, 1e-300))
    found = {
        "parameters": {name: entries[name] for name in own["parameters"]},
        "covariance": covariance[first, first],
        "tracer_model": {name: entries[name] for name in own.get("tracer_model", ())},
        "by_prior": by_prior,
        "prior_shares": {
            name: {prior: each[i] for prior, each in shares.items()} for i, name in enumerate(shown[first])
        },
    }
    return {word: value for word, value in found.items() if word in own}


def _jacobian(function: Callable[[Mapping[str, float]], list[float]], at: Mapping[str, float]) -> np.ndarray:
    columns = []
    for name, value in at.items():
        step = describe(name).step / 100
        up, down = (function({**at, name: value + each}) for each in (step, -step))
        columns.append(np.subtract(up, down) / (2 * step))
    return np.transpose(columns)


def _inside(start: Cosmology, values: Mapping[str, float]) -> dict[str, float]:
    inside = {name: describe(name).inside(values[name]) for name in vars(start) if name in values}
    return with_matter_era(inside, start.w0, start.wa)


def _growth(values: Mapping[str, float]) -> dict[str, float]:
    """fσ8 is linear in these. Held at a limit, they would take its error away."""
    return {name: values[name] for name in ("sigma8", "growth_rate") if name in values}


def _near(start: Cosmology, values: Mapping[str, float]) -> Cosmology:
    return replace(start, **_inside(start, values))
