"""The response H of the statistics to the parameters: measured by injection, or approximated."""

from collections.abc import Iterable

import numpy as np

from unevolve.config.parameters import describe
from unevolve.estimator.ensemble import Layout, Mocks
from unevolve.estimator.linear import balanced_inverse
from unevolve.store.schemas import Row

#: A combination of parameters is degenerate if marginalising leaves less than this share of its response. A
#: choice: about the accuracy of an injection.
DEGENERATE = 0.01
#: A parameter has no effect if its response times its derivative step squared is below this: round-off.
_NO_EFFECT = 1e-8


def injected_response(mocks: Mocks, rows: Iterable[Row]) -> np.ndarray:
    """H[:, c] = Σ Δx / Σ Δθ over the `rows` that changed parameter c. Missing bins are interpolated."""
    layout, columns = mocks.layout, len(mocks.layout.labels)
    change, injected = np.zeros((len(layout.statistics), columns)), np.zeros(columns)
    for row in filter(lambda row: row["column"] < columns, rows):
        change[:, row["column"]] += [*row["change"], *row.get("summaries", [])]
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
    return np.diag(mocks.variance)


def cross_correlation_response(mocks: Mocks) -> np.ndarray:
    """H = K g²/2Θ², with g the MAP's propagator."""
    layout = mocks.layout
    diagonal = mocks.propagator**2 / layout.cosmic_variance / layout.observed_fraction
    return _without_unmeasured(np.diag(diagonal), mocks)


def informative(layout: Layout, response: np.ndarray, fix_bandpowers: bool = False) -> np.ndarray:
    """Which scores tell their own parameter from the others and from the bandpowers, if those are free.

    Marginalising the bands b leaves the parameters p the response H_pp − H_pb H_bb⁻¹ H_bp. Those that take
    part in one of its near-null directions are dropped, until none is left.
    """
    bands, steps = (
        np.arange(0 if fix_bandpowers else layout.bands),
        [describe(n).step for n in layout.parameters],
    )
    effect = np.abs(np.diag(response)[layout.bands : layout.size]) * np.square(steps)
    kept, inverse = (
        layout.bands + np.flatnonzero(effect > _NO_EFFECT),
        balanced_inverse(response[np.ix_(bands, bands)]),
    )
    while kept.size:
        own = response[np.ix_(kept, kept)]
        marginal = own - response[np.ix_(kept, bands)] @ inverse @ response[np.ix_(bands, kept)]
        scale = np.sqrt(np.abs(np.diag(own)))
        _, strengths, directions = np.linalg.svd(marginal / np.outer(scale, scale))
        share = (directions[strengths < DEGENERATE] ** 2).sum(0)
        if not share.any():
            break
        kept = kept[share < 0.05 * share.max()]
    return np.isin(np.arange(layout.size), [*bands, *kept])


def square(response: np.ndarray, scored: np.ndarray) -> np.ndarray:
    """The block of H that pairs scores with their parameters; the identity for those not `scored`."""
    return np.where(np.outer(scored, scored), response[: len(scored), : len(scored)], np.eye(len(scored)))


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
