"""Cosmological parameters from a vector of named statistics, with the nuisance parameters marginalised.

Mocks are drawn at an expansion point θ₀, and θ̂ = θ₀ + M (x − ⟨x⟩). A few passes bring that point to the
estimate, so nothing rests on x being linear over a long way.

The data measure b σ8, b₂ σ8² and so on, far better than σ8. The derivative by σ8 is therefore taken with
those products held, and the solve is for u = λ (σ8 / σ8₀)ⁿ in the place of each such λ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from unevolve.config.parameters import DILATIONS, describe
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.estimator.calibration_box import Transfer
from unevolve.estimator.cosmology.bao_term import BaoTerm, Moments
from unevolve.estimator.cosmology.point import Point
from unevolve.estimator.covariance.moped import Compressed, compressed, shrunk_to_diagonal
from unevolve.estimator.covariance.pooled import MODEL_ERROR
from unevolve.estimator.ensemble import Ensemble, differences, is_template, kind, values_of, vector_of
from unevolve.estimator.expansion import covariance_of_mean
from unevolve.estimator.fits import Fits
from unevolve.estimator.hod_prior import PCA_WIDTH, Verdict, hod_prior, pca_templates
from unevolve.estimator.linear import Constraint
from unevolve.estimator.multifidelity import FidelityStep
from unevolve.estimator.settings import EstimatorSettings, Prior, constraints
from unevolve.store.schemas import BlockLabels, DataFit, Fit

#: A pass may move the expansion point by about this many derivative steps: 0.24 in σ8, and 0.06 in Ω_m.
_REACH = 3.0
#: And a nuisance parameter by this fraction of its prior's width, as their degeneracies are curved.
_NEAR = 0.3
#: The last pass needs some prior to choose its weights where the data are silent. This many steps is none.
_FLAT = 100.0
#: A rough covariance is enough to weigh the statistics when PCA templates are looked for.
_SHRINKAGE = 0.05
#: An exact template is given as this many measurements, so that each fold of the cross-validation has one.
_COPIES = 8
#: The parameter that moves the wiggles in the other statistics, where the BAO have a fit of their own; and
#: the width of its prior, which is the range of that fit.
BAO_SHIFT, _BAO_SHIFT_WIDTH = "bao:shift", 0.2
#: With calibrated errors: the chance that a good fit has its errors widened at all.
_WIDENED_BY_CHANCE = 0.01
#: A bin that ends at a limit in k, to this factor, lies below it.
ROUNDING = 1.001


def labels_of(data: DataFit) -> dict[str, BlockLabels]:
    """Those of each block, the scores too."""
    k = [*data["bins"]["edges"][1:], np.inf][: len(data["scores"])]
    scores = BlockLabels(k=k, reads_map=True, needs_hod=False, replaces_below=0.0, nuisance={})
    return {"scores": scores, **data.get("labels", {})}


def cosmology_ensemble(
    settings: EstimatorSettings, fits: Fits, finer: Mapping[str, FidelityStep]
) -> Ensemble:
    """What the mocks of both boxes have measured of `settings.statistics`, carried to the data's box.

    Args:
        finer: The multi-fidelity corrections of the scores, in the data's box.
    """
    fits = fits.with_zero_scores() if settings.partly_fitted else fits
    labels, layout = labels_of(fits.data), fits.layout(settings)
    # The scores carry the bandpowers between the boxes, and so are left out only at the end.
    names = dict.fromkeys(["scores", *settings.statistics])
    vector, own = vector_of(fits.data, names), vector_of(fits.ensemble[0], names)
    bands = len(fits.bins["k"])
    if own[bands:] != vector[layout.bands :]:
        raise InputError(
            "the calibration box has no modes in some bins of the statistics: raise calibration.size"
        )
    below = max(labels[name]["replaces_below"] for name in names)
    by_band = np.transpose([np.divide(*differences(own, fits.rows, i)).mean(0) for i in range(bands)])
    # Where a few modes decide, no derivative by a whole bin describes their cosmic variance.
    by_band = np.zeros_like(by_band) if below else by_band
    varied = (*layout.fitted, *settings.free, *DILATIONS)[
        : max(row["column"] for row in fits.rows) + 1 - bands
    ]
    point = {name: Point(settings, fits.values)[name] for name in varied}
    small = Ensemble.of(own, fits.ensemble, fits.rows, np.array(fits.ensemble[0]["ensemble"]), by_band, point)

    transfer = Transfer(
        replace(layout, summaries=len(vector) - layout.bands), fits.bins, settings.volume_ratio
    )
    ensemble = transfer.ensemble(small, vector, np.array(fits.mocks[0]["ensemble"])).anchored(fits.mocks)
    noise = split = transfer.split(small.residuals.var(0))
    if layout.fitted:
        floor = np.where(np.arange(len(vector)) < layout.bands, MODEL_ERROR * ensemble.mean, MODEL_ERROR)
        # The bias model does not hold above the last bin.
        floor[layout.bins : layout.bands] = ensemble.mean[layout.bins : layout.bands]
        noise = split + np.diag(floor**2)
    cosmic = (ensemble.by_band * 2 * ensemble.bandpowers**2 / layout.modes) @ ensemble.by_band.T
    ensemble = replace(
        ensemble, known=noise + cosmic, derivatives=_central_differences(settings, fits, ensemble, transfer)
    )
    ensemble = _at_finest(ensemble, fits, finer).with_templates(_own_templates(ensemble, labels))
    if "bao" in fits.data:
        shift = np.tile(ensemble.by_band @ _shifted_wiggles(settings, fits), (_COPIES, 1))
        ensemble = ensemble.with_templates({BAO_SHIFT: (shift, _BAO_SHIFT_WIDTH)})
    known = slice(layout.bands if settings.partly_fitted else 0, None)
    ensemble = ensemble.only(lambda *label: label in vector[known])
    if fits.occupied:
        steps = (small.hod_steps(fits.occupied) @ transfer.matrix.T)[..., known]
        variance = settings.volume_ratio * (1 / len(fits.occupied) + 1 / len(fits.ensemble))
        ensemble = _with_hod_samples(settings, ensemble, steps, noise[known, known], variance)
    if fits.suite:
        ensemble = fits.suite.in_ensemble(ensemble, (split + cosmic)[known, known])

    def used(block: str, place: int) -> bool:
        described = bool(fits.occupied) or not labels[block]["needs_hod"]
        return block in settings.statistics and described and labels[block]["k"][place] >= below * ROUNDING

    return ensemble.only(used)


def _shifted_wiggles(settings: EstimatorSettings, fits: Fits) -> np.ndarray:
    """∂Θ/∂α of each bin, where P(k) = P_nw(k) O(k / α)."""
    nodes, pivot = fits.data["bins"]["quadrature"], fits.calibration.get("pivot")
    power, k = (
        PowerSpectrum.of(pivot["power"] if pivot else fits.calibration["cosmology"]),
        np.array(nodes["k"]),
    )
    smooth, step = Point(settings, fits.values).cosmology.no_wiggle(power), 1e-2
    up, down = (smooth(k) * power(k / alpha) / smooth(k / alpha) for alpha in (1 + step, 1 - step))
    slope = np.sum((up - down) / (2 * step) * nodes["weight"], 1)
    return np.pad(slope, (0, len(fits.data["scores"]) - len(slope)))


def _central_differences(
    settings: EstimatorSettings, fits: Fits, ensemble: Ensemble, transfer: Transfer
) -> dict[str, np.ndarray]:
    """The derivatives, with the cosmology's steps up and down in pairs, or curvature would pass for noise."""
    derivatives, bins = dict(ensemble.derivatives), slice(transfer.full.bins)
    for column, name in enumerate(ensemble.point, len(fits.bins["k"])):
        if name not in transfer.full.fitted:
            derivatives[name] = (derivatives[name][:-1:2] + derivatives[name][1::2]) / 2
        if name in settings.free and fits.small:
            # The small box has few large-scale modes, so its bandpowers do not change quite as the data's do.
            own = [
                np.divide(row["ensemble"], row["injected"]) for row in fits.rows if row["column"] == column
            ]
            relative = transfer.spread(np.mean(own, 0) / fits.ensemble[0]["ensemble"])[bins]
            missing = Point(settings, fits.values).log_slope(name, fits.data["bins"]["quadrature"]) - relative
            derivatives[name] += ensemble.by_band[:, bins] @ (missing * ensemble.bandpowers[bins])
    return derivatives


def _at_finest(ensemble: Ensemble, fits: Fits, finer: Mapping[str, FidelityStep]) -> Ensemble:
    """With the multi-fidelity corrections. Other blocks than the scores are not pooled, and do not scale."""
    if not finer:
        return ensemble
    mean, known, bands = ensemble.mean.copy(), ensemble.known.copy(), len(ensemble.bandpowers)
    for step in finer.values():
        mean[:bands] += step.shift
        known[:bands, :bands] += step.scatter + step.doubt
    levels = fits.ensemble, fits.finer["fine"], fits.finer["finest"] or fits.finer["fine"]
    cheap, fine, finest = (values_of(ensemble.vector[bands:], mocks) for mocks in levels)
    first, last = fine - cheap[: len(fine)], (finest - fine[: len(finest)]).mean(0)
    if last.size:
        mean[bands:] += first.mean(0) + last
        known[bands:, bands:] += covariance_of_mean(first) + np.outer(last, last)
    return replace(ensemble, mean=mean, known=known)


def _own_templates(
    ensemble: Ensemble, labels: Mapping[str, BlockLabels]
) -> dict[str, tuple[np.ndarray, float]]:
    """The nuisance parameters that the statistics declare."""
    templates = {}
    for owner in dict.fromkeys(block for block, _ in ensemble.vector):
        for name, (template, width) in labels[owner]["nuisance"].items():
            column = [template[place] if block == owner else 0.0 for block, place in ensemble.vector]
            templates[f"{owner}:{name}"] = np.tile(column, (_COPIES, 1)), width
    return templates


def _with_hod_samples(
    settings: EstimatorSettings, ensemble: Ensemble, steps: np.ndarray, noise: np.ndarray, variance: float
) -> Ensemble:
    """With the PCA templates of the HOD samples as further parameters, and the prior that those samples give.

    Args:
        steps: As from `Ensemble.hod_steps`.
        noise: The known covariance, without cosmic variance.
        variance: That of the steps' mean, over the data's.
    """
    wide, mean = constraints(settings.fitted), steps.mean((0, 1))
    given = replace(
        ensemble.holding(set(ensemble.point) - set(wide)), mean=0 * mean, known=noise, templates={}
    )
    fit = compressed(given, list(wide.values()), mean)
    explained = given.response @ fit.estimator.weights @ fit.matrix
    templates = pca_templates(steps - steps @ explained.T, shrunk_to_diagonal(given, _SHRINKAGE))
    pca = {name: (derivatives, PCA_WIDTH) for name, derivatives in templates.items()}

    given = given.with_templates(pca)
    fit = compressed(given, list((wide | _of_templates(given)).values()), mean)
    model = fit.estimator.model
    shared = variance * model.scatter + model.doubt
    prior = hod_prior(fit.estimator, list(given.point), steps.mean(0) @ fit.matrix.T, shared)
    # The samples have one σ8. A prior on b₂ and its like would measure σ8 by the guess that they are the
    # same at any other, and halos at 15% less σ8 have not borne that out.
    biases = [name for name in given.point if kind(name).order]
    return replace(ensemble.with_templates(pca), hod_prior=prior.leaving_free(biases))


def _of_templates(ensemble: Ensemble) -> dict[str, Constraint]:
    return constraints(
        [Prior(name, 0.0, width) for name, width in ensemble.templates.items() if name in ensemble.point]
    )


@dataclass(frozen=True, eq=False)
class CosmologyFit:
    """One solve.

    Attributes:
        data: The statistics that were fitted.
        inflation: The factor by which their errors are widened.
        bao: The likelihood of the BAO, which multiplies theirs.
        priors: The name of each prior, in the order of their columns in the estimator's root.
        hod: Whether the HOD-informed prior was used, where there is one.
    """

    ensemble: Ensemble
    compressed: Compressed
    data: np.ndarray
    priors: list[str]
    inflation: float
    hod: Verdict | None = None
    bao: BaoTerm | None = None

    @cached_property
    def moments(self) -> Moments:
        """Those of the posterior of the scaled parameters u."""
        gaussian = Moments.of(self.compressed(self.data), self.compressed.estimator.root * self.inflation)
        return self.bao.joined(list(self.ensemble.point), gaussian) if self.bao else gaussian

    @property
    def scaled(self) -> np.ndarray:
        return self.moments.mean

    def physical(self, scaled: np.ndarray) -> dict[str, float]:
        """The mocks' parameters themselves, from values of the scaled ones."""
        point = self.ensemble.point
        found = dict(zip(point, scaled.tolist(), strict=True))
        ratio = describe("sigma8").inside(found["sigma8"]) / point["sigma8"] if "sigma8" in found else 1
        return {
            name: value / ratio ** kind(name).order for name, value in found.items() if not is_template(name)
        }


def fit_cosmology(
    settings: EstimatorSettings, ensemble: Ensemble, fit: Fit, last: bool = True
) -> CosmologyFit:
    """Estimate `settings.free` from the statistics of a `fit`. All but the `last` take only a short step."""
    bao = BaoTerm(settings, fit["bao"]) if "bao" in fit else None
    ensemble = ensemble.holding((set(DILATIONS) - set(settings.free)) | (set() if bao else {BAO_SHIFT}))
    point, data = ensemble.point, ensemble.values_of(fit)
    near = [
        Prior(name, point[name], (_FLAT if last else _REACH) * describe(name).step) for name in settings.free
    ]
    near += [Prior(p.name, point[p.name], _NEAR * p.deviation) for p in settings.fitted if not last]
    named = constraints([*settings.fitted, *settings.free_priors]) | _of_templates(ensemble)
    named = {name: _scaled(prior, point) for name, prior in named.items()} | _on_products(settings, point)

    def solved(priors: Mapping[str, Constraint]) -> CosmologyFit:
        every = [*priors.values(), *constraints(near).values()]
        found = compressed(ensemble, every, data)
        return CosmologyFit(ensemble, found, data, list(priors), _inflation(settings, found))

    wide = solved(named)
    if not (prior := ensemble.hod_prior):
        return replace(wide, bao=bao)
    verdict = prior.judged(wide.compressed.estimator, wide.scaled, wide.physical(wide.scaled)["bias"])
    return replace(solved(prior.constraints() | named) if verdict["used"] else wide, hod=verdict, bao=bao)


def _inflation(settings: EstimatorSettings, fit: Compressed) -> float:
    """√(1 + (χ² − χ²₀) / ν) where that is above 1. χ²₀ is ν; or if calibrated, what chance seldom passes."""
    freedom = max(fit.freedom, 1)
    allowed = chdtri(freedom, _WIDENED_BY_CHANCE) if settings.calibrated else freedom
    return float(np.sqrt(1 + max(fit.chi2 - allowed, 0) / freedom))


def following(settings: EstimatorSettings, ensemble: Ensemble, fit: Fit) -> Point:
    """The next expansion point."""
    found = fit_cosmology(settings, ensemble, fit, last=False)
    return Point.nearest(settings, found.physical(found.scaled))


def _on_products(settings: EstimatorSettings, point: Mapping[str, float]) -> dict[str, Constraint]:
    """With calibrated errors, each bias's default prior is on λ (σ8 / σ8_fid)ⁿ, as in Maus et al. (2024).

    On λ itself, a prior about zero would favour a high σ8, at which the measured product needs a smaller λ.
    """
    if not (settings.calibrated and "sigma8" in point):
        return {}
    growth = point["sigma8"] / Point(settings, {})["sigma8"]
    return {
        p.name: Constraint({p.name: growth ** kind(p.name).order}, p.mean, p.deviation)
        for p in settings.fitted
        if (p.mean, p.deviation) == describe(p.name).prior
    }


def _scaled(prior: Constraint, point: Mapping[str, float]) -> Constraint:
    """The same for u, by λ = u (σ8₀ / σ8)ⁿ to first order."""
    if "sigma8" not in point:
        return prior
    lean = sum(weight * kind(name).order * point[name] for name, weight in prior.coefficients.items())
    terms = {"sigma8": -lean / point["sigma8"], **prior.coefficients}
    return Constraint(terms, prior.mean - lean, prior.deviation)
