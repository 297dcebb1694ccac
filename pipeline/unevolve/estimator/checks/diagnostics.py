"""What a user must be told before relying on a result. Each finding is a sentence with its remedy."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unevolve.estimator.bandpowers.estimate import Bandpowers
from unevolve.estimator.bandpowers.iteration import Correction
from unevolve.estimator.bandpowers.solution import Solution
from unevolve.estimator.checks.comparison import causes
from unevolve.estimator.fits import Fits
from unevolve.estimator.layout import Mocks
from unevolve.estimator.linear import balanced_inverse
from unevolve.estimator.settings import EstimatorSettings
from unevolve.mesh.bins import regular_edges
from unevolve.results import trust
from unevolve.results.findings import Finding, note, warning
from unevolve.results.run import Result

#: Mocks that leave a parameter's error uncertain by 13%; and below which pooling leans on its guess. These
#: and the other limits of this file are choices.
_ENOUGH_FOR_PARAMETERS, _ENOUGH_FOR_BANDPOWERS = 30, 8
_NOTABLE_INFLATION = 1.5
_SMALL_WIDENING = 0.02
#: The data's χ² agrees with the mocks' within the first many σ, and draws a warning beyond the second.
_AGREES, _DISAGREES = 3, 5
#: By whether the data are taken to have no noise of their own, and whether their χ² is too high.
_CHI2_CAUSES = {
    (False, True): "the noise is larger than {section}.noise_power or noise_variance says, or the field is "
    "smoothed by less than model.smoothing (for a clean simulation set {section}.raw = true)",
    (False, False): "the noise is smaller than {section}.noise_power or noise_variance says, or was smoothed "
    "with the field (for a clean simulation set {section}.raw = true)",
    (
        True,
        True,
    ): "the data hold noise that the mocks lack ({section}.noise_power, shot_noise), or have more "
    "small-scale power: check model.redshift_space, cosmology.redshift, box.size and truth.converge",
    (
        True,
        False,
    ): "the data are smoother than the mocks: check {section}.assignment, model.redshift_space and "
    "cosmology.redshift, and for a coarse simulation set truth.particles",
}


def findings(
    settings: EstimatorSettings, fits: Fits, own: Bandpowers, refit: Correction, result: Result
) -> Iterator[Finding]:
    """Those on the fits, the mocks and the bins. A named cause of a misfit silences the vaguer ones."""
    layout = own.mocks.layout
    named = list(causes(settings, result.comparison, layout, fits.values))
    yield from _unconverged(fits)
    yield from named
    yield from _chi2_warnings(settings, result, explained=bool(named))
    if result.calibration:  # whose mocks were made at a first estimate
        ratio = (layout.bandpowers / fits.mocks[0]["ensemble"])[: layout.bins]
        refit = replace(refit, factor=refit.factor * ratio)
    if not (named or result.cosmology):
        yield from _fiducial_warnings(refit)
    yield from _estimator_warnings(settings, own.ensemble, own.solution)
    yield from _bin_notes(settings, own.solution, result.k_edges)
    yield from _mock_notes(settings, own.mocks, own.solution)


def expected_chi2(
    mocks: Mocks, solution: Solution, estimate: np.ndarray, approximate: bool
) -> tuple[float, float]:
    """The χ² that the mocks predict for the data's MAP, and its standard deviation.

    An `approximate` χ² is mostly signal, so it is moved to the estimated power, by 2 Σ b (Θ̂ − Θ_mocks).
    """
    values, bins = np.array([fit["chi2"] for fit in mocks.fits], float), slice(mocks.layout.bins)
    variance = max(2 * values.mean(), values.var(ddof=1) if len(values) > 1 else 0) * (1 + 1 / len(values))
    steps = [0.0, *(step.chi2 for step in solution.finer.values())]
    useful = np.diag(solution.estimator.covariance)[bins] < mocks.layout.bandpowers[bins] ** 2
    gain = 2 * solution.estimator.model.mean[bins] * (estimate[bins] - mocks.realised.mean(0)[bins])
    mean = values.mean() + sum(steps) + (gain[useful].sum() if approximate else 0)
    return mean, np.sqrt(variance + steps[-1] ** 2)


def _chi2_excess(result: Result) -> tuple[float, float]:
    """Of the data over the mocks: in σ, and as a fraction."""
    excess = result.reconstruction.chi2 - result.mocks.chi2
    return excess / result.mocks.chi2_error, excess / result.mocks.chi2


def chi2_agrees(result: Result) -> bool:
    return not abs(_chi2_excess(result)[0]) > _AGREES


def chi2_verdict(result: Result) -> str:
    """Whether the data's χ² agrees with the mocks'. Every report says this."""
    sigmas, excess = _chi2_excess(result)
    if abs(sigmas) > _DISAGREES:
        return f"They do NOT agree ({sigmas:+.0f}σ, {excess:+.1%})."
    return f"They agree{' only roughly' * int(abs(sigmas) > _AGREES)} ({sigmas:+.1f}σ)."


def _unconverged(fits: Fits) -> Iterator[Finding]:
    remedy = ": raise optimizer.max_evaluations, or model.smoothing if the optimiser stalls."
    if not fits.data["converged"]:
        template = "The fit to the data did not converge in {count} evaluations" + remedy
        yield warning("data_unconverged", template, count=fits.data["evaluations"])
    mocks = [mock for group in (fits.mocks, fits.small, *fits.finer.values()) for mock in group]
    for what, metas in (("mocks", mocks), ("fits for the response matrix", fits.rows)):
        if failed := sum(not meta["converged"] for meta in metas):
            template = "{failed} of {count} {what} did not converge" + remedy
            yield warning("mocks_unconverged", template, failed=failed, count=len(metas), what=what)


def _chi2_warnings(settings: EstimatorSettings, result: Result, explained: bool) -> Iterator[Finding]:
    sigmas, excess = _chi2_excess(result)
    if abs(sigmas) <= _DISAGREES:
        return
    # With a weight in place of noise, part of χ² is the model's own error, which varies from box to box.
    if abs(excess) <= (0.25 if settings.likelihood == "poisson" else 0.1 if settings.error_power else 0.01):
        yield warning(
            "chi2_differs",
            "The data's χ² differs from the mocks' by {excess:+.1%} ({sigmas:+.0f}σ), so the mocks are not "
            "quite like the data. Check that the result holds with a lower bins.k_max.",
            excess=excess,
            sigmas=sigmas,
        )
        return
    cause = _CHI2_CAUSES[all(tracer.noiseless for tracer in settings.tracers), excess > 0]
    advice = f"Most likely {cause}; a fiducial far from the truth can also do this."
    yield warning(
        "chi2_far",
        "The data's χ² is {ratio:.3g} times the mocks' ({sigmas:+.0f}σ), so the mocks do not describe the "
        "data and the estimates may be biased. " + ("See above." if explained else advice),
        ratio=1 + excess,
        sigmas=sigmas,
        section=settings.tracers[0].section if len(settings.tracers) == 1 else "tracers.NAME",
    )


def _fiducial_warnings(refit: Correction) -> Iterator[Finding]:
    distance = np.abs(refit.factor - 1)
    if (far := (distance > 0.1) & (distance > 4 * refit.error)).any():
        worst = np.argmax(far * distance / refit.error)
        yield warning(
            "far_from_fiducial",
            "The power is {ratio:.2f} times the fiducial near k = {k:.2g}, and the estimate and its errors "
            "hold only close to the fiducial: raise estimator.iterations by 2, or give a better "
            "fiducial.power.",
            secret={"ratio": refit.factor[worst], "k": refit.k[worst]},
        )


def _estimator_warnings(settings: EstimatorSettings, mocks: Mocks, solution: Solution) -> Iterator[Finding]:
    layout, key = mocks.layout, "calibration.mocks" if settings.small_box else "estimator.mocks"
    files = settings.mock_source == "files"
    if solution.degenerate:
        others = "" if settings.fix_bandpowers else " or the bandpowers"
        fix = ", or set parameters.fix_bandpowers = true" if others and not settings.fitted else ""
        yield warning(
            "degenerate",
            "Degenerate, and so held at the fiducial: {names}. The data do not measure them, or cannot "
            f"separate them from the other parameters{others}: shorten parameters.estimate{fix}.",
            names=", ".join(solution.degenerate),
        )
    if layout.parameters and len(mocks) < _ENOUGH_FOR_PARAMETERS:
        yield warning(
            "few_mocks_for_parameters",
            "The parameters' errors come from {count} mocks and are uncertain by up to {uncertainty:.0%}: "
            f"raise {'the mock files' if files else key} to {_ENOUGH_FOR_PARAMETERS} or more.",
            count=len(mocks),
            uncertainty=(2 * len(mocks) - 2) ** -0.5,
        )
    if not mocks.gaussian:
        yield warning(
            "fixed_amplitudes",
            "Fixed-amplitude mocks lack cosmic variance, so the covariance is analytic and lacks most "
            'correlations between bins: for errors to publish, set estimator.mock_kind = "gaussian".',
        )
    elif len(mocks) < _ENOUGH_FOR_BANDPOWERS and not layout.parameters:
        yield warning(
            "few_mocks",
            f"With {'{count} mock files' if files else key + ' = {count}'} the covariance is mostly an "
            "analytic approximation: for errors to publish, raise the number to 16 or more.",
            count=len(mocks),
        )
    if settings.response != "injection" and not (settings.wiener and layout.observed_fraction == 1):
        yield warning(
            "approximate_response",
            'estimator.response = "{response}" ignores the coupling of bins, so departures from the fiducial '
            'and their errors are misjudged on small scales: for values to publish, use "injection".',
            response=settings.response,
        )
    if settings.mocks_lack_dynamics:
        yield warning(
            "mocks_from_model",
            "The mocks use the fit's own approximate gravity, which biases the bandpowers on nonlinear "
            'scales: for values to publish, set estimator.mock_solver = "truth".',
        )
    if (empty := mocks.unmeasured[: layout.bins]).any():
        template = "The data say nothing about the power in {bins}: lower bins.k_max."
        yield warning("unmeasured_bins", template, bins=_bins_at(layout.k, empty))
    if settings.coarse_mocks:
        yield warning(
            "coarse_mocks",
            "The mocks have one particle for each cell, which can bias the power of a finer simulation or a "
            "survey by 10% or more: set truth.converge = true, or set truth.particles to the data's own "
            "number.",
        )
    if files and mocks.own_power:
        ratio = np.average(mocks.realised.mean(0) / mocks.fits[0]["ensemble"], weights=layout.modes)
        if not 0.7 < ratio < 1.4:
            yield warning(
                "mock_linear_power",
                "The fields of estimator.mock_linear have {ratio:.3g} times the power of [cosmology]: if "
                "they are initial conditions, give their redshift as estimator.mock_linear_redshift.",
                ratio=ratio,
            )


def _mock_notes(settings: EstimatorSettings, mocks: Mocks, solution: Solution) -> Iterator[Finding]:
    """How many of the user's own mocks the errors need."""
    estimator, size = solution.estimator, mocks.layout.size
    variance = np.diag(estimator.covariance)[:size]
    if not settings.user_mocks or not variance.any():
        return
    added = estimator.spread(estimator.model.doubt)[:size][variance > 0] ** 2
    share = float(np.max(added / (variance[variance > 0] - added)))
    least = _ENOUGH_FOR_PARAMETERS if mocks.layout.parameters else 16
    fewer = "" if mocks.own_power else " With their linear fields (estimator.mock_linear), fewer do."
    yield note(
        "mocks_needed",
        "The Monte Carlo error of these {count} mocks widens the errors by up to {widening:.1%}. {needed} "
        f"mocks keep that under {_SMALL_WIDENING:.0%}, and are enough for the covariance.{fewer}",
        count=len(mocks),
        widening=math.sqrt(1 + share) - 1,
        needed=max(least, math.ceil(share * len(mocks) / ((1 + _SMALL_WIDENING) ** 2 - 1))),
    )


def trust_findings(result: Result) -> Iterator[Finding]:
    """Where the step to the best mocks is not shown to be harmless."""
    if result.convergence:
        test, remedy = "the last increase in the mocks' resolution", "raise truth.finest_particles"
        limit, then = trust.LAST_STEP, f"The errors include that shift, but more may be left: {remedy}, or"
        for name, step in result.convergence.parameter_last_step.items():
            if abs(step) >= 2 * limit:
                template = "The last increase in the mocks' resolution moves {name} by {step:+.2f}σ. "
                template += f"{then} lower bins.k_max."
                yield warning("parameter_unconverged", template, name=name, step=step)
    else:
        test, remedy = "the step from the bias expansion to the halo mocks", "raise halos.mocks"
        limit, then = trust.HALO_STEP, "The correction for that holds only if the data are such halos:"
        if result.tracer_model and result.tracer_model.learnt:
            then = "The bias expansion does not describe galaxies there:"
    if moved := result.span("untrusted"):
        template = "k_trusted = {trusted:.3g}, and above k = {k:.3g} "
        template += f"{test} moves bandpowers by over {limit:g}σ. {then} lower bins.k_max."
        yield warning("untrusted_bins", template, trusted=result.k_trusted, k=moved[0])
    if undetermined := result.span("undetermined"):
        # A few such bins at the end are usual. It is a fault if they are most of the result.
        kind = warning if 2 * result.verdicts.count("undetermined") > len(result.k) else note
        template = "From k_trusted = {trusted:.3g} to k = {k:.3g} it is undetermined whether "
        template += (
            f"{test} moves the bandpowers by under {limit:g}σ. No bias has been found. To decide, {remedy}."
        )
        yield kind("undetermined_bins", template, trusted=result.k_trusted, k=undetermined[1])


def _bin_notes(settings: EstimatorSettings, solution: Solution, edges: np.ndarray) -> Iterator[Finding]:
    regular = regular_edges(settings.bins.width, settings.bins.k_max)
    if dropped := int(np.sum(regular > edges[-1] * (1 + 1e-9))):
        template = "Empty bins above k = {k:.3g} were dropped ({count} of them)."
        yield note("bins_dropped", template, k=edges[-1], count=dropped)
    if merged := len(regular) - dropped - len(edges):
        template = "Empty bins were merged with the next ones ({count} of them): see k_edges."
        yield note("bins_merged", template, count=merged)
    if solution.fallback.any():
        template = "In {bins} the window sums to almost nothing, so it is scaled to peak at 1 instead."
        yield note("window_fallback", template, bins=_bins_at(solution.layout.k, solution.fallback))
    if settings.window == "deconvolved" and not settings.fix_bandpowers:
        useful, inflation = _cost_of_unmeasured_bins(solution)
        if inflation > _NOTABLE_INFLATION:
            yield note(
                "costly_bins",
                "Above k = {k:.3g} the errors exceed the power. Leaving those bins free makes the errors of "
                "others up to {inflation:.1f} times larger: lower bins.k_max to that k.",
                k=edges[useful],
                inflation=inflation,
            )


def _cost_of_unmeasured_bins(solution: Solution) -> tuple[int, float]:
    """How many bins there are up to the last measured one, and by how much the rest raise their errors."""
    layout, covariance = solution.layout, solution.score_covariance

    def errors(free: int) -> np.ndarray:
        weights = balanced_inverse(solution.square[:free, :free])
        return np.sqrt(np.diag(weights @ covariance[:free, :free] @ weights.T))

    quoted = errors(layout.bands)
    useful = int(np.flatnonzero((quoted < layout.bandpowers)[: layout.bins]).max(initial=-1)) + 1
    if useful in (0, layout.bins):
        return useful, 1.0
    # One more bin stands in for the catch-all.
    return useful, float((quoted[:useful] / errors(useful + 1)[:useful]).max())


def _bins_at(k: np.ndarray, chosen: np.ndarray) -> str:
    at = k[: len(chosen)][chosen]
    return (
        f"the bin at k = {at[0]:.3g}"
        if len(at) == 1
        else f"{len(at)} bins from k = {at[0]:.3g} to {at[-1]:.3g}"
    )
