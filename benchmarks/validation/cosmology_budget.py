"""Where a cosmology's variance comes from, and whether its allowance for model error is needed.

`cosmology_truths.py` prints these tables. They leave out the BAO, which have no such allowance.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from common import print_table
from stored_ensemble import record_of
from unevolve.estimator.cosmology.fit import fit_cosmology
from unevolve.estimator.covariance.moped import shrunk_to_diagonal
from unevolve.estimator.covariance.pooled import MODEL_ERROR
from unevolve.estimator.ensemble import Ensemble, kind
from unevolve.estimator.settings import EstimatorSettings

#: In units of the suite's box: about the volume of one of DESI's bins of luminous red galaxies.
LARGE_VOLUME = 16


def enlarged(ensemble: Ensemble, volume: float, model_error: float) -> Ensemble:
    """That of a box with this many times the volume, and as many mocks of its own size."""
    unit = np.eye(len(ensemble.mean))
    known = (ensemble.known - MODEL_ERROR**2 * unit) / volume + model_error**2 * unit
    return replace(ensemble, residuals=ensemble.residuals / np.sqrt(volume), known=known)


def print_budget(settings: EstimatorSettings, ensemble: Ensemble) -> None:
    """For data that lie at the expansion point."""

    def rows(volume: float, model_error: float) -> Iterator[list[object]]:
        fit = fit_cosmology(
            settings, enlarged(ensemble, volume, model_error), record_of(ensemble, ensemble.mean)
        )
        matrix, estimator = fit.compressed.matrix, fit.compressed.estimator
        parts = (
            np.diag(estimator.prior_covariance),
            estimator.spread(estimator.model.doubt) ** 2,
            estimator.spread(model_error**2 * matrix @ matrix.T) ** 2,
        )
        for name in settings.free:
            place = list(fit.ensemble.point).index(name)
            variance = estimator.covariance[place, place]
            fractions = (f"{part[place] / variance:.0%}" for part in parts)
            yield [name, volume, model_error, f"{np.sqrt(variance):.4f}", *fractions]

    head = (
        "volume",
        "model error",
        "error",
        "variance from priors",
        "from the mocks' mean",
        "from model error",
    )
    cases = (1, MODEL_ERROR), (LARGE_VOLUME, MODEL_ERROR), (LARGE_VOLUME, 0)
    print_table(["", *head], (row for case in cases for row in rows(*case)))


def print_switch(settings: EstimatorSettings, ensemble: Ensemble, draws: int = 150) -> None:
    """The pulls in a large volume, where the data decide whether the HOD-informed prior is used.

    The statistics are drawn from the linear model. The nuisance parameters are drawn from their usual priors
    times the HOD-informed one, which is widened by a factor to stand for galaxies of other kinds.
    """
    large, rng = enlarged(ensemble, LARGE_VOLUME, MODEL_ERROR), np.random.default_rng(0)
    prior = large.hod_prior
    assert prior is not None
    names, noise = list(large.point), shrunk_to_diagonal(large, 0.0)
    own, free = ([names.index(name) for name in each] for each in (prior.names, settings.free))
    usual = {name: (0.0, width) for name, width in large.templates.items()}
    usual |= {each.name: (each.mean, each.deviation) for each in settings.fitted}
    centres, widths = np.transpose([usual[name] for name in prior.names])

    def pulls(factor: float) -> list[float]:
        rows = np.vstack([np.diag(1 / widths), np.divide(prior.rows, factor)])
        values = np.append(centres / widths, np.divide(prior.centre, factor)) + rng.standard_normal(len(rows))
        step = np.zeros(len(names))
        step[own] = np.linalg.lstsq(rows, values)[0] - large.fiducial[own]
        step[[kind(name).order > 0 for name in names]] = 0  # it says nothing of the biases
        data = record_of(large, rng.multivariate_normal(large.mean + large.response @ step, noise))
        fits = [fit_cosmology(settings, each, data) for each in (large, replace(large, hod_prior=None))]
        found = [
            (fit.scaled - fit.ensemble.fiducial) / np.diag(fit.moments.covariance) ** 0.5 for fit in fits
        ]
        return [not (fits[0].hod and fits[0].hod["used"]), *found[0][free], *found[1][free]]

    def row(factor: float) -> list[object]:
        dropped, *each = np.transpose([pulls(factor) for _ in range(draws)])
        return [factor, f"{dropped.mean():.0%}", *(f"{np.sqrt(np.mean(own**2)):.2f}" for own in each)]

    head = [f"pull rms of {name}{how}" for how in ("", " without it") for name in settings.free]
    print_table(["the HOD-informed prior, widened by", "dropped", *head], map(row, (1, 2, 4, np.inf)))


def residual(settings: EstimatorSettings, ensemble: Ensemble, fit: Any) -> np.ndarray:
    """What the best fit leaves of a catalogue's statistics."""
    found = fit_cosmology(settings, ensemble, fit)
    return found.data - ensemble.mean - found.ensemble.response @ (found.scaled - found.ensemble.fiducial)


def print_misfit(
    settings: EstimatorSettings, ensemble: Ensemble, residuals: Mapping[str, Sequence[np.ndarray]]
) -> None:
    """The χ² of each HOD family's mean residual, which has the noise of all its boxes' volume."""
    model_errors = MODEL_ERROR * np.array([0, 0.5, 1, 2])

    def chi2(each: Sequence[np.ndarray], model_error: float) -> str:
        stack: Any = replace(enlarged(ensemble, len(each), model_error), hod_prior=None)
        stack = replace(stack, anchors=ensemble.anchors / len(each))
        fit = fit_cosmology(settings, stack, record_of(ensemble, ensemble.mean + np.mean(each, 0))).compressed
        return f"{fit.chi2:.0f} / {fit.freedom}"

    print_table(
        ["χ² / ν with a model error of", *map(str, model_errors)],
        ([family, *(chi2(each, error) for error in model_errors)] for family, each in residuals.items()),
    )
