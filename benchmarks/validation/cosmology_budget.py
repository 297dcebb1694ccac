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
from unevolve.estimator.covariance.pooled import MODEL_ERROR
from unevolve.estimator.ensemble import Ensemble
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
