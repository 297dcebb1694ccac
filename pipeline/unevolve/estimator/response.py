"""The response H of the scores to what is estimated: measured by injection, or approximated."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from unevolve.estimator.ensemble import Mocks


def injected_response(mocks: Mocks, rows: Iterable[Mapping[str, Any]]) -> np.ndarray:
    """H from injections, each with its `column`, `change` and `injected`. Missing bins are interpolated."""
    layout = mocks.layout
    change, injected = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
    for row in rows:
        change[:, row["column"]] += row["change"]
        injected[row["column"]] += row["injected"]
    measured = injected != 0
    response = change / np.where(measured, injected, 1)
    if not measured.all():
        bands, scale = slice(layout.bands), np.outer(mocks.scatter, mocks.scatter)
        filled = _interpolated(response[bands, bands] / scale, measured[: layout.bins], layout.k)
        response[bands, bands] = filled * scale
    return _without_unmeasured(response, mocks)


def diagonal_response(mocks: Mocks) -> np.ndarray:
    """H = 2E²/K, with E at its mean over the mocks. Exact for a linear model in a periodic box."""
    return np.diag(mocks.scatter**2 / mocks.layout.observed_fraction)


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
