"""Measures the linear model, corrects it, solves it, and writes down the content of result.json."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from unevolve.config.keys import as_table
from unevolve.config.sections import BoxSection
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator import comparison, diagnostics, tracers, trust
from unevolve.estimator.bandpowers.amplitude import amplitude_weights
from unevolve.estimator.bandpowers.estimate import estimate_bandpowers, transferred
from unevolve.estimator.bandpowers.iteration import next_values, smooth_correction
from unevolve.estimator.bandpowers.solution import Solution
from unevolve.estimator.bao import fit_bao
from unevolve.estimator.cosmology import estimates as cosmology
from unevolve.estimator.cosmology.fit import cosmology_ensemble
from unevolve.estimator.dilation import fit_dilation
from unevolve.estimator.fits import Fits
from unevolve.estimator.layout import Mocks
from unevolve.estimator.linear import balanced_inverse
from unevolve.estimator.settings import EstimatorSettings
from unevolve.store.schemas import Fit, Refit

FORMAT = 1
#: The least significance of the BAO, in σ, at which distances mean something. A choice.
_DETECTED = 2.0
#: The content of result.json, whose keys docs/outputs.md lists.
Result = dict[str, Any]


def assemble(settings: EstimatorSettings, fits: Fits) -> tuple[Result, Refit, dict[str, Any]]:
    """The result but for its provenance; the fiducial for another round; and what a trial is refitted by."""
    boxes = transferred(settings, fits) if "pivot" in fits.calibration else None
    found, amplitude, stored = None, None, {}
    if boxes and settings.statistics:
        whole = cosmology_ensemble(settings, fits, boxes[1].finer)
        found = cosmology.described(settings, fits.move.expanded(whole), fits.data)
        stored["cosmology"] = asdict(whole)
        if settings.amplitude_fixed_by == "fiducial":
            amplitude = cosmology.amplitude_of(settings, found, fits.data["bins"]["quadrature"])
    own = estimate_bandpowers(settings, fits, boxes, amplitude)
    solution, mocks, layout, data = own.solution, own.mocks, own.mocks.layout, own.data
    if layout.fitted:
        stored |= {"layout": asdict(layout), "model": asdict(own.model)}

    estimate = solution.estimator(data)
    refit = smooth_correction(solution, estimate)
    result = _described(settings, fits, mocks, solution, data)
    if own.hod_step and solution.hod and solution.hod["used"]:
        _add_occupations(result, solution, *own.hod_step, len(fits.occupied))
    if found:
        result["cosmology"] = found
    if amplitude is not None:
        result["amplitude"] = tracers.amplitude("sigma8")
    away = refit
    if settings.small_box and own.transfer_error is not None:
        result["calibration"] = _calibration(
            settings.small_box, fits, solution.estimator.spread(own.transfer_error)[: layout.bins]
        )
        away = replace(
            refit, factor=refit.factor * (layout.bandpowers / fits.mocks[0]["ensemble"])[: layout.bins]
        )
    causes = list(comparison.causes(settings, result["comparison"], layout, fits.values))
    chi2 = fits.data["chi2"], result["mocks"]["chi2"], result["mocks"]["chi2_error"]
    result["warnings"] = [
        *diagnostics.fit_warnings(
            fits.data, sum(map(list, fits.finer.values()), [*fits.mocks, *fits.small]), fits.rows
        ),
        *causes,
        *diagnostics.chi2_warnings(settings, *chi2, explained=bool(causes)),
        *([] if causes or found else diagnostics.fiducial_warnings(away)),
        *diagnostics.estimator_warnings(settings, own.ensemble, solution),
        *(tracers.warnings(result["tracer_model"]) if layout.fitted else []),
    ]
    result["notes"] = [
        *diagnostics.notes(settings, solution, result["k_edges"]),
        *diagnostics.mock_notes(settings, mocks, solution),
        *(tracers.notes(result) if layout.fitted else []),
    ]
    if found:
        result["warnings"][:0] = cosmology.warnings(found, settings.free)
    for kind, sentence in diagnostics.trust_findings(result):
        result[kind].append(sentence)
    result["notes"] += weak_bao_notes(result)
    following = {**fits.calibration["values"], **next_values(solution, estimate)}
    return (
        plain(result),
        Refit(k=refit.k.tolist(), factor=refit.factor.tolist(), values=following),
        plain(stored),
    )


def weak_bao_notes(result: Result) -> Iterator[str]:
    if result["dilation"] and result["bao"]["significance"] < _DETECTED:
        yield (
            f"The BAO are seen at only {result['bao']['significance']:.1f}σ, so the dilations and distances "
            "mostly show the range that was searched."
        )


def _described(
    settings: EstimatorSettings, fits: Fits, mocks: Mocks, solution: Solution, data: np.ndarray
) -> Result:
    """Every key but the warnings and the notes."""
    layout, fit, rows = mocks.layout, fits.data, fits.rows
    # A cosmology's mocks have the data's power already, whatever level its bandpowers are given at.
    moved = settings.approximate and not settings.statistics
    chi2 = diagnostics.expected_chi2(mocks, solution, solution.estimator(data), moved)
    result: Result = {
        "format": FORMAT,
        "warnings": [],
        "notes": [],
        "redshift": settings.redshift,
        **({"geometry": as_table(settings.survey)} if settings.survey else {}),
        "k_trusted": None,
        "trust": None,
        "k_edges": fit["bins"]["edges"],
        **_estimates(solution, data),
        "amplitude": tracers.amplitude(settings.amplitude_fixed_by),
        "comparison": comparison.compare(settings, fit, fits.mocks),
        "window_kind": settings.window,
        "quadrature": {name: nodes[: layout.bins] for name, nodes in fit["bins"]["quadrature"].items()},
        "observed_fraction": layout.observed_fraction,
        "templates": _templates(settings, fit, fits.mocks),
        "reconstruction": {name: dict(fit)[name] for name in ("chi2", "evaluations", "converged")},
        "mocks": {
            "count": len(mocks),
            "chi2": chi2[0],
            "chi2_error": chi2[1],
            "evaluations": np.mean([mock["evaluations"] for mock in fits.mocks]),
            "transfer": mocks.propagator[: layout.bins],
            "correlation": mocks.correlation[: layout.bins],
        },
        "rows": {
            "columns": sorted({row["column"] for row in rows if row["column"] < layout.size}),
            "evaluations": np.mean([row["evaluations"] for row in rows]) if rows else None,
        },
    }
    if layout.fitted:
        result["tracer_model"] = tracers.tracer_model(solution, data)
    if halos := fits.finer.get("halo"):
        result["tracer_model"]["halos"] = {
            "count": len(halos),
            "relative_bias": solution.halo_bias,
            "shift": None,
        }
    if solution.finer:
        _add_ladder(result, settings, solution)
    table = fits.calibration["cosmology"]
    template = PowerSpectrum(np.array(table["k"]), np.array(table["power"]))
    result["bao"] = fit_bao(result, template, settings.cosmology.no_wiggle(template))
    result["dilation"] = fit_dilation(result, settings.cosmology, template if settings.tabulated else None)
    return result


def _calibration(small: tuple[BoxSection, float], fits: Fits, error: np.ndarray) -> Result:
    return {
        **as_table(small[0]),
        "volume_ratio": small[1],
        "mocks": len(fits.small),
        "pivot": fits.mocks[0]["realised"][: len(error)],
        "transfer_error": error,
    }


def _add_ladder(result: Result, settings: EstimatorSettings, solution: Solution) -> None:
    """Say how far the top rung moves the estimates, in σ, and so up to which k they are trusted."""
    estimator, layout, ladder, bins = (
        solution.estimator,
        solution.layout,
        solution.finer,
        solution.layout.bins,
    )
    top = [*ladder.values()][-1]
    shift, variance = estimator.weights @ top.shift, np.diag(estimator.covariance)
    variance = variance if "halo" in ladder else variance - shift**2  # a step must not excuse itself
    error = np.sqrt(np.where(variance > 0, variance, np.inf))  # what is held fixed does not move
    shift, noise = shift / error, (estimator.spread(top.noise) / error)[:bins]
    limit = trust.HALO_STEP if "halo" in ladder else trust.LAST_STEP
    result |= trust.judged(shift[:bins], noise, limit, result["k_edges"])
    if "halo" in ladder:
        result["tracer_model"]["halos"] |= {"shift": shift[:bins], "noise": noise}
        return
    result["convergence"] = {
        "correction": (estimator.weights @ sum(rung.shift for rung in ladder.values()) / error)[:bins],
        "last_step": shift[:bins],
        "step_noise": noise,
        "parameter_last_step": dict(zip(layout.parameters, shift[layout.bands :], strict=True)),
        "limit": limit,
        "pairs": {name: rung.count for name, rung in ladder.items()},
        "fidelities": {name: fidelity._asdict() for name, fidelity in settings.fidelities},
    }


def _add_occupations(
    result: Result, solution: Solution, step: np.ndarray, noise: np.ndarray, count: int
) -> None:
    """Say how far the bandpowers of occupations like the data miss their own, and so which to trust."""
    estimator, bins = solution.estimator, slice(solution.layout.bins)
    error, fiducial = np.array(result["error"]), solution.layout.bandpowers[bins]
    miss = estimator(estimator.model.mean + step)[bins] - fiducial
    miss -= fiducial * (amplitude_weights(fiducial, result["covariance"]) @ miss)
    shift, doubt = miss / error, estimator.spread(noise)[bins] / error
    assert solution.hod
    relative = np.mean(solution.hod["biases"]) / solution.hod["bias"]
    result["tracer_model"]["halos"] = {
        "count": count,
        "relative_bias": relative,
        "shift": shift,
        "noise": doubt,
    }
    result |= trust.judged(shift, doubt, trust.HALO_STEP, result["k_edges"])


def _estimates(solution: Solution, data: np.ndarray) -> Result:
    """The estimates of all that has a score, and `joint`: a linear map to them from the scores alone."""
    layout, estimator, model = solution.layout, solution.estimator, solution.estimator.model
    bins, own, covariance = slice(layout.bins), slice(layout.size), estimator.covariance
    estimate, response, error = estimator(data), model.response[own, own], _deviation(covariance)
    scores, weights, offset = data, estimator.weights, estimator.offset
    if layout.fitted:
        scores = model.mean[own] + solution.square @ (solution.deconvolved(data) - model.fiducial)[own]
        window = block_diag(solution.window, np.diag(1.0 * (error[layout.bins : layout.size] > 0)))
        weights, offset = window @ balanced_inverse(solution.square), np.zeros(layout.size)
    # The paper takes the response for the scores' covariance, which makes that of the estimates F⁻¹.
    fisher = weights @ (response + response.T) @ weights.T / 2
    fisher_error, doubt = _deviation(fisher), estimator.spread(model.doubt)
    parameters = {
        name: {"value": None, "error": None, "fiducial": model.fiducial[i], "degenerate": True}
        if name in solution.degenerate
        else {
            "value": estimate[i],
            "error": error[i],
            "fiducial": model.fiducial[i],
            "fisher_error": fisher_error[i],
            "degenerate": False,
        }
        for i, name in enumerate(layout.parameters, layout.bands)
    }
    return {
        "k": layout.k[bins],
        "modes": layout.modes[bins].round().astype(int),
        "fiducial": layout.bandpowers[bins],
        "power": estimate[bins],
        "error": error[bins],
        "parameters": parameters,
        "covariance": covariance[bins, bins],
        "window": solution.window,
        "window_fallback": solution.fallback,
        "monte_carlo_error": doubt[bins],
        "fisher_error": fisher_error[bins],
        "fisher_covariance": fisher[bins, bins],
        "score": scores[bins],
        "noise_bias": model.mean[bins],
        "response": response[bins, bins],
        "joint": {
            "labels": layout.labels[own],
            "fiducial": model.fiducial[own],
            "estimate": estimate[own],
            "covariance": covariance[own, own],
            "prior_covariance": estimator.prior_covariance[own, own],
            "monte_carlo_error": doubt[own],
            "score": scores,
            "noise_bias": model.mean[own],
            "response": response,
            "score_covariance": solution.score_covariance,
            "weights": weights,
            "prior_offset": offset,
        },
    }


def _templates(settings: EstimatorSettings, fit: Fit, mocks: Sequence[Fit]) -> dict[str, Any]:
    """Mocks hold no template, so what is fitted to them gives each amplitude's bias and error."""
    found: dict[str, Any] = {tracer.name or "data": {} for tracer in settings.tracers}
    names = [(tracer.name or "data", name) for tracer in settings.tracers for name in tracer.templates]
    for i, (tracer, name) in enumerate(names):
        fitted = np.array([mock["templates"][i] for mock in mocks])
        error = fitted.std(ddof=1) * math.sqrt(1 + 1 / len(mocks)) if len(mocks) > 1 else None
        found[tracer][name] = {"value": fit["templates"][i] - fitted.mean(), "error": error}
    return found


def _deviation(covariance: np.ndarray) -> np.ndarray:
    variance = np.diag(covariance)
    return np.sqrt(np.where(variance < 0, np.nan, variance))


def plain(value: Any) -> Any:
    """`value` as strict JSON would hold it: lists for arrays, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cosmology_lines(result: Mapping[str, Any]) -> list[str]:
    """The cosmological parameters and the goodness of their fit, as sentences."""
    if not (found := result.get("cosmology")):
        return []
    values = (
        f"{name} = {own['value']:.4g} +/- {own['error']:.2g}" for name, own in found["parameters"].items()
    )
    return [
        ", ".join(values),
        f"Their fit leaves chi2 = {found['chi2']:.0f} for {found['degrees_of_freedom']} degrees of freedom.",
    ]


def bandpower_table(result: Result) -> str:
    """The text of bandpowers.txt."""
    edges = result["k_edges"]
    columns = {name: result[name] for name in ("k", "power", "error", "fiducial", "modes")}
    columns |= {"k_low": edges[:-1], "k_high": edges[1:]}
    trusted = result.get("k_trusted")
    head = [
        f"unevolve linear bandpowers, format {result['format']}. k in h/Mpc, power in (Mpc/h)^3.",
        f"The window is {result['window_kind']}; its matrix and the covariance are in result.json.",
        *([] if trusted is None else [f"k_trusted = {trusted:g}. Bins beyond it are marked."]),
        *cosmology_lines(result),
        # numpy.loadtxt reads in the locale's encoding.
        *(f"WARNING: {_ascii(warning)}" for warning in result["warnings"]),
        " ".join(f"{name:>14}" for name in columns)[2:],
    ]
    rows = np.array(list(columns.values()), float).T
    said = {"undetermined": "  # beyond k_trusted: undetermined", "untrusted": "  # beyond k_trusted"}
    marks = [said.get(verdict, "") for verdict in trust.verdicts(result)] or [""] * len(rows)
    body = [" ".join(f"{x:14.9g}" for x in row) + mark for row, mark in zip(rows, marks, strict=True)]
    return "\n".join([*(f"# {line}" for line in head), *body, ""])


def _ascii(text: str) -> str:
    return text.replace("χ²", "chi2").replace("σ", " sigma").encode("ascii", "replace").decode()
