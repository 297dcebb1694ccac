"""The expansion point of the bandpowers: a first estimate, at which all later mocks are drawn.

With mocks of the full size that have the bandpowers Θ_p, the estimate is Θ̂ = Θ_p + H⁻¹ (x − ⟨x⟩_mocks). The
closer Θ_p is to the data's own power, the less an error in H or a curvature of x(Θ) can matter. That is what
lets H come from a small box. The prior of the fit stays as it is, so the data are not fitted again.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from unevolve.config.parameters import describe
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.bandpowers.iteration import LIMITS, smooth_prior
from unevolve.estimator.degeneracy import informative
from unevolve.estimator.layout import Layout, Mocks
from unevolve.estimator.linear import Constraint, LinearModel, solve, whitening
from unevolve.estimator.multifidelity import FidelityStep, corrected
from unevolve.estimator.settings import EstimatorSettings, constraints
from unevolve.store.schemas import Pivot, Table

#: The rms of the features that a smooth spectrum lacks: about the height of the BAO.
_FEATURES = 0.05


def filtered(
    settings: EstimatorSettings, layout: Layout, model: LinearModel, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The most probable parameters, with the bandpowers of the data's own box; and the smooth part of δΘ / Θ.

    δΘ / Θ has a Gaussian prior: a smooth curve, plus features and cosmic variance in each bin. That keeps
    noisy bins from zigzagging. `model` has no cosmic variance.
    """
    bands, free = layout.bands, not settings.fix_bandpowers
    smooth = (
        smooth_prior(layout.k, level=settings.amplitude_fixed_by != "fiducial")
        if free
        else np.zeros((bands, bands))
    )
    prior = smooth + np.diag(2 / layout.modes + (_FEATURES**2 if free else 0))
    rows = whitening(prior) / layout.bandpowers
    priors = [
        Constraint(dict(zip(layout.labels, row, strict=False)), row @ layout.bandpowers, 1) for row in rows
    ]
    named = constraints([*settings.priors, *settings.fitted])
    scored = informative(layout, model.response, settings.fix_bandpowers)
    idle = [layout.labels[i] for i in np.flatnonzero(~scored) if i >= bands]
    best = solve(model, [*priors, *named.values()], set(idle) - set(named), idle)(data)
    return best, smooth @ np.linalg.solve(prior, best[:bands] / layout.bandpowers - 1)


def pivot_of(
    settings: EstimatorSettings, layout: Layout, model: LinearModel, data: np.ndarray, fiducial: Table
) -> Pivot:
    """From the `model` of a first pass through the small box, at the `fiducial` spectrum."""
    best, smooth = filtered(settings, layout, model, data)
    power, bands = PowerSpectrum.of(fiducial), layout.bands
    factor = np.interp(np.log(power.k), np.log(layout.k), np.clip(1 + smooth, *LIMITS))
    values = zip(layout.labels[bands:], best[bands:].tolist(), strict=True)
    return Pivot(
        power=Table(k=fiducial["k"], power=(power.power * factor).tolist()),
        bandpowers=(layout.bandpowers * np.clip(best[:bands] / layout.bandpowers, *LIMITS)).tolist(),
        values={name: describe(name).inside(value) for name, value in values},
        response=model.response.tolist(),
    )


def anchored(
    settings: EstimatorSettings,
    model: LinearModel,
    finer: Mapping[str, FidelityStep],
    mocks: Mocks,
    pivot: Pivot,
    data: np.ndarray,
) -> tuple[LinearModel, np.ndarray]:
    """The model of the full-size `mocks`, with cosmic variance; and the covariance that H's error adds.

    What the expansion point has missed, Δθ, is multiplied by the error of H, which the two passes through the
    small box measure by their difference: each statistic gains the variance (δH Δθ)² / 2.
    """
    layout, slopes = mocks.layout, model.response[:, : mocks.layout.bands]
    missed = filtered(settings, layout, corrected(model, finer), data)[0] - layout.fiducial
    missed[: layout.bands] -= mocks.realised.mean(0) - layout.bandpowers
    doubt = np.diag(((model.response - pivot["response"]) @ missed) ** 2 / 2)
    cosmic = (slopes * 2 * np.square(mocks.fits[0]["ensemble"]) / layout.modes) @ slopes.T
    return replace(model, scatter=model.scatter + cosmic, doubt=model.doubt + doubt), doubt
