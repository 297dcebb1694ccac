"""What a result says of the cosmological parameters, and of what follows from them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import chdtrc

from unevolve.config.parameters import DILATIONS, describe
from unevolve.estimator.cosmology.derived import Theory
from unevolve.estimator.cosmology.fit import ROUNDING, CosmologyFit, fit_cosmology, labels_of
from unevolve.estimator.cosmology.point import Point
from unevolve.estimator.covariance.moped import shrunk_to_diagonal
from unevolve.estimator.ensemble import Ensemble, kind
from unevolve.estimator.settings import EstimatorSettings
from unevolve.results.cosmology import BlockFit, Constraints, CosmologyResult, Estimate, HodVerdict, Solved
from unevolve.results.findings import Finding, warning
from unevolve.store.schemas import Bins, BlockLabels, DataFit, Fit

#: The chance that a good fit is called bad.
_FALSE_ALARM = 1e-3
#: An error above this fraction of a value puts zero within 3σ, where nothing is linear in the parameter.
_LINEAR = 1 / 3
#: The fractions of k_max at which the statistics are cut, to show how the result depends on the small scales.
_CUTS = 0.55, 0.7, 0.8
_DISTANCES = ["DM_over_rd", "DH_over_rd", "f_sigma8"]


def _theory(settings: EstimatorSettings) -> Theory:
    return Theory(settings.cosmology, settings.redshift, dict(settings.values))


def _marginalised(solved: CosmologyFit) -> Solved:
    """From the scaled parameters to the physical ones, without the nuisance templates."""
    scaled, estimator = solved.scaled, solved.compressed.estimator
    values, columns = solved.physical(scaled), []
    for step in np.diag([kind(name).step / 100 for name in solved.ensemble.point]):
        up, down = (list(solved.physical(scaled + each).values()) for each in (step, -step))
        columns.append(np.subtract(up, down) / (2 * step.sum()))
    matrix = np.transpose(columns)
    # The priors' columns follow the statistics'.
    by_prior = dict(zip(solved.priors, (matrix @ solved.moments.shifts)[:, estimator.used :].T, strict=False))
    return Solved(
        names=list(values),
        values=np.array(list(values.values())),
        covariance=matrix @ solved.moments.covariance @ matrix.T,
        by_prior=by_prior,
    )


def estimates(
    settings: EstimatorSettings, solved: CosmologyFit, inflation: float | None = None
) -> Constraints:
    """The free and the derived parameters; or the distances, if the dilations are free.

    `inflation` takes the place of the factor by which the fit's own χ² widens its errors.
    """
    fit, free = solved.compressed, settings.free
    solved = replace(solved, inflation=inflation) if inflation else solved
    marginalised = _marginalised(solved)
    dilations = [name for name in DILATIONS if name in free]
    products = [f"{tracer.name}.b_phi_f_nl".lstrip(".") for tracer in settings.tracers if "f_nl" in free]
    names = _DISTANCES if dilations else [*free, *products, "f_sigma8"]
    fitted = [name for name in marginalised.names if name not in free]
    return Constraints(
        names=names,
        **_theory(settings).fields(marginalised, names, dilations, fitted),
        redshift=settings.redshift,
        learnt=HodVerdict.from_json(solved.hod) if solved.hod else None,
        chi2=fit.chi2,
        degrees_of_freedom=fit.freedom,
        inflation=solved.inflation,
        marginalised=marginalised,
        pivot=solved.physical(solved.ensemble.fiducial),
    )


def headline(
    settings: EstimatorSettings, ensemble: Ensemble, fit: Fit, labels: Mapping[str, BlockLabels] | None = None
) -> CosmologyResult:
    """The estimates; and for a survey, D_M/r_d, D_H/r_d and fσ8 without the model's own distances."""
    solved = fit_cosmology(settings, ensemble, fit)
    found = estimates(settings, solved)
    dilated = replace(settings, free=(*settings.free, *DILATIONS))
    bao = (
        solved.bao.described(list(solved.ensemble.point), replace(solved, bao=None).moments)
        if solved.bao
        else None
    )
    return CosmologyResult(
        **vars(found),
        statistics=_blocks(solved, labels) if labels else {},
        bao=bao,
        distances=estimates(dilated, fit_cosmology(dilated, ensemble, fit)) if settings.survey else None,
    )


def _blocks(solved: CosmologyFit, labels: Mapping[str, BlockLabels]) -> dict[str, BlockFit]:
    """Each block that was used: its data beside the best fit, and its own nuisance parameters."""
    ensemble, found = solved.ensemble, {}
    model = ensemble.mean + ensemble.response @ (solved.scaled - ensemble.fiducial)
    error = np.sqrt(np.diag(shrunk_to_diagonal(ensemble, 0)))
    errors = np.sqrt(np.diag(solved.moments.covariance))
    for name in dict.fromkeys(block for block, _ in ensemble.vector):
        own = [i for i, (block, _) in enumerate(ensemble.vector) if block == name]
        found[name] = BlockFit(
            k=np.array([labels[name]["k"][ensemble.vector[i][1]] for i in own]),
            residual=(solved.data - model)[own] / error[own],
            data=solved.data[own],
            model=model[own],
            error=error[own],
            nuisance={
                word.partition(":")[2]: Estimate(value=solved.scaled[i], error=errors[i])
                for i, word in enumerate(ensemble.point)
                if word.startswith(f"{name}:")
            },
        )
    return found


def described(settings: EstimatorSettings, ensemble: Ensemble, fit: DataFit) -> CosmologyResult:
    """The estimates, and what fewer of the statistics would give.

    The variants that are compared with the estimate share its inflation, so that a worse χ² of theirs does
    not pass for a gain in precision. A lower k_max is an estimate that one may adopt, and so has its own.
    """
    labels = labels_of(fit)
    whole = headline(settings, ensemble, fit, labels)

    def of_some(some: Ensemble, inflation: float | None = None, data: Fit = fit) -> Constraints:
        return estimates(settings, fit_cosmology(settings, some, data), inflation)

    def below(k_max: float) -> Ensemble:
        return ensemble.only(lambda block, place: labels[block]["k"][place] < k_max * ROUNDING)

    standard = ensemble.only(lambda block, _: not labels[block]["reads_map"])
    compared = 1 < len(standard.vector) < len(ensemble.vector) + ("bao" in fit)
    wide = replace(ensemble, hod_prior=None)
    cuts = {k: below(k) for k in fit["bins"]["edges"][-1] * np.array(_CUTS)}
    return whole.replace(
        standard=of_some(standard, whole.inflation, without_bao(fit)) if compared else None,
        without_learnt=of_some(wide, whole.inflation) if ensemble.hod_prior else None,
        by_k_max=[
            of_some(some).replace(k_max=k) for k, some in cuts.items() if len(some.vector) > len(some.point)
        ],
    )


def without_bao(fit: Fit) -> Fit:
    return cast(Fit, {key: value for key, value in fit.items() if key != "bao"})


def against(found: CosmologyResult, truth: Point) -> dict[str, dict[str, float]]:
    """Each estimate, with its truth and with the fraction of its variance that is the priors'."""
    theory, free = _theory(truth.settings), truth.settings.free
    return {
        prefix + name: {
            "value": solve.parameters[name].value,
            "error": solve.parameters[name].error,
            "truth": truth[name] if name in free else theory.quantity(name, truth.values),
            "prior_share": sum(solve.prior_shares[name].values()),
        }
        for prefix, solve in (("", found), ("distances.", found.distances))
        if solve
        for name in solve.names
        if solve.parameters[name].error  # fσ8 has none where nothing that is free moves it
    }


def amplitude_of(settings: EstimatorSettings, found: Constraints, bins: Bins) -> np.ndarray | None:
    """The estimated cosmology's bandpowers, then their changes by each independent 1σ of its errors.

    None where σ8 is not estimated, or hardly measured.
    """
    free, quadrature = settings.free, bins["quadrature"]
    if "sigma8" not in free or _unmeasured("sigma8", found.parameters["sigma8"]):
        return None
    point = Point.nearest(settings, {name: found.parameters[name].value for name in free})
    root = np.linalg.cholesky(found.covariance[: len(free), : len(free)])
    power = point.bandpowers(quadrature)
    return np.vstack([power, root.T @ [power * point.log_slope(name, quadrature) for name in free]])


def _unmeasured(name: str, estimate: Estimate) -> bool:
    own = describe(name)
    # Zero is nothing special for w0, wa or m_nu, but the ends of their ranges are.
    scale = abs(estimate.value) if own.low > 0 else (own.high - own.low) / 2
    return estimate.error > _LINEAR * scale


def warnings(found: Constraints) -> Iterator[Finding]:
    bao = found.bao if isinstance(found, CosmologyResult) else None
    if bao and chdtrc(bao.template_degrees_of_freedom, bao.template_chi2) < _FALSE_ALARM:
        yield warning(
            "bao_chi2",
            "The BAO fit leaves χ² = {chi2:.0f} for {freedom} degrees of freedom, so its errors may be too "
            "small: check the randoms and the weights, or narrow bao_fit.bao.k_min and k_max.",
            chi2=bao.template_chi2,
            freedom=bao.template_degrees_of_freedom,
        )
    if bao and chdtrc(bao.degrees_of_freedom, bao.chi2) < _FALSE_ALARM:
        yield warning(
            "bao_tension",
            "The BAO and the other statistics disagree on the sound horizon, with χ² = {chi2:.0f} for "
            "{freedom} degrees of freedom: check the fixed parameters of [cosmology], above all h.",
            chi2=bao.chi2,
            freedom=bao.degrees_of_freedom,
        )
    if chdtrc(max(found.degrees_of_freedom, 1), found.chi2) < _FALSE_ALARM:
        yield warning(
            "cosmology_chi2",
            "The cosmology and the bias model leave χ² = {chi2:.0f} for {freedom} degrees of freedom. The "
            "errors are widened {inflation:.1f} times for that, but a bias may be left: lower bins.k_max, "
            "and check the fixed parameters of [cosmology].",
            chi2=found.chi2,
            freedom=found.degrees_of_freedom,
            inflation=found.inflation,
        )
    for name in (name for name in found.names if name in found.pivot):
        own = found.parameters[name]
        if _unmeasured(name, own):
            yield warning(
                "unmeasured",
                "The data hardly measure {name}. Its error of {error:.2g} is too wide for the linear "
                "approximation that gave it: give priors.{name}, or take it out of cosmology.free.",
                secret={"error": own.error},
                name=name,
            )
        elif abs(step := own.value - found.pivot[name]) > max(2 * own.error, 2 * describe(name).step):
            yield warning(
                "last_pass_moved",
                "The estimate of {name} is still {step:+.3g} from its expansion point: set it to {value:.3g} "
                "under [{section}], and run again.",
                secret={"step": step, "value": own.value},
                name=name,
                section="parameters" if name in ("f_nl", "growth_rate") else "cosmology",
            )
