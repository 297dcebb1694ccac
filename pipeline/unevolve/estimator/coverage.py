"""Bias and coverage of a result's estimator on independent truths, and the range of k to trust."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from unevolve.estimator import dilation, trust
from unevolve.estimator.bandpowers.amplitude import amplitude_weights, corrected_scores
from unevolve.estimator.bao import fit_bao
from unevolve.estimator.likelihood import Spectrum
from unevolve.estimator.linear import whitening
from unevolve.estimator.multifidelity import step_covariance
from unevolve.estimator.result import plain
from unevolve.store.schemas import Fit, TrialFit

FORMAT = 1
#: The chance that each of the tests warns about an honest estimator. This and the next two are choices.
_FALSE_ALARM = 0.001
#: Errors that are wrong by less than this share draw no warning, however many the trials.
_TOLERANCE = 0.1
#: A true spectrum whose wiggles are below this share of the template's has no BAO scale to cover.
_LEAST_BAO = 0.2
Meta = Mapping[str, Any]


def validate(
    result: Meta,
    trials: Sequence[TrialFit],
    pairs: Sequence[tuple[Fit, Fit]],
    refinement: float,
    bao_spectra: tuple[Spectrum, Spectrum] | None = None,
) -> dict[str, Any]:
    """The content of validation.json.

    Args:
        result: The content of result.json, whose `joint` holds the estimator.
        trials: Universes whose truth is known. A pull is (estimate − windowed truth) / error.
        pairs: Each a mock, and the same with a truth solver that is `refinement` times finer.
        bao_spectra: The BAO fit's template, and its no-wiggle version.
    """
    joint, bins = result["joint"], len(result["k"])
    weights, fiducial = np.array(joint["weights"]), np.array(joint["fiducial"])
    error = np.sqrt(np.diag(joint["covariance"]))
    error[error == 0] = np.nan  # held fixed

    expected = np.array([trial["truth"] for trial in trials], float) - fiducial
    expected[:, :bins] = expected[:, :bins] @ np.transpose(result["window"])
    model = result.get("tracer_model", {})

    def estimated(fits: Sequence[Fit]) -> np.ndarray:
        scores = np.array([corrected_scores(model.get("correction"), fit) for fit in fits])
        return (scores - joint["noise_bias"]) @ weights.T + joint.get("prior_offset", 0)

    estimates = estimated(trials)
    misses, of_priors = estimates - expected, np.array(joint.get("prior_covariance", 0 * weights))
    if result.get("amplitude", {}).get("fixed_by") in ("fiducial", "sigma8"):
        # Each truth is brought to the level of its estimate.
        true, covariance = np.mean((fiducial + expected)[:, :bins], 0), np.array(result["covariance"])
        true *= amplitude_weights(true, covariance) @ (fiducial + estimates.mean(0))[:bins]
        level, truths = amplitude_weights(true, covariance), (fiducial + expected)[:, :bins]
        misses[:, :bins] -= (misses[:, :bins] @ level / (truths @ level))[:, None] * truths
        shape = np.eye(bins) - np.outer(true, level)
        of_priors[:bins, :bins] = shape @ of_priors[:bins, :bins] @ shape.T
        error[:bins] = np.sqrt(
            np.maximum(error[:bins] ** 2 - true**2 * (level @ covariance @ level), 1e-12 * true**2)
        )
    pulls = misses / error
    # Trials do not draw from the priors, so at the priors' centres their pulls have only this variance.
    least = np.maximum(1 - np.diag(of_priors) / error**2, 0)
    # All trials share one b, so its Monte Carlo error does not average down.
    shared = (np.array(joint["monte_carlo_error"]) / error) ** 2
    mean_error = np.sqrt(shared + np.maximum(1 - shared, 0) / len(trials))
    mean, rms = pulls.mean(0), np.sqrt(np.mean(pulls**2, 0))

    places = {name: joint["labels"].index(name) for name in result["parameters"]}
    places = {name: i for name, i in places.items() if np.isfinite(error[i])}
    found: dict[str, Any] = {
        "format": FORMAT,
        "trials": len(trials),
        "k": result["k"],
        "k_edges": result["k_edges"],
        "pulls": pulls[:, :bins],
        "mean_pull": mean[:bins],
        "mean_pull_error": mean_error[:bins],
        "rms_pull": rms[:bins],
        "bandpowers": None,
        "parameter_pulls": {name: pulls[:, i] for name, i in places.items()},
        "parameters": {
            name: {
                "mean": mean[i],
                "mean_error": mean_error[i],
                "rms": rms[i],
                "least_rms": np.sqrt(least[i]),
            }
            for name, i in places.items()
        },
        "unconverged": sum(not meta["converged"] for meta in [*trials, *(fine for _, fine in pairs)]),
        "k_trusted": result.get("k_trusted"),
        "trust": trust.verdicts(result) or None,
        "resolution": None,
        "alpha": None,
    }
    for name in trials[0].get("cosmology") or ():
        value, deviation, truth, share = (
            np.array([trial["cosmology"][name][key] for trial in trials])
            for key in ("value", "error", "truth", "prior_share")
        )
        found["parameter_pulls"][name] = pull = (value - truth) / deviation
        found["parameters"][name] = {
            "mean": pull.mean(),
            "mean_error": np.sqrt(share.mean() + 1 / result["mocks"]["count"] + 1 / len(trials)),
            "rms": np.sqrt(np.mean(pull**2)),
            "least_rms": np.sqrt(max(1 - share.mean(), 0)),
            "median_error": np.median(deviation),
        }
    if bao_spectra and result["bao"]:
        alike = np.allclose(expected[:, :bins], expected[0, :bins])
        true_fits, fits = (
            [fit_bao({**result, "power": p}, *bao_spectra) or {} for p in (fiducial + each)[:, :bins]]
            for each in (expected[:1] if alike else expected, estimates)
        )
        found["alpha"] = alpha = _alpha_coverage(true_fits, fits)
        if alpha and "anisotropy" in places:
            both = [
                dilation.dilations(result, fit["alpha"], miss)
                for fit, miss in zip(fits, misses[:, places["anisotropy"]], strict=True)
            ]
            own = np.transpose([values for values, _ in both]) - alpha["truth"]
            own /= np.sqrt(np.transpose([np.diag(covariance) for _, covariance in both]))
            for name, pull in zip(dilation.NAMES, own, strict=True):
                alpha[name] = {"mean": pull.mean(), "rms": np.sqrt(np.mean(pull**2))}
    if np.isfinite(error[:bins]).all():
        found["bandpowers"] = _summary(result, pulls[:, :bins], mean_error[:bins])
        found["bandpowers"]["least_rms"] = np.sqrt(least[:bins].mean())
        if model.get("halos"):
            found |= trust.judged(mean[:bins], mean_error[:bins], trust.UNCORRECTED, result["k_edges"])
            unmended = None if model.get("learnt") else model["halos"]["shift"]
            found["expansion_mean_pull"] = mean[:bins] + (unmended or 0)
        if pairs:
            cheap, finer = map(estimated, zip(*pairs, strict=True))
            steps = (finer - cheap) / error
            shift, noise = (
                steps.mean(0),
                np.sqrt(np.diag(step_covariance(steps[:, :bins], 1, bins)) / len(pairs)),
            )
            found |= trust.judged(shift[:bins], noise, trust.UNCORRECTED, result["k_edges"])
            found["resolution"] = {
                "shift": shift[:bins],
                "noise": noise,
                "parameter_shift": {name: shift[i] for name, i in places.items()},
                "pairs": len(pairs),
                "refinement": refinement,
                "limit": trust.UNCORRECTED,
            }
    return plain({**found, "warnings": list(_warnings(found, result["mocks"]["count"]))})


def _summary(result: Meta, pulls: np.ndarray, mean_error: np.ndarray) -> dict[str, Any]:
    correlation = np.array(result["covariance"]) / np.outer(result["error"], result["error"])
    significance = np.abs(pulls.mean(0)) / mean_error
    worst, (trials, bins) = significance.argmax(), pulls.shape
    # A bin of K modes has the excess kurtosis 12/K.
    variance = 2 * np.sum(correlation**2) + np.sum(12 / np.array(result["modes"]))
    return {
        "rms": np.sqrt(np.mean(pulls**2)),
        "rms_error": np.sqrt(variance / trials) / (2 * bins),
        "within_1_sigma": np.mean(np.abs(pulls) < 1),
        "within_2_sigma": np.mean(np.abs(pulls) < 2),
        "chi2_per_bin": np.mean((pulls @ whitening(correlation).T) ** 2),
        "worst_k": result["k"][worst],
        "worst_mean": pulls.mean(0)[worst],
        "worst_significance": significance[worst],
    }


def _alpha_coverage(true_fits: Sequence[Any], fits: Sequence[Any]) -> dict[str, Any] | None:
    """The fit of the true spectrum defines the true α. There is one for all trials, or one for each."""
    if any(fit["alpha"]["best_fit"] is None or fit["amplitude"]["value"] < _LEAST_BAO for fit in true_fits):
        return None
    found, truth = [fit["alpha"] for fit in fits], np.squeeze([fit["alpha"]["best_fit"] for fit in true_fits])
    values, errors = (np.array([alpha[name] for alpha in found]) for name in ("value", "error"))
    pulls = (values - truth) / errors
    return {
        "truth": truth,
        "pulls": pulls,
        "mean": pulls.mean(),
        "rms": np.sqrt(np.mean(pulls**2)),
        "scatter": np.sqrt(np.mean((values - truth) ** 2)),
        "median_error": np.median(errors),
        **{
            f"within_{level}": np.mean(
                np.prod(np.transpose([a[f"interval_{level}"] for a in found]) - truth, 0) <= 0
            )
            for level in (68, 95)
        },
    }


def _off(pulls: Meta) -> float:
    """How far their rms is outside the range that honest errors give."""
    return max(pulls["rms"] - 1, pulls["least_rms"] - pulls["rms"])


def _warnings(found: Meta, mocks: int) -> Iterator[str]:
    limit = stats.norm.isf(_FALSE_ALARM / 2)
    biased = (
        "set estimator.iterations if the truth is far from the fiducial, or else raise estimator.row_mocks"
    )
    if whole := found["bandpowers"]:
        if whole["worst_significance"] > stats.norm.isf(_FALSE_ALARM / 2 / len(found["k"])):
            yield f"The bias is {whole['worst_mean']:+.2f}σ at k = {whole['worst_k']:.3g}: {biased}."
        if _off(whole) > max(limit * whole["rms_error"], _TOLERANCE):
            yield (
                f"The trials miss the truth by {whole['rms']:.2f} times the quoted errors: raise "
                "estimator.mocks, and bring the fiducial near the truth."
            )
    for name, own in found["parameters"].items():
        if abs(own["mean"]) > limit * own["mean_error"]:
            yield f"The bias is {own['mean']:+.2f}σ in {name}: {biased}."
        if _off(own) > max(limit / np.sqrt(2 * found["trials"]), _TOLERANCE):
            yield (
                f"The trials miss the true {name} by {own['rms']:.2f} times its quoted error, which comes "
                f"from {mocks} mocks: raise estimator.mocks."
            )
    # Only one-sided: where the BAO are weak, the prior keeps α closer to a central truth than its error says.
    if (alpha := found["alpha"]) and alpha["rms"] - 1 > max(limit / np.sqrt(2 * found["trials"]), _TOLERANCE):
        yield (
            f"The trials miss the true BAO scale α by {alpha['rms']:.2f} times its quoted error: fit the "
            "bandpowers with a template of the true spectrum's shape, set by cosmology.power."
        )
    if found["resolution"]:
        for name, shift in found["resolution"]["parameter_shift"].items():
            if abs(shift) >= trust.UNCORRECTED:
                yield (
                    f"A finer truth solver moves {name} by {shift:+.2f}σ: unless the data were made at this "
                    "very resolution, raise truth.particles."
                )
    if found["unconverged"]:
        yield f"{found['unconverged']} trials did not converge: raise optimizer.max_evaluations."
