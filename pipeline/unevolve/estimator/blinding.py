"""Hides a result's cosmology behind offsets that follow from a secret.

The secret gives a hidden cosmology. Each estimate is moved by the difference between what that and the
config's cosmology predict, as in Muir et al. (2020), so the blinded result is still that of a plausible
universe. The offsets depend on nothing else: parts agree as well as they did, and a second run gives nothing
away.
"""

import copy
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unevolve.config.parameters import describe
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator import dilation
from unevolve.estimator.bao import fit_bao
from unevolve.estimator.joint import f_sigma8
from unevolve.estimator.result import Result, plain

NOTICE = (
    "BLINDED: the bandpowers, distances and cosmological parameters are moved by secret offsets. The errors "
    "and "
    "the checks of the fit are true. `unevolve unblind` lifts this."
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
_OF_ESTIMATES = (
    "names", "covariance", "prior_shares", "by_prior", "chi2", "degrees_of_freedom", "inflation",
    "redshift", "k_max",
)  # fmt: skip
_VARIANTS = ("standard", "without_learnt", "standard_without_learnt", "distances")
_NUMBER = re.compile(r"[-+]?\d*\.\d+(e[-+]\d+)?|(?<=to )[-+]?\d+(?= under)")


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
        shown |= _moved_cosmology(result, secret, start, stretch, shown.get("tracer_model"))
    names = [*config["cosmology"]["free"], *result["parameters"]]
    telling = re.compile(
        "|".join(["times the fiducial", "their bias is", *(rf"\b{re.escape(name)}\b(?!/)" for name in names)])
    )
    for kind in ("warnings", "notes"):
        shown[kind] = [
            _NUMBER.sub("(blinded)", text) if telling.search(text) else text for text in result[kind]
        ]
    shown["warnings"].insert(0, NOTICE)
    return plain({key: shown[key] for key in result if key in shown} | {"blinded": True})


def _factors(
    result: Result, secret: Secret, start: Cosmology, template: PowerSpectrum, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The hidden cosmology's bandpowers over the config's; and those. Their BAO are where they were found."""
    k, weights = (np.array(result["quadrature"][word], float) for word in ("k", "weight"))
    k, smooth = np.where(weights > 0, k, k.max()), start.no_wiggle(template)
    found = result["bao"]["alpha"]["value"] if result["bao"] else 1.0
    tilt = secret.hidden(start, "omega_m", "sigma8").rough_power()(k) / start.rough_power()(k)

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


def _moved_cosmology(
    result: Result, secret: Secret, start: Cosmology, stretch: np.ndarray, tracers: Mapping[str, Any] | None
) -> Result:
    found, redshift = result["cosmology"], result["redshift"]
    offsets = {name: secret.offset(name) for name in result["provenance"]["config"]["cosmology"]["free"]}
    true = {name: found["parameters"][name]["value"] for name in offsets}
    moved = {name: true[name] + offsets[name] for name in offsets}
    offsets["f_sigma8"] = f_sigma8(start, moved, redshift) - found["parameters"]["f_sigma8"]["value"]
    for name in [name for name in found["names"] if name.endswith("b_phi_f_nl")]:
        offsets[name] = found["parameters"][name]["value"] * offsets["f_nl"] / true["f_nl"]
    offsets |= dict(zip(dilation.NAMES, stretch, strict=True))
    if found.get("distances"):
        units = (
            np.array([start.hubble_distance(redshift), start.comoving_distance(redshift)])
            / start.sound_horizon
        )
        offsets |= dict(zip(dilation.DISTANCES, stretch * units, strict=True))

    def block(own: Mapping[str, Any] | None) -> Result | None:
        if not own:
            return None
        entries = own["parameters"].items()
        values = {
            n: {"value": e["value"] + offsets[n], "error": e["error"]} for n, e in entries if n in offsets
        }
        return {word: own[word] for word in _OF_ESTIMATES if word in own} | {"parameters": values}

    # The data measure b σ8, and so the bias would give σ8 away.
    ratio = (
        describe("sigma8").inside(true["sigma8"]) / describe("sigma8").inside(moved["sigma8"])
        if "sigma8" in true
        else 1
    )

    def rescaled(entries: Mapping[str, Any]) -> Result:
        return {
            n: {w: x * ratio ** describe(n).order for w, x in entry.items()} for n, entry in entries.items()
        }

    cosmology = (block(found) or {}) | {
        **{word: block(found.get(word)) for word in _VARIANTS},
        "learnt": found["learnt"] and {word: x for word, x in found["learnt"].items() if "bias" not in word},
        "by_k_max": [block(each) for each in found["by_k_max"]],
        "tracer_model": rescaled(found["tracer_model"]),
    }
    model = {"tracer_model": {**tracers, "parameters": rescaled(tracers["parameters"])}} if tracers else {}
    return {"cosmology": cosmology, **model}
