"""Solves for the cosmology and the bandpowers, and makes the result of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np
from scipy.linalg import block_diag

from unevolve.config.keys import as_table
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.bandpowers.amplitude import amplitude_weights
from unevolve.estimator.bandpowers.estimate import Bandpowers, estimate_bandpowers, transferred
from unevolve.estimator.bandpowers.iteration import next_values, smooth_correction
from unevolve.estimator.bandpowers.solution import Solution
from unevolve.estimator.checks import comparison, diagnostics
from unevolve.estimator.cosmology import estimates as cosmology
from unevolve.estimator.cosmology.fit import cosmology_ensemble
from unevolve.estimator.fits import Fits
from unevolve.estimator.linear import balanced_inverse
from unevolve.estimator.settings import EstimatorSettings
from unevolve.estimator.summary import tracers
from unevolve.estimator.summary.bao import fit_bao
from unevolve.estimator.summary.dilation import fit_dilation, weak_bao_notes
from unevolve.results import sections, trust
from unevolve.results.cosmology import Estimate
from unevolve.results.findings import Finding
from unevolve.results.record import Json, plain
from unevolve.results.run import Result
from unevolve.store.schemas import Fit, Refit


def assemble(settings: EstimatorSettings, fits: Fits) -> tuple[Result, Refit, Json]:
    """The result but for its provenance; the fiducial for another round; and what a trial is refitted by."""
    every, fits = fits, fits.fitted()
    boxes = transferred(settings, fits) if "pivot" in fits.calibration else None
    found, amplitude, stored = None, None, {}
    if boxes and settings.statistics:
        whole = cosmology_ensemble(settings, every, boxes[1].finer)
        found = cosmology.described(settings, fits.move.expanded(whole), fits.data)
        stored["cosmology"] = asdict(whole)
        if settings.amplitude_fixed_by == "fiducial":
            amplitude = cosmology.amplitude_of(settings, found, fits.data["bins"])
    own = estimate_bandpowers(settings, fits, boxes, amplitude)
    if own.mocks.layout.fitted:
        stored |= {"layout": asdict(own.mocks.layout), "model": asdict(own.model)}

    result = _bandpowers(settings, fits, own).replace(
        cosmology=found,
        amplitude=tracers.amplitude(settings.amplitude_fixed_by if amplitude is None else "sigma8"),
        comparison=comparison.compare(settings, fits.data, fits.mocks),
        templates=_templates(settings, fits.data, fits.mocks),
        calibration=_calibration(settings, every, own),
    )
    result = _with_better_mocks(result, settings, fits, own)
    template = PowerSpectrum.of(fits.calibration["cosmology"])
    result = result.replace(bao=fit_bao(result, template, settings.cosmology.no_wiggle(template)))
    table = template if settings.tabulated else None
    result = result.replace(dilation=fit_dilation(result, settings.cosmology, table))

    estimate = own.solution.estimator(own.data)
    refit = smooth_correction(own.solution, estimate)
    result = result.having(
        *(cosmology.warnings(found) if found else ()),
        *diagnostics.findings(settings, fits, own, refit, result),
        *tracers.findings(result),
        *diagnostics.trust_findings(result),
        *derived_notes(result),
        *([fits.suite.note()] if fits.suite else ()),
    )
    following = {**fits.calibration["values"], **next_values(own.solution, estimate)}
    return result, Refit(k=refit.k.tolist(), factor=refit.factor.tolist(), values=following), plain(stored)


def derived_notes(result: Result) -> Iterator[Finding]:
    """Those that quote derived fields, and that blinding therefore makes again."""
    yield from tracers.prior_notes(result)
    yield from weak_bao_notes(result)


def _bandpowers(settings: EstimatorSettings, fits: Fits, own: Bandpowers) -> Result:
    """The estimates of all that has a score, and what they cost."""
    solution, mocks, fit, rows = own.solution, own.mocks, fits.data, fits.rows
    layout, joint = solution.layout, _linear_map(solution, own.data)
    bins, error = slice(layout.bins), _deviation(joint.covariance)
    # The paper takes the response for the scores' covariance, which makes that of the estimates F⁻¹.
    fisher = joint.weights @ (joint.response + joint.response.T) @ joint.weights.T / 2
    # A cosmology's mocks have the data's power already, whatever level its bandpowers are given at.
    moved = settings.approximate and not settings.statistics
    chi2, chi2_error = diagnostics.expected_chi2(mocks, solution, joint.estimate, moved)

    def parameter(i: int, name: str) -> Estimate:
        found = Estimate(value=math.nan, error=math.nan, fiducial=joint.fiducial[i], degenerate=True)
        if name in solution.degenerate:
            return found
        return found.replace(
            value=joint.estimate[i], error=error[i], fisher_error=_deviation(fisher)[i], degenerate=False
        )

    nodes = sections.Quadrature.from_json(fit["bins"]["quadrature"])
    return Result(
        redshift=settings.redshift,
        geometry=as_table(settings.survey) if settings.survey else None,
        reconstruction=sections.Reconstruction.from_json(fit),
        k_edges=np.array(fit["bins"]["edges"]),
        k=layout.k[bins],
        modes=layout.modes[bins].round().astype(int),
        fiducial=layout.bandpowers[bins],
        power=joint.estimate[bins],
        error=error[bins],
        covariance=joint.covariance[bins, bins],
        window=solution.window,
        score=joint.score[bins],
        noise_bias=joint.noise_bias[bins],
        response=joint.response[bins, bins],
        parameters={name: parameter(i, name) for i, name in enumerate(layout.parameters, layout.bands)},
        window_kind=settings.window,
        window_fallback=solution.fallback,
        monte_carlo_error=joint.monte_carlo_error[bins],
        fisher_error=_deviation(fisher)[bins],
        fisher_covariance=fisher[bins, bins],
        joint=joint,
        quadrature=sections.Quadrature(k=nodes.k[bins], weight=nodes.weight[bins]),
        observed_fraction=layout.observed_fraction,
        mocks=sections.MockSummary(
            count=len(mocks),
            chi2=chi2,
            chi2_error=chi2_error,
            evaluations=float(np.mean([mock["evaluations"] for mock in fits.mocks])),
            transfer=mocks.propagator[bins],
            correlation=mocks.correlation[bins],
        ),
        rows=sections.Injections(
            columns=sorted({row["column"] for row in rows if row["column"] < layout.size}),
            evaluations=float(np.mean([row["evaluations"] for row in rows])) if rows else None,
        ),
    )


def _linear_map(solution: Solution, data: np.ndarray) -> sections.LinearMap:
    """From the scores alone, which are first corrected for the bias and nuisance parameters."""
    layout, estimator, model = solution.layout, solution.estimator, solution.estimator.model
    own = slice(layout.size)
    scores, weights, offset = data, estimator.weights, estimator.offset
    if layout.fitted:
        scores = model.mean[own] + solution.square @ (solution.deconvolved(data) - model.fiducial)[own]
        measured = np.diag(estimator.covariance)[layout.bins : layout.size] > 0
        weights = block_diag(solution.window, np.diag(1.0 * measured)) @ balanced_inverse(solution.square)
        offset = np.zeros(layout.size)
    return sections.LinearMap(
        labels=list(layout.labels[own]),
        fiducial=model.fiducial[own],
        estimate=estimator(data)[own],
        covariance=estimator.covariance[own, own],
        prior_covariance=estimator.prior_covariance[own, own],
        monte_carlo_error=estimator.spread(model.doubt)[own],
        score=scores,
        noise_bias=model.mean[own],
        response=model.response[own, own],
        score_covariance=solution.score_covariance,
        weights=weights,
        prior_offset=offset,
    )


def _calibration(settings: EstimatorSettings, fits: Fits, own: Bandpowers) -> sections.CalibrationBox | None:
    if not settings.small_box or own.transfer_error is None:
        return None
    (box, ratio), bins = settings.small_box, slice(own.mocks.layout.bins)
    return sections.CalibrationBox(
        size=list(box.size),
        mesh=list(box.mesh),
        volume_ratio=ratio,
        mocks=len(fits.small),
        pivot=np.array(fits.mocks[0]["realised"])[bins],
        transfer_error=own.solution.estimator.spread(own.transfer_error)[bins],
    )


def _with_better_mocks(result: Result, settings: EstimatorSettings, fits: Fits, own: Bandpowers) -> Result:
    """With how far the best mocks move the estimates, in σ, and so up to which k those are trusted."""
    solution, halos = own.solution, None
    estimator, layout, finer = solution.estimator, solution.layout, solution.finer
    bins, noise = slice(layout.bins), np.empty((0, 0))

    def in_sigma(covariance: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The covariance of the bandpowers, in units of their `error`, from that of the statistics."""
        weights = estimator.weights[bins] / error[bins, None]
        return weights @ covariance @ weights.T

    if count := len(fits.finer.get("halo", ())):
        halos = sections.Halos(count=count, relative_bias=solution.halo_bias, shift=None)
    if finer:
        top = [*finer.values()][-1]
        shift, variance = estimator.weights @ top.shift, np.diag(estimator.covariance)
        variance = variance if "halo" in finer else variance - shift**2  # a step must not excuse itself
        error = np.sqrt(np.where(variance > 0, variance, np.inf))  # what is held fixed does not move
        shift, noise = shift / error, in_sigma(top.noise, error)
        if halos and "halo" in finer:
            halos = halos.replace(shift=shift[bins], noise=_deviation(noise))
        else:
            convergence = sections.Convergence(
                correction=(estimator.weights @ sum(step.shift for step in finer.values()) / error)[bins],
                last_step=shift[bins],
                step_noise=_deviation(noise),
                parameter_last_step=dict(zip(layout.parameters, shift[layout.bands :], strict=True)),
                limit=trust.LAST_STEP,
                pairs={name: step.count for name, step in finer.items()},
                fidelities={name: fidelity._asdict() for name, fidelity in settings.fidelities},
            )
            result = result.judged(shift[bins], noise, trust.LAST_STEP).replace(convergence=convergence)
    if own.hod_step and solution.hod and solution.hod["used"]:
        # How far the bandpowers of HOD samples like the data miss their own, but for the amplitude.
        miss = estimator(estimator.model.mean + own.hod_step[0])[bins] - result.fiducial
        miss -= result.fiducial * (amplitude_weights(result.fiducial, result.covariance) @ miss)
        noise = in_sigma(own.hod_step[1], result.error)
        halos = sections.Halos(
            count=len(fits.occupied),
            relative_bias=float(np.mean(solution.hod["biases"]) / solution.hod["bias"]),
            shift=miss / result.error,
            noise=_deviation(noise),
        )
    if halos and halos.shift is not None:
        result = result.judged(halos.shift, noise, trust.HALO_STEP)
    return result.replace(
        tracer_model=tracers.tracer_model(solution, own.data, halos) if layout.fitted else None
    )


def _templates(
    settings: EstimatorSettings, fit: Fit, mocks: Sequence[Fit]
) -> dict[str, dict[str, sections.TemplateAmplitude]]:
    """Mocks hold no template, so what is fitted to them gives each amplitude's bias and error."""
    found: dict[str, dict] = {tracer.name or "data": {} for tracer in settings.tracers}
    names = [(tracer.name or "data", name) for tracer in settings.tracers for name in tracer.templates]
    for i, (tracer, name) in enumerate(names):
        fitted = np.array([mock["templates"][i] for mock in mocks])
        error = fitted.std(ddof=1) * math.sqrt(1 + 1 / len(mocks)) if len(mocks) > 1 else math.nan
        found[tracer][name] = sections.TemplateAmplitude(
            value=fit["templates"][i] - fitted.mean(), error=error
        )
    return found


def _deviation(covariance: np.ndarray) -> np.ndarray:
    variance = np.diag(covariance)
    return np.sqrt(np.where(variance < 0, np.nan, variance))
