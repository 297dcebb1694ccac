"""Puts the scores of the data, the mocks and the injections together into the content of result.json."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.config.keys import as_table
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator import comparison, diagnostics, tracers
from unevolve.estimator.bao import fit_bao
from unevolve.estimator.dilation import fit_dilation
from unevolve.estimator.ensemble import Layout, Mocks
from unevolve.estimator.linear import Estimator, build_estimator, with_priors
from unevolve.estimator.moments import Moments, score_moments
from unevolve.estimator.nuisance import corrected_scores, fit_tracer_model
from unevolve.estimator.refinement import Refinement
from unevolve.estimator.refit import next_values, smooth_correction
from unevolve.estimator.response import cross_correlation_response, diagonal_response, injected_response

FORMAT = 1
#: The least significance of the BAO, in σ, at which distances mean something.
_DETECTED = 2.0
Meta = Mapping[str, Any]


def estimator_for(
    config: Config, mocks: Mocks, rows: Sequence[Meta], refinement: Refinement | None = None
) -> Estimator:
    """The estimator for a tracer model that is known."""
    kind, fixed = config.estimator.response, config.parameters.fix_bandpowers
    if kind == "injection":
        response = injected_response(mocks, [row for row in rows if row["column"] < mocks.layout.size])
    else:
        response = diagonal_response(mocks) if kind == "diagonal" else cross_correlation_response(mocks)
    moments = score_moments(mocks, response if kind == "injection" else None, fixed)
    if refinement:
        moments = moments.corrected(
            *refinement.correction(refinement.step_covariance(mocks, response, fixed))
        )
    return _estimator(config, mocks.layout, response, moments)


def _estimator(config: Config, layout: Layout, response: np.ndarray, moments: Moments) -> Estimator:
    window, parameters = config.estimator.window, config.parameters
    return with_priors(
        build_estimator(layout, response, moments, window, parameters.fix_bandpowers), parameters.priors
    )


def assemble(
    config: Config,
    calibration: Meta,
    fit: Meta,
    mock_metas: Sequence[Meta],
    rows: Sequence[Meta],
    refinement: Refinement | None = None,
    injected: Sequence[Meta] = (),
    halos: Sequence[Meta] = (),
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The result but for its provenance, and the correction to the fiducial that another round would make.

    Where the mocks are the user's files, `injected` has the mocks that the rows were made from.
    """
    layout = Layout.of(fit)
    mocks = Mocks.of(layout, injected or mock_metas, config.estimator.mock_kind == "gaussian")
    mocks = Mocks.of_files(layout, mock_metas, mocks) if injected else mocks
    estimator, scores = estimator_for(config, mocks, rows, refinement), np.array(fit["scores"], float)
    values, tracer_fit = calibration.get("values", {}), None
    if config.parameters.fit:
        known = build_estimator(layout, estimator.response, estimator.moments, "deconvolved")
        tracer_fit = fit_tracer_model(config, values, known, fit, mock_metas, rows, halos)
        estimator = _estimator(config, layout, known.response, tracer_fit.moments)
        scores = corrected_scores(tracer_fit.correction(), fit)
    estimate = estimator(scores)
    refit = smooth_correction(estimator, estimate)
    chi2, deviation = diagnostics.chi2_of_mocks(mock_metas, refinement)
    if config.model.approximate:
        chi2 += diagnostics.chi2_of_power(mocks, estimator, estimate)
    finer = [*refinement.fine, *refinement.finest] if refinement else halos
    compared = comparison.compare(config, fit, mock_metas)
    biases = {t.name: values.get(f"{t.name}.bias", values.get("bias", 1.0)) for t in config.tracers}
    causes = list(comparison.causes(config, compared, biases))

    result: dict[str, Any] = {
        "format": FORMAT,
        "warnings": [
            *diagnostics.fit_warnings(config, fit, [*mock_metas, *finer], rows),
            *causes,
            *diagnostics.chi2_warnings(config, fit["chi2"], chi2, deviation, explained=bool(causes)),
            *diagnostics.mock_warnings(config, mocks, mock_metas),
            *([] if causes else diagnostics.fiducial_warnings(config, refit)),
            *diagnostics.estimator_warnings(config, mocks, estimator),
        ],
        "notes": [
            *diagnostics.notes(config, estimator, fit["bins"]["edges"]),
            *diagnostics.mock_notes(config, mocks, estimator),
        ],
        "redshift": config.cosmology.redshift,
        **({"geometry": as_table(config.box)} if config.box.origin else {}),
        "k_trusted": None,
        "k_edges": fit["bins"]["edges"],
        **_estimates(estimator, scores),
        "amplitude": tracers.amplitude(config),
        "comparison": compared,
        "window_kind": config.estimator.window,
        "quadrature": {name: nodes[: layout.bins] for name, nodes in fit["bins"]["quadrature"].items()},
        "observed_fraction": layout.observed_fraction,
        "templates": _templates(config, fit, mock_metas),
        "reconstruction": {name: fit[name] for name in ("chi2", "evaluations", "converged")},
        "mocks": {
            "count": len(mocks),
            "chi2": chi2,
            "chi2_error": deviation,
            "evaluations": np.mean([meta["evaluations"] for meta in mock_metas]),
            "transfer": mocks.propagator[: layout.bins],
            "correlation": mocks.correlation[: layout.bins],
        },
        "rows": {
            "columns": sorted({row["column"] for row in rows if row["column"] < layout.size}),
            "evaluations": np.mean([row["evaluations"] for row in rows]) if rows else None,
        },
    }
    if refinement:
        steps = refinement.step_covariance(mocks, estimator.response, config.parameters.fix_bandpowers)
        result |= refinement.summary(estimator, steps, result["k_edges"])
        result["convergence"]["fidelities"] = {kind: f._asdict() for kind, f in config.fidelities.items()}
        result["warnings"] += diagnostics.convergence_warnings(result)
    if tracer_fit:
        result |= tracers.summary(config, values, tracer_fit, estimator, result["k_edges"])
        result["warnings"] += tracers.warnings(result)
        result["notes"] += tracers.notes(result)
    template = PowerSpectrum(calibration["cosmology"]["k"], calibration["cosmology"]["power"])
    result["bao"] = fit_bao(result, template, Cosmology.of(config.cosmology).no_wiggle(template))
    result["dilation"] = fit_dilation(result, config.cosmology)
    if result["dilation"] and result["bao"]["significance"] < _DETECTED:
        result["notes"].append(
            f"The BAO are seen at only {result['bao']['significance']:.1f}σ, so the dilations and distances "
            "mostly show the range that was searched."
        )
    return plain(result), plain(
        {"k": refit.k, "factor": refit.factor, "values": next_values(estimator, estimate)}
    )


def _estimates(estimator: Estimator, scores: np.ndarray) -> dict[str, Any]:
    layout, moments, response = estimator.layout, estimator.moments, estimator.response
    bins, estimate, covariance = slice(layout.bins), estimator(scores), estimator.covariance
    # The paper takes the response for the scores' covariance, which makes that of the estimates F⁻¹.
    fisher = estimator.propagate((response + response.T) / 2)
    error, fisher_error = _deviation(covariance), _deviation(fisher)
    parameters = {
        name: {"value": None, "error": None, "fiducial": layout.fiducial[i], "degenerate": True}
        if name in estimator.degenerate
        else {
            "value": estimate[i],
            "error": error[i],
            "fiducial": layout.fiducial[i],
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
        "window": estimator.window,
        "window_fallback": estimator.fallback,
        "monte_carlo_error": _deviation(estimator.propagate(moments.monte_carlo))[bins],
        "fisher_error": fisher_error[bins],
        "fisher_covariance": fisher[bins, bins],
        "score": scores[bins],
        "noise_bias": moments.bias[bins],
        "response": response[bins, bins],
        "joint": {
            "labels": layout.labels,
            "fiducial": layout.fiducial,
            "estimate": estimate,
            "covariance": covariance,
            "monte_carlo_error": _deviation(estimator.propagate(moments.monte_carlo)),
            "score": scores,
            "noise_bias": moments.bias,
            "response": response,
            "score_covariance": moments.covariance,
            "weights": estimator.weights,
            "prior_offset": estimator.offset + np.zeros(layout.size),
        },
    }


def _templates(config: Config, fit: Meta, mocks: Sequence[Meta]) -> dict[str, Any]:
    """Mocks hold no template, so what is fitted to them gives each amplitude's bias and error."""
    found: dict[str, Any] = {tracer.name or "data": {} for tracer in config.tracers}
    names = [(tracer.name or "data", name) for tracer in config.tracers for name in tracer.templates]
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


def bandpower_table(result: Meta) -> str:
    """The text of bandpowers.txt."""
    edges = result["k_edges"]
    columns = {name: result[name] for name in ("k", "power", "error", "fiducial", "modes")}
    columns |= {"k_low": edges[:-1], "k_high": edges[1:]}
    trusted = result.get("k_trusted")
    head = [
        f"unevolve linear bandpowers, format {result['format']}. k in h/Mpc, power in (Mpc/h)^3.",
        f"The window is {result['window_kind']}; its matrix and the covariance are in result.json.",
        *([] if trusted is None else [f"k_trusted = {trusted:g}. Bins beyond it are marked."]),
        # numpy.loadtxt reads in the locale's encoding.
        *(f"WARNING: {_ascii(warning)}" for warning in result["warnings"]),
        " ".join(f"{name:>14}" for name in columns)[2:],
    ]
    rows = np.array(list(columns.values()), float).T
    marks = ["  # beyond k_trusted" * (trusted is not None and low >= trusted) for low in edges[:-1]]
    body = [" ".join(f"{x:14.9g}" for x in row) + mark for row, mark in zip(rows, marks, strict=True)]
    return "\n".join([*(f"# {line}" for line in head), *body, ""])


def _ascii(text: str) -> str:
    return text.replace("χ²", "chi2").replace("σ", " sigma").encode("ascii", "replace").decode()
