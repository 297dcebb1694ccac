"""Bias and coverage of a result's estimator on independent truths, and the range of k to trust."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from unevolve.estimator.bandpowers.amplitude import amplitude_weights, corrected_scores
from unevolve.estimator.checks.sensitivity import MeanPullVariance
from unevolve.estimator.likelihood import Spectrum
from unevolve.estimator.linear import whitening
from unevolve.estimator.multifidelity import step_covariance
from unevolve.estimator.summary import dilation
from unevolve.estimator.summary.bao import fit_bao
from unevolve.results.findings import Finding, warning
from unevolve.results.run import Result
from unevolve.results.trust import UNCORRECTED
from unevolve.results.validation import AlphaPulls, BandpowerPulls, Pulls, Resolution, Validation
from unevolve.store.schemas import Fit, TrialFit

#: The chance that each of the tests warns about an honest estimator. This and the next two are choices.
_FALSE_ALARM = 0.001
#: Errors that are wrong by less than this fraction draw no warning, however many the trials.
_TOLERANCE = 0.1
#: A true spectrum whose wiggles are below this fraction of the template's has no BAO scale to cover.
_LEAST_BAO = 0.2


def estimated(result: Result, fits: Sequence[Fit]) -> np.ndarray:
    """[fit, bandpower or parameter]: what a result's estimator gives for other data."""
    joint, correction = result.joint, result.tracer_model.correction if result.tracer_model else None
    scores = np.array([corrected_scores(correction, fit) for fit in fits])
    offset = 0 if joint.prior_offset is None else joint.prior_offset  # the first release had no priors
    return joint.fiducial + offset + (scores - joint.noise_bias) @ joint.weights.T


def _rms(values: Any, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(values), axis))


def validate(
    result: Result,
    trials: Sequence[TrialFit],
    pairs: Sequence[tuple[Fit, Fit]],
    refinement: float,
    bao_spectra: tuple[Spectrum, Spectrum] | None = None,
    anchors: int | None = None,
) -> Validation:
    """Apply the estimator of `result` to universes whose truth is known.

    Args:
        trials: Those universes. A pull is (estimate − windowed truth) / error.
        pairs: Each a mock, and the same with an N-body solver that is `refinement` times finer.
        bao_spectra: The BAO fit's template, and its no-wiggle version.
        anchors: The mocks behind the cosmology's mean, which may be more than those of the bandpowers.
    """
    joint, bins, model = result.joint, slice(len(result.k)), result.tracer_model
    error = np.sqrt(np.diag(joint.covariance))
    error[error == 0] = np.nan  # held fixed
    truths = np.array([trial["truth"] for trial in trials], float)
    truths[:, bins] = joint.fiducial[bins] + (truths - joint.fiducial)[:, bins] @ result.window.T
    estimates = estimated(result, trials)
    misses = estimates - truths
    of_priors = 0 * joint.covariance if joint.prior_covariance is None else joint.prior_covariance.copy()
    if result.amplitude and result.amplitude.fixed_by in ("fiducial", "sigma8"):
        # Each truth is brought to the amplitude of its estimate.
        true, covariance = truths[:, bins].mean(0), result.covariance
        true *= amplitude_weights(true, covariance) @ estimates.mean(0)[bins]
        level = amplitude_weights(true, covariance)
        misses[:, bins] -= (misses[:, bins] @ level / (truths[:, bins] @ level))[:, None] * truths[:, bins]
        shape = np.eye(len(true)) - np.outer(true, level)
        of_priors[bins, bins] = shape @ of_priors[bins, bins] @ shape.T
        variance = error[bins] ** 2 - true**2 * (level @ covariance @ level)
        error[bins] = np.sqrt(np.maximum(variance, 1e-12 * true**2))
    pulls = misses / error
    # Trials do not draw from the priors, so at the priors' centres their pulls have only this variance.
    least = np.maximum(1 - np.diag(of_priors) / error**2, 0)
    variances = _mean_pull_variances(result, error, len(trials))
    mean_error = np.array([each.error for each in variances])
    mean = pulls.mean(0)
    rms = _rms(pulls, 0)

    places = {name: joint.labels.index(name) for name in result.parameters}
    places = {name: i for name, i in places.items() if np.isfinite(error[i])}
    parameter_pulls = {name: pulls[:, i] for name, i in places.items()}
    parameters = {name: _parameter_summary(pulls[:, i], variances[i], least[i]) for name, i in places.items()}
    for name in trials[0].get("cosmology") or ():
        parameter_pulls[name], parameters[name] = _cosmology_pulls(
            trials, name, anchors or result.mocks.count
        )
    anisotropy = misses[:, places["anisotropy"]] if "anisotropy" in places else None
    measured = np.isfinite(error[bins]).all()
    found = Validation(
        trials=len(trials),
        k=result.k,
        k_edges=result.k_edges,
        k_trusted=result.k_trusted,
        trust=result.verdicts or None,
        pulls=pulls[:, bins],
        mean_pull=mean[bins],
        mean_pull_error=mean_error[bins],
        rms_pull=rms[bins],
        detectable_bias=_threshold(len(result.k)) * mean_error[bins],
        bandpowers=_summary(result, pulls[:, bins], variances[bins], least[bins]) if measured else None,
        parameter_pulls=parameter_pulls,
        parameters=parameters,
        unconverged=sum(not meta["converged"] for meta in [*trials, *(fine for _, fine in pairs)]),
        resolution=None,
        alpha=bao_spectra
        and _alpha_pulls(result, bao_spectra, truths[:, bins], estimates[:, bins], anisotropy),
    )
    if measured and model and model.halos:
        corrected = 0 if model.learnt or model.halos.shift is None else model.halos.shift
        correlation = result.covariance / np.outer(result.error, result.error)
        found = found.judged(mean[bins], correlation * np.outer(*[mean_error[bins]] * 2), UNCORRECTED)
        found = found.replace(expansion_mean_pull=mean[bins] + corrected)
    if measured and pairs:
        cheap, finer = (estimated(result, fits) for fits in zip(*pairs, strict=True))
        steps = (finer - cheap) / error
        noise = step_covariance(steps[:, bins], 1, len(result.k)) / len(pairs)
        resolution = Resolution(
            shift=steps.mean(0)[bins],
            noise=np.sqrt(np.diag(noise)),
            parameter_shift={name: steps[:, i].mean() for name, i in places.items()},
            pairs=len(pairs),
            refinement=refinement,
            limit=UNCORRECTED,
        )
        found = found.judged(resolution.shift, noise, UNCORRECTED).replace(resolution=resolution)
    return found.having(*_warnings(found, result.mocks.count))


def _threshold(tests: int = 1) -> float:
    """The significance at which the worst of so many mean pulls draws a warning."""
    return float(-ndtri(_FALSE_ALARM / 2 / max(tests, 1)))


def _mean_pull_variances(result: Result, error: np.ndarray, trials: int) -> list[MeanPullVariance]:
    """For each bandpower and parameter. All trials share the noise bias, and so its Monte Carlo error."""
    shared = (result.joint.monte_carlo_error / error) ** 2
    fixed = np.zeros(len(shared))
    if found := result.convergence:  # the last refinement counts as an error, however many the mocks
        steps = np.zeros(len(shared))
        steps[: len(result.k)] = found.last_step
        for name, step in found.parameter_last_step.items():
            steps[result.joint.labels.index(name)] = step
        fixed = np.minimum(steps**2 / (1 + steps**2), shared)
    own = np.maximum(1 - shared, 0) / trials
    return [MeanPullVariance(*parts) for parts in zip(own, shared - fixed, fixed, strict=True)]


def _parameter_summary(pulls: np.ndarray, variance: MeanPullVariance, least: float) -> Pulls:
    """`least` is the variance of the pulls for truths at the priors' centres."""
    return Pulls(
        mean=pulls.mean(),
        mean_error=variance.error,
        rms=_rms(pulls),
        least_rms=np.sqrt(least),
        sensitivity=variance.sensitivity(_threshold(), len(pulls)),
    )


def _cosmology_pulls(trials: Sequence[TrialFit], name: str, mocks: int) -> tuple[np.ndarray, Pulls]:
    value, error, truth, share = (
        np.array([trial["cosmology"][name][key] for trial in trials])
        for key in ("value", "error", "truth", "prior_share")
    )
    pulls = (value - truth) / error
    # The trials' nuisance parameters are all about equally far from the priors' centres.
    variance = MeanPullVariance(trials=1 / len(trials), calibration=1 / mocks, fixed=share.mean())
    found = _parameter_summary(pulls, variance, max(1 - share.mean(), 0))
    return pulls, found.replace(median_error=np.median(error))


def _summary(
    result: Result, pulls: np.ndarray, variances: Sequence[MeanPullVariance], least: np.ndarray
) -> BandpowerPulls:
    mean_error = np.array([each.error for each in variances])
    median = variances[np.argsort(mean_error)[len(variances) // 2]]
    correlation = result.covariance / np.outer(result.error, result.error)
    significance = np.abs(pulls.mean(0)) / mean_error
    worst, (trials, bins) = significance.argmax(), pulls.shape
    # A bin of K modes has the excess kurtosis 12/K.
    variance = 2 * np.sum(correlation**2) + np.sum(12 / result.modes)
    return BandpowerPulls(
        rms=_rms(pulls),
        rms_error=np.sqrt(variance / trials) / (2 * bins),
        least_rms=np.sqrt(least.mean()),
        within_1_sigma=np.mean(np.abs(pulls) < 1),
        within_2_sigma=np.mean(np.abs(pulls) < 2),
        chi2_per_bin=np.mean((pulls @ whitening(correlation).T) ** 2),
        worst_k=result.k[worst],
        worst_mean=pulls.mean(0)[worst],
        worst_significance=significance[worst],
        sensitivity=median.sensitivity(_threshold(bins), trials),
    )


def _alpha_pulls(
    result: Result,
    spectra: tuple[Spectrum, Spectrum],
    truths: np.ndarray,
    estimates: np.ndarray,
    anisotropy: np.ndarray | None,
) -> AlphaPulls | None:
    """The fit of the true bandpowers defines the true α. `anisotropy` is each trial's miss of ε."""
    if not result.bao:
        return None
    alike = np.allclose(truths - result.fiducial, truths[0] - result.fiducial)
    true_fits, fits = (
        [fit for power in each if (fit := fit_bao(result.replace(power=power), *spectra))]
        for each in (truths[:1] if alike else truths, estimates)
    )
    if any(fit.alpha.best_fit is None or fit.amplitude.value < _LEAST_BAO for fit in true_fits):
        return None
    alphas, truth = [fit.alpha for fit in fits], np.array([fit.alpha.best_fit for fit in true_fits]).squeeze()
    misses, errors = np.array([alpha.value for alpha in alphas]) - truth, [alpha.error for alpha in alphas]
    pulls, each_way = misses / errors, {}
    if anisotropy is not None:
        both = [dilation.dilations(result, *pair) for pair in zip(alphas, anisotropy, strict=True)]
        own = np.transpose([values for values, _ in both]) - truth
        own /= np.sqrt(np.transpose([np.diag(covariance) for _, covariance in both]))
        each_way = {
            name: Pulls(mean=own[i].mean(), rms=_rms(own[i])) for i, name in enumerate(dilation.NAMES)
        }

    def covered(intervals: list[np.ndarray]) -> float:
        return np.mean(np.prod(np.transpose(intervals) - truth, 0) <= 0)

    return AlphaPulls(
        truth=truth,
        pulls=pulls,
        mean=pulls.mean(),
        rms=_rms(pulls),
        scatter=_rms(misses),
        median_error=float(np.median(errors)),
        within_68=covered([alpha.interval_68 for alpha in alphas]),
        within_95=covered([alpha.interval_95 for alpha in alphas]),
    ).replace(**each_way)


def _off(pulls: Pulls | BandpowerPulls) -> float:
    """How far their rms is outside the range that honest errors give."""
    return max(pulls.rms - 1, pulls.least_rms - pulls.rms)


def _warnings(found: Validation, mocks: int) -> Iterator[Finding]:
    limit = _threshold()
    tolerated = max(limit / np.sqrt(2 * found.trials), _TOLERANCE)
    remedy = (
        ": set estimator.iterations if the truth is far from the fiducial, or else raise estimator.row_mocks."
    )
    if whole := found.bandpowers:
        if whole.worst_significance > _threshold(len(found.k)):
            template = "The bias is {bias:+.2f}σ at k = {k:.3g}" + remedy
            yield warning("bandpower_bias", template, bias=whole.worst_mean, k=whole.worst_k)
        if _off(whole) > max(limit * whole.rms_error, _TOLERANCE):
            yield warning(
                "bandpower_coverage",
                "The validation mocks miss the truth by {rms:.2f} times the quoted errors: raise "
                "estimator.mocks, and bring the fiducial near the truth.",
                rms=whole.rms,
            )
    for name, own in found.parameters.items():
        if abs(own.mean) > limit * own.mean_error:
            yield warning(
                "parameter_bias", "The bias is {bias:+.2f}σ in {name}" + remedy, bias=own.mean, name=name
            )
        if _off(own) > tolerated:
            yield warning(
                "parameter_coverage",
                "The validation mocks miss the true {name} by {rms:.2f} times its quoted error, which comes "
                "from {mocks} mocks: raise estimator.mocks.",
                name=name,
                rms=own.rms,
                mocks=mocks,
            )
    # Only one-sided: where the BAO are weak, the prior keeps α closer to a central truth than its error says.
    if found.alpha and found.alpha.rms - 1 > tolerated:
        yield warning(
            "alpha_coverage",
            "The validation mocks miss the true BAO scale α by {rms:.2f} times its quoted error: fit the "
            "bandpowers with a template of the true spectrum's shape, set by cosmology.power.",
            rms=found.alpha.rms,
        )
    for name, shift in found.resolution.parameter_shift.items() if found.resolution else ():
        if abs(shift) >= UNCORRECTED:
            yield warning(
                "parameter_resolution",
                "A finer N-body solver moves {name} by {shift:+.2f}σ: unless the data were made at this very "
                "resolution, raise truth.particles.",
                name=name,
                shift=shift,
            )
    if found.unconverged:
        template = "The fits of {count} validation mocks did not converge: raise optimizer.max_evaluations."
        yield warning("trials_unconverged", template, count=found.unconverged)
