"""What a user must be told before relying on a result. Each finding is a sentence with its remedy."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from unevolve.estimator import trust
from unevolve.estimator.bandpowers.iteration import Correction
from unevolve.estimator.bandpowers.solution import Solution
from unevolve.estimator.layout import Mocks
from unevolve.estimator.linear import balanced_inverse
from unevolve.estimator.settings import EstimatorSettings
from unevolve.mesh.bins import regular_edges
from unevolve.store.schemas import Fit, Row

#: Mocks that leave a parameter's error uncertain by 13%; and below which pooling leans on its guess. These
#: and the other limits of this file are choices.
_ENOUGH_FOR_PARAMETERS, _ENOUGH_FOR_BANDPOWERS = 30, 8
_NOTABLE_INFLATION = 1.5
_SMALL_WIDENING = 0.02
#: The data's χ² agrees with the mocks' within the first many σ, and draws a warning beyond the second.
_AGREES, _DISAGREES = 3, 5


def expected_chi2(
    mocks: Mocks, solution: Solution, estimate: np.ndarray, approximate: bool
) -> tuple[float, float]:
    """The χ² that the mocks predict for the data's MAP, and its standard deviation.

    An `approximate` χ² is mostly signal, so it is moved to the estimated power, by 2 Σ b (Θ̂ − Θ_mocks).
    """
    values, bins = np.array([fit["chi2"] for fit in mocks.fits], float), slice(mocks.layout.bins)
    variance = max(2 * values.mean(), values.var(ddof=1) if len(values) > 1 else 0) * (1 + 1 / len(values))
    steps = [0.0, *(rung.chi2 for rung in solution.finer.values())]
    useful = np.diag(solution.estimator.covariance)[bins] < mocks.layout.bandpowers[bins] ** 2
    gain = 2 * solution.estimator.model.mean[bins] * (estimate[bins] - mocks.realised.mean(0)[bins])
    mean = values.mean() + sum(steps) + (gain[useful].sum() if approximate else 0)
    return mean, np.sqrt(variance + steps[-1] ** 2)


def chi2_verdict(chi2: float, mean: float, deviation: float) -> str:
    """Whether the data's `chi2` agrees with the mocks' `mean` ± `deviation`. Every report says this."""
    distance = (chi2 - mean) / deviation
    if abs(distance) <= _AGREES:
        return f"They agree ({distance:+.1f}σ)."
    if abs(distance) <= _DISAGREES:
        return f"They agree only roughly ({distance:+.1f}σ)."
    return f"They do NOT agree ({distance:+.0f}σ, {chi2 / mean - 1:+.1%})."


def fit_warnings(fit: Fit, mocks: Sequence[Fit], rows: Sequence[Row]) -> Iterator[str]:
    remedy = "raise optimizer.max_evaluations, or model.smoothing if the optimiser stalls"
    if not fit["converged"]:
        yield f"The MAP of the data did not converge in {fit['evaluations']} evaluations: {remedy}."
    for what, metas in (("mocks", mocks), ("response rows", rows)):
        if failed := sum(not meta["converged"] for meta in metas):
            yield f"{failed} of {len(metas)} {what} did not converge: {remedy}."


def chi2_warnings(
    settings: EstimatorSettings, chi2: float, mean: float, deviation: float, explained: bool = False
) -> Iterator[str]:
    """`explained` says that an earlier warning has named the cause."""
    excess, noiseless = chi2 - mean, all(tracer.noiseless for tracer in settings.tracers)
    # With a weight in place of noise, part of χ² is the model's own error, which varies from box to box.
    allowed = 0.25 if settings.likelihood == "poisson" else 0.1 if settings.error_power else 0.01
    if _DISAGREES * deviation < abs(excess) <= allowed * mean:
        yield (
            f"The data's χ² differs from the mocks' by {excess / mean:+.1%} ({excess / deviation:+.0f}σ), so "
            "the mocks are not quite like the data. Check that the result holds with a lower bins.k_max."
        )
    elif abs(excess) > _DISAGREES * deviation:
        section = settings.tracers[0].section if len(settings.tracers) == 1 else "tracers.NAME"
        causes = (
            f"the noise is larger than {section}.noise_power or noise_variance says, or the field is "
            f"smoothed by less than model.smoothing (for a clean simulation set {section}.raw = true)"
            if excess > 0
            else f"the noise is smaller than {section}.noise_power or noise_variance says, or was "
            f"smoothed with the field (for a clean simulation set {section}.raw = true)"
        )
        if noiseless:
            causes = (
                f"the data hold noise that the mocks lack ({section}.noise_power, shot_noise), or are "
                "sharper than they: check model.redshift_space, cosmology.redshift, box.size and "
                "truth.converge"
                if excess > 0
                else f"the data are smoother than the mocks: check {section}.assignment, "
                "model.redshift_space and cosmology.redshift, and for a coarse simulation set truth.particles"
            )
        advice = f"Most likely {causes}; a fiducial far from the truth can also do this."
        yield (
            f"The data's χ² is {chi2 / mean:.3g} times the mocks' ({excess / deviation:+.0f}σ), so the mocks "
            "do not describe the data and the estimates may be biased. "
            f"{'See above.' if explained else advice}"
        )


def fiducial_warnings(refit: Correction) -> Iterator[str]:
    distance = np.abs(refit.factor - 1)
    if (far := (distance > 0.1) & (distance > 4 * refit.error)).any():
        worst = np.argmax(far * distance / refit.error)
        yield (
            f"The power is {refit.factor[worst]:.2f} times the fiducial near k = {refit.k[worst]:.2g}, and "
            "the estimate and its errors hold only close to the fiducial: raise estimator.iterations by "
            "2, or give a better fiducial.power."
        )


def estimator_warnings(settings: EstimatorSettings, mocks: Mocks, solution: Solution) -> Iterator[str]:
    layout, key = mocks.layout, "calibration.mocks" if settings.small_box else "estimator.mocks"
    more = "the mock files" if settings.mock_source == "files" else key
    if solution.degenerate:
        others = "" if settings.fix_bandpowers else " or the bandpowers"
        fix = (
            "" if settings.fix_bandpowers or settings.fitted else ", or set parameters.fix_bandpowers = true"
        )
        yield (
            f"Degenerate, and so held at the fiducial: {', '.join(solution.degenerate)}. The data cannot "
            f"tell a change in them from one in the other parameters{others}, or from none: "
            f"shorten parameters.estimate{fix}."
        )
    if layout.parameters and len(mocks) < _ENOUGH_FOR_PARAMETERS:
        yield (
            f"The parameters' errors come from {len(mocks)} mocks and are uncertain by up to "
            f"{(2 * len(mocks) - 2) ** -0.5:.0%}: raise {more} to {_ENOUGH_FOR_PARAMETERS} or more."
        )
    if not mocks.gaussian:
        yield (
            "Fixed-amplitude mocks do not scatter as data do, so the covariance is analytic and lacks most "
            'correlations between bins: for errors to publish, set estimator.mock_kind = "gaussian".'
        )
    elif len(mocks) < _ENOUGH_FOR_BANDPOWERS and not layout.parameters:
        count = f"{len(mocks)} mock files" if settings.mock_source == "files" else f"{key} = {len(mocks)}"
        yield (
            f"With {count} the covariance rests mostly on an analytic guess: for errors to publish, raise "
            "the number to 16 or more."
        )
    if settings.response != "injection" and not (settings.wiener and layout.observed_fraction == 1):
        yield (
            f'estimator.response = "{settings.response}" ignores the coupling of bins, so departures from '
            "the fiducial and their errors are misjudged on small scales: for values to publish, use "
            '"injection".'
        )
    if settings.mocks_lack_dynamics:
        yield (
            "The mocks were made by the model, which biases the bandpowers where it differs from the data's "
            'dynamics: for values to publish, set estimator.mock_solver = "truth".'
        )
    if (empty := mocks.unmeasured[: layout.bins]).any():
        yield f"The data say nothing about the power in {_bins_at(layout.k, empty)}: lower bins.k_max."
    if settings.coarse_mocks:
        yield (
            "The mocks have one particle for each cell, which can bias the power of a finer simulation or a "
            "survey by 10% or more: set truth.converge = true, or set truth.particles to the data's own "
            "number."
        )
    if settings.mock_source == "files" and mocks.own_power:
        ratio = np.average(mocks.realised.mean(0) / mocks.fits[0]["ensemble"], weights=layout.modes)
        if not 0.7 < ratio < 1.4:
            yield (
                f"The fields of estimator.mock_linear have {ratio:.3g} times the power of [cosmology]: if "
                "they are initial conditions, give their redshift as estimator.mock_linear_redshift."
            )


def mock_notes(settings: EstimatorSettings, mocks: Mocks, solution: Solution) -> Iterator[str]:
    """How many of the user's own mocks the errors need."""
    estimator, size = solution.estimator, mocks.layout.size
    variance = np.diag(estimator.covariance)[:size]
    if not settings.user_mocks or not variance.any():
        return
    added = estimator.spread(estimator.model.doubt)[:size][variance > 0] ** 2
    share = float(np.max(added / (variance[variance > 0] - added)))
    least = _ENOUGH_FOR_PARAMETERS if mocks.layout.parameters else 16
    fewer = "" if mocks.own_power else " With their linear fields (estimator.mock_linear), fewer do."
    needed = max(least, math.ceil(share * len(mocks) / ((1 + _SMALL_WIDENING) ** 2 - 1)))
    yield (
        f"The noise in the mean of these {len(mocks)} mocks widens the errors by up to "
        f"{math.sqrt(1 + share) - 1:.1%}. {needed} mocks keep that under {_SMALL_WIDENING:.0%} and settle "
        f"the covariance.{fewer}"
    )


def trust_findings(result: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Where the top of the ladder is not shown to be harmless: "warnings" or "notes", and a sentence."""
    if "convergence" in result:
        test, remedy = "the last refinement of the mocks", "raise truth.finest_particles"
        limit, then = trust.LAST_STEP, f"Its size is in the errors, but more may be left: {remedy}, or"
        for name, step in result["convergence"]["parameter_last_step"].items():
            if abs(step) >= 2 * limit:
                yield (
                    "warnings",
                    f"The last refinement moves {name} by {step:+.2f}σ. {then} lower bins.k_max.",
                )
    else:
        test, remedy = "the step from the bias expansion to the halo mocks", "raise halos.mocks"
        limit, then = trust.HALO_STEP, "That is corrected, which is right only if the data are such halos:"
        if result.get("tracer_model", {}).get("learnt"):
            then = "The tracer model does not describe galaxies there:"
    moved, trusted = trust.span(result, "untrusted"), result["k_trusted"]
    if moved:
        where = f"k_trusted = {trusted:.3g}, and above k = {moved[0]:.3g}"
        yield "warnings", f"{where} {test} moves bandpowers by over {limit:g}σ. {then} lower bins.k_max."
    if open_ := trust.span(result, "undetermined"):
        # A few such bins at the end are usual. It is a fault if they are most of the result.
        yield (
            "warnings" if 2 * result["trust"].count("undetermined") > len(result["k"]) else "notes",
            f"From k_trusted = {trusted:.3g} to k = {open_[1]:.3g} it is undetermined whether {test} "
            f"moves the bandpowers by under {limit:g}σ. No fault is shown; to decide, {remedy}.",
        )


def notes(settings: EstimatorSettings, solution: Solution, edges: Sequence[float]) -> Iterator[str]:
    """Facts about the result that are not faults."""
    regular = regular_edges(settings.bins.width, settings.bins.k_max)
    if dropped := int(np.sum(regular > edges[-1] * (1 + 1e-9))):
        yield f"Empty bins above k = {edges[-1]:.3g} were dropped ({dropped} of them)."
    if merged := len(regular) - dropped - len(edges):
        yield f"Empty bins were merged with the next ones ({merged} of them): see k_edges."
    if solution.fallback.any():
        yield (
            f"In {_bins_at(solution.layout.k, solution.fallback)} the window sums to almost nothing, so "
            "it is scaled to peak at 1 instead."
        )
    if settings.window == "deconvolved" and not settings.fix_bandpowers:
        useful, inflation = _cost_of_blind_bins(solution)
        if inflation > _NOTABLE_INFLATION:
            yield (
                f"Above k = {edges[useful]:.3g} the errors exceed the power. Leaving those bins free makes "
                f"the errors of others up to {inflation:.1f} times larger: lower bins.k_max to that k."
            )


def _cost_of_blind_bins(solution: Solution) -> tuple[int, float]:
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
