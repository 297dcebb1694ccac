"""A trial's own estimate, from the linear models that `assemble` has stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unevolve.config.parameters import describe
from unevolve.estimator import cosmology
from unevolve.estimator.curvature import curvature
from unevolve.estimator.ensemble import Layout, statistics_of
from unevolve.estimator.fits import Pair
from unevolve.estimator.linear import LinearModel
from unevolve.estimator.linearised import Linearised, vector_of
from unevolve.estimator.pivot import filtered
from unevolve.estimator.point import Point
from unevolve.estimator.refit import LIMITS
from unevolve.estimator.result import plain
from unevolve.estimator.settings import EstimatorSettings
from unevolve.store.schemas import Fit, MockFit


@dataclass(frozen=True)
class Refitting:
    settings: EstimatorSettings
    stored: Mapping[str, Any]
    fit: Fit

    @cached_property
    def _layout(self) -> Layout:
        return Layout(**_with_arrays(self.stored["layout"], "k", "modes", "bandpowers"))

    @cached_property
    def _model(self) -> LinearModel:
        return LinearModel(
            **_with_arrays(self.stored["model"], "fiducial", "mean", "response", "scatter", "doubt")
        )

    def _whole(self, pairs: Sequence[Pair]) -> Linearised:
        return Linearised.of(self.stored["cosmology"]).moved(pairs)

    def _straightened(self, pairs: Sequence[Pair]) -> np.ndarray:
        return statistics_of([self.fit])[0] - curvature(self._layout, self._model.response, pairs)

    def following(self, pairs: Sequence[Pair], mock: MockFit) -> tuple[dict[str, float], np.ndarray | None]:
        """The parameters at which to make the mocks again, and the factor for each of `mock`'s bandpowers."""
        if self.settings.free:
            return dict(
                cosmology.following(self.settings, self._whole(pairs), vector_of(self.fit)).values
            ), None
        layout = self._layout
        best = filtered(self.settings, layout, self._model, self._straightened(pairs))[0]
        values = zip(layout.fitted, best[layout.size :].tolist(), strict=True)
        factors = np.clip(best[: layout.bands] / mock["ensemble"], *LIMITS)
        return {name: describe(name).inside(value) for name, value in values}, factors

    def finished(self, pairs: Sequence[Pair], truth: Mapping[str, float]) -> dict[str, Any]:
        """What a trial's record gains, or has in place of what was measured."""
        found: dict[str, Any] = {}
        if pairs and "model" in self.stored:
            found["scores"], found["summaries"] = np.split(self._straightened(pairs), [self._layout.size])
        if self.settings.free:
            own = cosmology.headline(self.settings, self._whole(pairs), vector_of(self.fit))
            found["cosmology"] = cosmology.against(own, Point(self.settings, truth))
        return plain(found)


def _with_arrays(record: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {
        name: np.array(value, float) if name in names else tuple(value) if isinstance(value, list) else value
        for name, value in record.items()
    }
