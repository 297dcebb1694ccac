"""What a result says of the cosmological parameters, and of what follows from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import chi2

from unevolve.config.cosmology import DILATIONS
from unevolve.config.parameters import describe
from unevolve.estimator.cosmology.fit import ROUNDING, CosmologyFit, fit_cosmology, labels_of
from unevolve.estimator.cosmology.point import Point
from unevolve.estimator.cosmology.potential import products
from unevolve.estimator.covariance.moped import shrunk_to_diagonal
from unevolve.estimator.ensemble import Ensemble, is_template, kind
from unevolve.estimator.hod_prior import summed
from unevolve.estimator.settings import EstimatorSettings
from unevolve.store.schemas import BlockLabels, DataFit, Fit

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


def estimates(
    settings: EstimatorSettings,
    solved: CosmologyFit,
    derived: Derived | None = None,
    inflation: float | None = None,
) -> dict[str, Any]:
    """The values, errors and covariance of the free and the `derived` parameters, and the goodness of fit.

    The errors are multiplied by `inflation`. By default that is √(χ² / degrees of freedom), if above 1.
    """
    derived = derived or _derived(settings)
    fit, scaled, priors, free = solved.compressed, solved.scaled, solved.priors, settings.free
    inflation = inflation or np.sqrt(max(fit.chi2 / max(fit.freedom, 1), 1))
    names = [*free, *derived]
    fitted = [name for name in solved.ensemble.point if name not in free and not is_template(name)]

    def shown(vector: np.ndarray) -> np.ndarray:
        values = solved.physical(vector)
        # What is derived is linear in these. Held at a limit, they would take its error away.
        factors = {name: values[name] for name in (*DILATIONS, "sigma8", "growth_rate") if name in values}
        inside = Point(settings, {**Point.nearest(settings, values).values, **factors})
        own = [*(values[name] for name in free), *(of(inside) for of in derived.values())]
        return np.array([*own, *(values[name] for name in fitted)])

    steps = np.diag([kind(name).step / 100 for name in solved.ensemble.point])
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
        "learnt": solved.hod,
        "chi2": fit.chi2,
        "degrees_of_freedom": fit.freedom,
        "inflation": inflation,
        "marginalised": {
            "names": [*free, *fitted],
            "values": [entries[name]["value"] for name in (*free, *fitted)],
            "covariance": solved_for @ solved_for.T,
            "by_prior": dict(zip(priors, solved_for[:, fit.estimator.used :].T, strict=False)),
        },
        "pivot": solved.physical(solved.ensemble.fiducial),
    }


def headline(
    settings: EstimatorSettings, ensemble: Ensemble, fit: Fit, labels: Mapping[str, BlockLabels] | None = None
) -> dict[str, Any]:
    """The estimates; and for a survey, D_M/r_d, D_H/r_d and fσ8 without the model's own distances."""
    solved = fit_cosmology(settings, ensemble, fit)
    found = estimates(settings, solved) | {"distances": None}
    if labels:
        found["statistics"] = _blocks(solved, labels, found["inflation"])
    if settings.survey:
        dilated = replace(settings, free=(*settings.free, *DILATIONS))
        own = estimates(dilated, fit_cosmology(dilated, ensemble, fit), _DISTANCES)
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


def _blocks(solved: CosmologyFit, labels: Mapping[str, BlockLabels], inflation: float) -> dict[str, Any]:
    """Each block that was used: its data beside the best fit, and its own nuisance parameters."""
    ensemble, found = solved.ensemble, {}
    model = ensemble.mean + ensemble.response @ (solved.scaled - ensemble.fiducial)
    error = np.sqrt(np.diag(shrunk_to_diagonal(ensemble, 0)))
    errors = np.sqrt(np.diag(solved.compressed.estimator.covariance)) * inflation
    for name in dict.fromkeys(block for block, _ in ensemble.vector):
        own = [i for i, (block, _) in enumerate(ensemble.vector) if block == name]
        found[name] = {
            "k": [labels[name]["k"][ensemble.vector[i][1]] for i in own],
            "data": solved.data[own],
            "model": model[own],
            "error": error[own],
            "nuisance": {
                word.partition(":")[2]: {"value": solved.scaled[i], "error": errors[i]}
                for i, word in enumerate(ensemble.point)
                if word.startswith(f"{name}:")
            },
        }
    return found


def described(settings: EstimatorSettings, ensemble: Ensemble, fit: DataFit) -> dict[str, Any]:
    """The key `cosmology` of result.json: the estimates, and what fewer of the statistics would give.

    The variants that are compared with the estimate share its inflation, so that a worse χ² of theirs does
    not pass for a gain in precision. A lower k_max is an estimate that one may adopt, and so has its own.
    """
    labels = labels_of(fit)
    whole = headline(settings, ensemble, fit, labels)

    def of_some(some: Ensemble, inflation: float | None = None) -> dict[str, Any]:
        found = estimates(settings, fit_cosmology(settings, some, fit), inflation=inflation)
        return {name: found[name] for name in ("parameters", "covariance", *_OF_EVERY_SOLVE)}

    def below(k_max: float) -> Ensemble:
        return ensemble.only(lambda block, place: labels[block]["k"][place] < k_max * ROUNDING)

    standard = ensemble.only(lambda block, _: not labels[block]["reads_map"])
    compared = 1 < len(standard.vector) < len(ensemble.vector)
    wide = replace(ensemble, hod_prior=None)
    cuts = {k: below(k) for k in fit["bins"]["edges"][-1] * np.array(_CUTS)}
    return whole | {
        "standard": of_some(standard, whole["inflation"]) if compared else None,
        "without_learnt": of_some(wide, whole["inflation"]) if ensemble.hod_prior else None,
        "by_k_max": [
            {"k_max": k} | of_some(some) for k, some in cuts.items() if len(some.vector) > len(some.point)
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
