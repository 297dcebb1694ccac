"""The response H of the statistics to the parameters: measured by injection, or approximated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unevolve.estimator.ensemble import Ensemble, differences
from unevolve.estimator.layout import Mocks
from unevolve.store.schemas import Row


def pooled_ensemble(mocks: Mocks, rows: Sequence[Row], kind: str = "injection") -> Ensemble:
    """That of some mocks, with the response to the bandpowers that `estimator.response` names as `kind`."""
    layout = mocks.layout
    if kind != "injection":
        by_band = diagonal_response(mocks) if kind == "diagonal" else cross_correlation_response(mocks)
        # As a control variate, an approximate response would bias the residuals.
        whole = Ensemble.of(layout.vector, mocks.fits, rows, layout.bandpowers, 0 * by_band, {})
        return replace(whole, by_band=by_band)
    by_band = injected_response(mocks, rows)
    ensemble = Ensemble.of(layout.vector, mocks.fits, rows, layout.bandpowers, by_band, layout.point)
    for derivatives in ensemble.derivatives.values():
        derivatives[:, np.flatnonzero(mocks.unmeasured)] = 0
    return ensemble


def injected_response(mocks: Mocks, rows: Sequence[Row]) -> np.ndarray:
    """H[:, b] = Σ Δx / Σ ΔΘ over the `rows` that raised bin b. Missing bins are interpolated."""
    layout = mocks.layout
    sums = [[each.sum(0) for each in differences(layout.vector, rows, b)] for b in range(layout.bands)]
    change, injected = map(np.transpose, zip(*sums, strict=True))
    measured = injected[0] != 0
    response = change / np.where(measured, injected, 1)
    if not measured.all():
        bands, scale = slice(layout.bands), np.outer(mocks.scatter, mocks.scatter)
        response[bands] = _interpolated(response[bands] / scale, measured[: layout.bins], layout.k) * scale
    return _without_unmeasured(response, mocks)


def diagonal_response(mocks: Mocks) -> np.ndarray:
    """H = 2E²/K, with E at its mean over the mocks. Exact for a linear model in a periodic box."""
    return np.diag(mocks.variance)


def cross_correlation_response(mocks: Mocks) -> np.ndarray:
    """H = K g²/2Θ², with g the MAP's propagator."""
    layout = mocks.layout
    diagonal = mocks.propagator**2 / layout.cosmic_variance / layout.observed_fraction
    return _without_unmeasured(np.diag(diagonal), mocks)


def _interpolated(normalised: np.ndarray, measured: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Fill each missing column from its measured neighbours, which vary slowly along the diagonals."""
    bins, filled = len(measured), normalised.copy()
    known, rows = np.flatnonzero(measured), np.arange(bins)
    for column in np.flatnonzero(~measured):
        low, high = known[known < column].max(), known[known > column].min()
        share = (k[column] - k[low]) / (k[high] - k[low])
        total, weights = np.zeros(bins), np.zeros(bins)
        for source, weight in ((low, 1 - share), (high, share)):
            shifted = rows + source - column
            inside = (shifted >= 0) & (shifted < bins)
            total[inside] += weight * normalised[shifted[inside], source]
            weights[inside] += weight
        filled[:bins, column] = total / np.where(weights > 0, weights, 1)
        filled[bins:, column] = (1 - share) * normalised[bins:, low] + share * normalised[bins:, high]
    return filled


def _without_unmeasured(response: np.ndarray, mocks: Mocks) -> np.ndarray:
    """Bins without signal are decoupled, so that they get huge errors and the rest can be inverted."""
    empty = np.flatnonzero(mocks.unmeasured)
    response[empty], response[:, empty] = 0, 0
    response[empty, empty] = mocks.scatter[empty] ** 2
    return response
