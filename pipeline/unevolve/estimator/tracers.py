"""What a result says of the tracer model and of the amplitude."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from unevolve.estimator.bandpowers.solution import Solution
from unevolve.estimator.hod_prior import summed
from unevolve.estimator.settings import FixedBy

#: The chance of a warning if the summaries' covariance is even twice too small. A choice.
_FALSE_ALARM = 1e-4
#: A prior is named where it gives over this share of a variance.
_MATTERS = 0.15
_AMPLITUDE_NOTES = {
    "fiducial": "The linear bias was fitted so that the power is at the fiducial's level. The bandpowers "
    "measure a shape, their errors leave the level out, and a fit must leave it free.",
    "sigma8": "The bandpowers are at the estimated cosmology's level, and their errors hold that level's.",
    "prior": "The prior on the linear bias fixes the amplitude.",
    "estimate": "The linear bias is estimated with the rest.",
    "bias": "The linear bias is taken as known.",
}


def amplitude(fixed_by: FixedBy) -> dict[str, Any]:
    """The key `amplitude`: whether the bandpowers' level is measured, and what it rests on."""
    return {"free": fixed_by == "fiducial", "fixed_by": fixed_by, "note": _AMPLITUDE_NOTES[fixed_by]}


def tracer_model(solution: Solution, data: np.ndarray) -> dict[str, Any]:
    """The key `tracer_model` for the statistics `data`, but for its `halos`.

    `correction` gives the scores that the estimate would cause with the tracer model known: b + H (θ̂ − θ).
    """
    estimator, size = solution.deconvolved, solution.layout.size
    model, weights = estimator.model, solution.square @ estimator.weights[:size]
    steps, errors = estimator(data) - model.fiducial, np.sqrt(np.diag(estimator.covariance))
    bins = slice(solution.layout.bins)
    shares = (estimator.root[bins, estimator.used :].T / errors[bins])[: len(solution.priors)] ** 2
    return {
        "parameters": {
            name: {"value": value, "last_step": steps[i], "error": errors[i]}
            for i, (name, value) in enumerate(solution.layout.fitted.items(), size)
        },
        "prior_shares": {name: np.median(each) for name, each in summed(solution.priors, shares).items()},
        "learnt": solution.hod,
        "chi2": estimator.chi2(data),
        "summaries": len(data) - size,
        "correction": {
            "by_score": weights[:, :size],
            "by_summary": weights[:, size:],
            "offset": model.mean[:size] + solution.square @ estimator.offset[:size] - weights @ model.mean,
        },
        "halos": None,
    }


def warnings(model: Mapping[str, Any]) -> Iterator[str]:
    if model["chi2"] > 2 * stats.chi2.isf(_FALSE_ALARM, model["summaries"]):
        yield (
            f"The tracer model does not fit the data (χ² = {model['chi2']:.0f} for {model['summaries']} "
            "summaries): check model.redshift_space and cosmology.redshift, widen [priors], or lower "
            "bins.k_max."
        )


def notes(result: Mapping[str, Any]) -> Iterator[str]:
    yield result["amplitude"]["note"]
    model = result["tracer_model"]
    halos, cosmology = model["halos"], result.get("cosmology")
    if learnt := (cosmology or model)["learnt"]:
        yield _hod_note(learnt)
    yield from prior_notes(result)
    if halos and halos["shift"] is None:
        yield (
            f"The heaviest halos have {halos['relative_bias']:.2f} times the data's bias, so they were not "
            "used to correct the bias expansion: try halos.scatter or halos.hod, or remove [halos]."
        )


def prior_notes(result: Mapping[str, Any]) -> Iterator[str]:
    if "tracer_model" not in result:
        return
    shares = {"the bandpowers": result["tracer_model"]["prior_shares"]}
    for name, own in (shares | result.get("cosmology", {}).get("prior_shares", {})).items():
        if large := [
            f"{prior} ({own[prior]:.0%})" for prior in sorted(own, key=own.get)[::-1] if own[prior] > _MATTERS
        ]:
            yield f"These priors give much of the variance of {name}: {', '.join(large)}."


def _hod_note(found: Mapping[str, Any]) -> str:
    low, high = found["biases"]
    if found["used"]:
        return (
            "The errors rest in part on a prior that was learnt from halo occupations. Remove [halos] to do "
            "without it."
        )
    return (
        f"The data are unlike the halo occupations, so only [priors] were used: their bias is "
        f"{found['bias']:.2f} against {low:.2f} to {high:.2f}, and the rest of the tracer model is off by "
        f"χ² = {found['chi2']:.0f} for {found['degrees_of_freedom']}."
    )
