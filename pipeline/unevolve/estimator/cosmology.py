"""Cosmological parameters from the whole vector of statistics, with the tracer model marginalised.

The vector has the data's multipoles and skew spectra; and the MAP's scores E, skew spectra and
anisotropy. Mocks are drawn at a pivot θ_p, and θ̂ = θ_p + M (x − ⟨x⟩). A few passes bring the
pivot to the estimate, so nothing rests on x being linear over a long way.

The data measure b σ8, b₂ σ8² and so on, far better than σ8. The slope by σ8 is therefore taken with those
products held, and the solve is for u = λ (σ8 / σ8_p)ⁿ in the place of each such λ.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import chi2

from unevolve.config.cosmology import DILATIONS
from unevolve.config.parameters import describe
from unevolve.estimator.compression import Compressed, Samples, compressed
from unevolve.estimator.linear import Constraint
from unevolve.estimator.linearised import Linearised, kind, reach_of, vector_of
from unevolve.estimator.nuisance import constraints
from unevolve.estimator.occupations import PATTERNS, summed, tension
from unevolve.estimator.point import Point
from unevolve.estimator.potential import products
from unevolve.estimator.settings import EstimatorSettings, Prior
from unevolve.store.schemas import DataFit

#: A pass may move the pivot by about this many derivative steps: 0.24 in σ8, and 0.06 in Ω_m.
_REACH = 3.0
#: And a parameter of the tracer model by this share of its prior's width, as their degeneracies are curved.
_NEAR = 0.3
#: The last pass needs some prior to choose its weights where the data are silent. This many steps is none.
_FLAT = 100.0
#: The chance that a good fit is called bad.
_FALSE_ALARM = 1e-3
#: An error above this share of a value puts zero within 3σ, where nothing is linear in the parameter.
_LINEAR = 1 / 3
#: The shares of k_max at which the statistics are cut, to show how the result depends on the small scales.
_CUTS = 0.55, 0.7, 0.8
_OF_EVERY_SOLVE = "chi2", "degrees_of_freedom", "inflation", "marginalised"


#: What is given beside the free parameters; and for a survey whose dilations are free too.
Derived = Mapping[str, Callable[[Point], float]]
_GROWTH: Derived = {"f_sigma8": Point.f_sigma8}
_DISTANCES: Derived = {
    "DM_over_rd": Point.transverse_distance,
    "DH_over_rd": Point.radial_distance,
    **_GROWTH,
}


def _derived(settings: EstimatorSettings) -> Derived:
    return {**products(settings, dict(settings.values)), **_GROWTH}


def solved(
    settings: EstimatorSettings, model: Linearised, data: np.ndarray, last: bool = True
) -> tuple[Compressed, list[str], dict[str, Any] | None]:
    """The estimator of the scaled parameters, the names of its priors, and a verdict on the learnt one.

    All but the `last` are held back from too long a step.
    """
    samples = model.samples
    values, reach = dict(zip(samples.parameters, samples.fiducial, strict=True)), _FLAT if last else _REACH
    near = [Prior(name, values[name], reach * describe(name).step) for name in settings.free]
    near += [Prior(p.name, values[p.name], _NEAR * p.deviation) for p in settings.fitted if not last]
    named = constraints([*settings.fitted, *settings.free_priors])
    named |= {name: prior for name, prior in PATTERNS.items() if name in values}
    priors = [*(_scaled(each, values) for each in named.values()), *constraints(near).values()]
    fit = compressed(samples, priors, data)
    if not model.learnt:
        return fit, list(named), None
    more = model.learnt.constraints()
    verdict = model.learnt.judged(
        physical(samples, fit(data))["bias"], tension(fit.estimator, fit(data), more)
    )
    if not verdict["used"]:
        return fit, list(named), verdict
    return compressed(samples, [*more, *priors], data), [*model.learnt.labels, *named], verdict


def _scaled(prior: Constraint, pivot: Mapping[str, float]) -> Constraint:
    """The same for u, by λ = u (σ8_p / σ8)ⁿ to first order."""
    if "sigma8" not in pivot:
        return prior
    lean = sum(weight * kind(name).order * pivot[name] for name, weight in prior.coefficients.items())
    terms = {"sigma8": -lean / pivot["sigma8"], **prior.coefficients}
    return Constraint(terms, prior.mean - lean, prior.deviation)


def physical(samples: Samples, scaled: np.ndarray) -> dict[str, float]:
    """The parameters themselves, from an estimate of the scaled ones."""
    found, pivot = (
        dict(zip(samples.parameters, each.tolist(), strict=True)) for each in (scaled, samples.fiducial)
    )
    ratio = describe("sigma8").inside(found["sigma8"]) / pivot["sigma8"] if "sigma8" in found else 1
    return {
        name: value / ratio ** describe(name).order for name, value in found.items() if name not in PATTERNS
    }


def following(settings: EstimatorSettings, model: Linearised, data: np.ndarray) -> Point:
    """The next pivot."""
    model, data = model.holding(DILATIONS).usable(data)
    values = physical(model.samples, solved(settings, model, data, last=False)[0](data))
    return Point.nearest(settings, values)


def estimates(
    settings: EstimatorSettings,
    model: Linearised,
    data: np.ndarray,
    derived: Derived | None = None,
    inflation: float | None = None,
) -> dict[str, Any]:
    """The values, errors and covariance of the free and the `derived` parameters, and the goodness of fit.

    The errors are multiplied by `inflation`. By default that is √(χ² / degrees of freedom), if above 1.
    """
    derived = derived or _derived(settings)
    model, data = model.holding([name for name in DILATIONS if name not in settings.free]).usable(data)
    (fit, priors, verdict), samples, free = solved(settings, model, data), model.samples, settings.free
    scaled = fit(data)
    inflation = inflation or np.sqrt(max(fit.chi2 / max(fit.freedom, 1), 1))
    names, fitted = [*free, *derived], [name for name in samples.parameters if name not in (*free, *PATTERNS)]

    def shown(vector: np.ndarray) -> np.ndarray:
        values = physical(samples, vector)
        # What is derived is linear in these. Held at a limit, they would take its error away.
        factors = {name: values[name] for name in (*DILATIONS, "sigma8", "growth_rate") if name in values}
        inside = Point(settings, {**Point.nearest(settings, values).values, **factors})
        own = [*(values[name] for name in free), *(of(inside) for of in derived.values())]
        return np.array([*own, *(values[name] for name in fitted)])

    steps = np.diag([kind(name).step / 100 for name in samples.parameters])
    jacobian = np.transpose(
        [(shown(scaled + step) - shown(scaled - step)) / (2 * step.sum()) for step in steps]
    )
    root = jacobian @ fit.estimator.root * inflation
    found = zip([*names, *fitted], shown(scaled), np.linalg.norm(root, axis=1), strict=True)
    entries, own = (
        {name: {"value": value, "error": error} for name, value, error in found},
        root[: len(names)],
    )
    # The priors' columns of the root follow the statistics'.
    by_prior = own[:, fit.estimator.used :][:, : len(priors)].T
    shares = summed(priors, by_prior**2 / np.maximum(np.sum(own**2, 1), 1e-300))
    solved_for = np.delete(root, slice(len(free), len(names)), 0)
    return {
        "names": names,
        "parameters": {name: entries[name] for name in names},
        "covariance": own @ own.T,
        "tracer_model": {name: entries[name] for name in fitted},
        "prior_shares": {
            name: {prior: each[i] for prior, each in shares.items()} for i, name in enumerate(names)
        },
        "by_prior": dict(zip(priors, by_prior, strict=True)),
        "learnt": verdict,
        "chi2": fit.chi2,
        "degrees_of_freedom": fit.freedom,
        "inflation": inflation,
        "marginalised": {
            "names": [*free, *fitted],
            "values": [entries[name]["value"] for name in (*free, *fitted)],
            "covariance": solved_for @ solved_for.T,
            "by_prior": dict(zip(priors, solved_for[:, fit.estimator.used :].T, strict=False)),
        },
        "pivot": physical(samples, samples.fiducial),
    }


def headline(settings: EstimatorSettings, model: Linearised, data: np.ndarray) -> dict[str, Any]:
    """The estimates; and for a survey, D_M/r_d, D_H/r_d and fσ8 without the model's own distances."""
    found = estimates(settings, model, data) | {"distances": None}
    if settings.survey:
        own = estimates(replace(settings, free=(*settings.free, *DILATIONS)), model, data, _DISTANCES)
        last = slice(-len(_DISTANCES), None)
        found["distances"] = {
            "redshift": settings.redshift,
            "names": own["names"][last],
            "parameters": {name: own["parameters"][name] for name in (*_DISTANCES, *DILATIONS)},
            "covariance": own["covariance"][last, last],
            "by_prior": {prior: each[last] for prior, each in own["by_prior"].items()},
            **{key: own[key] for key in _OF_EVERY_SOLVE},
        }
    return found


def described(settings: EstimatorSettings, model: Linearised, fit: DataFit) -> dict[str, Any]:
    """The key `cosmology` of result.json: the estimates, and what fewer of the statistics would give.

    The variants that are compared with the estimate share its inflation, so that a worse χ² of theirs does
    not pass for a gain in precision. A lower k_max is an estimate that one may adopt, and so has its own.
    """
    data, bands, edges = vector_of(fit), len(fit["bins"]["k"]), fit["bins"]["edges"]
    place, field = np.arange(len(data)), len(fit.get("field", []))

    def of_some(some: Linearised, kept: np.ndarray, inflation: float | None = None) -> dict[str, Any]:
        found = estimates(settings, some.only(kept), data[kept], inflation=inflation)
        return {name: found[name] for name in ("parameters", "covariance", *_OF_EVERY_SOLVE)}

    standard, wide = (place >= bands) & (place < len(data) - field), replace(model, learnt=None)
    cuts = {k: reach_of(fit) < k for k in edges[-1] * np.array(_CUTS)}
    whole = headline(settings, model, data)
    return whole | {
        "standard": of_some(model, standard, whole["inflation"]) if field else None,
        "without_learnt": of_some(wide, place >= 0, whole["inflation"]) if model.learnt else None,
        "by_k_max": [
            {"k_max": k} | of_some(model, kept)
            for k, kept in cuts.items()
            if kept.sum() > len(model.samples.parameters)
        ],
    }


def against(found: Mapping[str, Any], truth: Point) -> dict[str, dict[str, float]]:
    """Each estimate of `headline`, with its truth and with the share of its variance that is the priors'."""
    derived = _derived(truth.settings)
    entries = {
        name: own
        | {
            "truth": derived[name](truth) if name in derived else truth[name],
            "prior_share": sum(found["prior_shares"][name].values()),
        }
        for name, own in found["parameters"].items()
        if own["error"]  # fσ8 has none where nothing that is free moves it
    }
    if distances := found["distances"]:
        shares = np.sum(np.square([*distances["by_prior"].values(), [0] * len(_DISTANCES)]), 0)
        for (name, of), share in zip(_DISTANCES.items(), shares, strict=True):
            own = distances["parameters"][name]
            entries[f"distances.{name}"] = own | {
                "truth": of(truth),
                "prior_share": share / own["error"] ** 2,
            }
    return entries


def amplitude_of(
    settings: EstimatorSettings, found: Mapping[str, Any], quadrature: Mapping[str, Any]
) -> np.ndarray | None:
    """The estimated cosmology's bandpowers, then their changes by each independent 1σ of its errors.

    None where σ8 is not estimated, or hardly measured.
    """
    if "sigma8" not in settings.free or _unmeasured("sigma8", found["parameters"]["sigma8"]):
        return None
    free = settings.free
    point = Point.nearest(settings, {name: found["parameters"][name]["value"] for name in free})
    root, power = (
        np.linalg.cholesky(found["covariance"][: len(free), : len(free)]),
        point.bandpowers(quadrature),
    )
    return np.vstack([power, root.T @ [power * point.log_slope(name, quadrature) for name in free]])


def _unmeasured(name: str, entry: Mapping[str, float]) -> bool:
    own = describe(name)
    if own.low > 0:
        return entry["error"] > _LINEAR * abs(entry["value"])
    # Zero is nothing special for w0, wa or m_nu, but the ends of their ranges are.
    return entry["error"] > _LINEAR * (own.high - own.low) / 2


def warnings(found: Mapping[str, Any], free: Sequence[str]) -> list[str]:
    said = []
    if chi2.sf(found["chi2"], max(found["degrees_of_freedom"], 1)) < _FALSE_ALARM:
        said.append(
            f"The cosmology and the tracer model leave χ² = {found['chi2']:.0f} for "
            f"{found['degrees_of_freedom']} degrees of freedom. The errors are widened "
            f"{found['inflation']:.1f} times for that, but a bias may be left: lower bins.k_max, and check "
            "the fixed parameters of [cosmology]."
        )
    for name in free:
        own, step = found["parameters"][name], found["parameters"][name]["value"] - found["pivot"][name]
        if _unmeasured(name, own):
            said.append(
                f"The data hardly measure {name}. Its error of {own['error']:.2g} is too wide for the linear "
                f"approximation that gave it: give priors.{name}, or take it out of cosmology.free."
            )
        elif abs(step) > max(2 * own["error"], 2 * describe(name).step):
            said.append(
                f"The last pass still moved {name} by {step:+.3g}: set it to {own['value']:.3g} under "
                f"[{'parameters' if name in ('f_nl', 'growth_rate') else 'cosmology'}], and run again."
            )
    return said
