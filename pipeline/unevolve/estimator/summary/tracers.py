"""What a result says of the bias and nuisance parameters, and of the amplitude."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from unevolve.estimator.bandpowers.solution import Solution
from unevolve.estimator.hod_prior import summed
from unevolve.estimator.settings import FixedBy
from unevolve.results.cosmology import Estimate, HodVerdict, prior_label
from unevolve.results.findings import Finding, note, warning
from unevolve.results.run import Result
from unevolve.results.sections import Amplitude, Halos, TracerModel

#: The chance of a warning if the summaries' covariance is even twice too small. A choice.
_FALSE_ALARM = 1e-4
#: A prior is named where it gives over this fraction of a variance.
_MATTERS = 0.15
_AMPLITUDE_NOTES = {
    "fiducial": "The linear bias was chosen to give the bandpowers the fiducial's amplitude. Their errors "
    "leave out the amplitude's uncertainty, so a fit of a theory to them must leave the amplitude free.",
    "sigma8": "The bandpowers have the amplitude of the estimated σ8, and their errors include its error.",
    "prior": "The prior on the linear bias fixes the amplitude.",
    "estimate": "The linear bias is estimated together with the bandpowers.",
    "bias": "The linear bias is taken as known.",
}


def amplitude(fixed_by: FixedBy) -> Amplitude:
    return Amplitude(free=fixed_by == "fiducial", fixed_by=fixed_by, note=_AMPLITUDE_NOTES[fixed_by])


def tracer_model(solution: Solution, data: np.ndarray, halos: Halos | None) -> TracerModel:
    """`correction` gives the scores that the estimate would cause with the bias known: b + H (θ̂ − θ)."""
    estimator, size = solution.deconvolved, solution.layout.size
    model, weights = estimator.model, solution.square @ estimator.weights[:size]
    steps, errors = estimator(data) - model.fiducial, np.sqrt(np.diag(estimator.covariance))
    bins = slice(solution.layout.bins)
    shares = (estimator.root[bins, estimator.used :].T / errors[bins])[: len(solution.priors)] ** 2
    return TracerModel(
        parameters={
            name: Estimate(value=value, last_step=steps[i], error=errors[i])
            for i, (name, value) in enumerate(solution.layout.fitted.items(), size)
        },
        prior_shares={name: np.median(each) for name, each in summed(solution.priors, shares).items()},
        learnt=HodVerdict.from_json(solution.hod) if solution.hod else None,
        chi2=estimator.chi2(data),
        summaries=len(data) - size,
        correction={
            "by_score": weights[:, :size],
            "by_summary": weights[:, size:],
            "offset": model.mean[:size] + solution.square @ estimator.offset[:size] - weights @ model.mean,
        },
        halos=halos,
    )


def findings(result: Result) -> Iterator[Finding]:
    if not (model := result.tracer_model) or not result.amplitude:
        return
    if model.chi2 > 2 * chdtri(model.summaries, _FALSE_ALARM):
        yield warning(
            "tracer_chi2",
            "The bias model does not fit the data (χ² = {chi2:.0f} for {count} summary statistics): check "
            "model.redshift_space and cosmology.redshift, widen [priors], or lower bins.k_max.",
            chi2=model.chi2,
            count=model.summaries,
        )
    yield note("amplitude", result.amplitude.note)
    if (hod := (result.cosmology or model).learnt) and hod.used:
        yield note(
            "hod_prior_used",
            "The errors depend on an HOD-informed prior on the bias and nuisance parameters. Remove [halos] "
            "to do without it.",
        )
    elif hod:
        yield note(
            "hod_prior_dropped",
            "The HOD-informed prior was dropped, because the data are unlike the HOD samples. The data's "
            "linear bias is {bias:.2f}, against {low:.2f} to {high:.2f} in the samples, and the other "
            "parameters differ by χ² = {chi2:.0f} for {freedom} degrees of freedom. Only [priors] were used.",
            secret={"bias": hod.bias, "low": hod.biases[0], "high": hod.biases[1]},
            chi2=hod.chi2,
            freedom=hod.degrees_of_freedom,
        )
    if model.halos and model.halos.shift is None:
        yield note(
            "halos_unused",
            "The heaviest halos have {ratio:.2f} times the data's bias, so they were not used to correct the "
            "bias expansion: try halos.scatter or halos.hod, or remove [halos].",
            ratio=model.halos.relative_bias,
        )


def prior_notes(result: Result) -> Iterator[Finding]:
    if not result.tracer_model:
        return
    shares = {"the bandpowers": result.tracer_model.prior_shares}
    for name, own in (shares | (result.cosmology.prior_shares if result.cosmology else {})).items():
        ranked = sorted(own.items(), key=lambda item: -item[1])
        named = [f"{prior_label(prior)} ({share:.0%})" for prior, share in ranked if share > _MATTERS]
        if large := ", ".join(named):
            template = "These priors give much of the variance of {name}: {priors}."
            yield note("prior_shares", template, name=name, priors=large)
