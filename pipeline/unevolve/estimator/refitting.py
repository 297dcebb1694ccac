"""Where to make the mocks next: for the data after a pass, and for a trial by what `assemble` stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unevolve.config.parameters import describe
from unevolve.estimator.bandpowers.estimate import transferred
from unevolve.estimator.bandpowers.iteration import LIMITS
from unevolve.estimator.bandpowers.point import filtered, pivot_of
from unevolve.estimator.cosmology.fit import cosmology_ensemble, following
from unevolve.estimator.ensemble import Ensemble, values_of
from unevolve.estimator.expansion import Move
from unevolve.estimator.fits import Fits
from unevolve.estimator.layout import Layout
from unevolve.estimator.linear import LinearModel
from unevolve.estimator.multifidelity import corrected
from unevolve.estimator.settings import EstimatorSettings
from unevolve.store.schemas import Fit, MockFit, Pivot, Table


def first_estimate(settings: EstimatorSettings, fits: Fits) -> Pivot:
    """The next expansion point, from a pass at the last one."""
    full = transferred(settings, fits.fitted())[1]
    if not settings.statistics:
        data, model = full.ensemble.values_of(fits.data), corrected(full.model, full.finer)
        return pivot_of(settings, fits.layout(settings), model, data, fits.calibration["fiducial"])
    point = following(settings, fits.move.expanded(cosmology_ensemble(settings, fits, full.finer)), fits.data)
    power = point.power()
    table = Table(k=power.k.tolist(), power=power.power.tolist())
    return Pivot(power=table, values=dict(point.values), response=full.model.response.tolist())


@dataclass(frozen=True)
class Refitting:
    """Another data set's `fit`, with the derivatives and the covariance that a run has `stored`."""

    settings: EstimatorSettings
    stored: Mapping[str, Mapping]
    fit: Fit

    def ensemble(self, move: Move) -> Ensemble:
        """That of the cosmology."""
        return move.expanded(Ensemble.restored(self.stored["cosmology"]))

    def following(self, move: Move, mock: MockFit) -> tuple[dict[str, float], np.ndarray | None]:
        """The parameters at which to make the mocks again, and the factor for each of `mock`'s bandpowers."""
        if self.settings.statistics:
            return dict(following(self.settings, self.ensemble(move), self.fit).values), None
        layout = self._layout
        best = filtered(self.settings, layout, self._model, self._data(move))[0]
        values = zip(layout.fitted, best[layout.size :].tolist(), strict=True)
        factors = np.clip(best[: layout.bands] / mock["ensemble"], *LIMITS)
        return {name: describe(name).inside(value) for name, value in values}, factors

    def linearised(self, move: Move) -> Fit:
        """The fit, without the curvature in the statistics of its bandpowers."""
        if not (move.after and "model" in self.stored):
            return self.fit
        scores, summaries = np.split(self._data(move), [self._layout.size])
        blocks = self.fit["blocks"] | {"tracer_summaries": summaries.tolist()}
        return self.fit | {"scores": scores.tolist(), "blocks": blocks}

    def _data(self, move: Move) -> np.ndarray:
        return values_of(self._layout.vector, [self.fit])[0] - move.curvature(
            self._layout, self._model.response
        )

    @cached_property
    def _layout(self) -> Layout:
        return Layout(**_with_arrays(self.stored["layout"], "k", "modes", "bandpowers"))

    @cached_property
    def _model(self) -> LinearModel:
        arrays = "fiducial", "mean", "response", "scatter", "doubt"
        return LinearModel(**_with_arrays(self.stored["model"], *arrays))


def _with_arrays(record: Mapping, *names: str) -> dict:
    return {
        name: np.array(value, float) if name in names else tuple(value) if isinstance(value, list) else value
        for name, value in record.items()
    }
