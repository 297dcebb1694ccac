"""Which parameters the scores can tell apart."""

import numpy as np

from unevolve.config.parameters import describe
from unevolve.estimator.layout import Layout
from unevolve.estimator.linear import balanced_inverse

#: A combination of parameters is degenerate if marginalising leaves less than this share of its response. A
#: choice: about the accuracy of an injection.
DEGENERATE = 0.01
#: A parameter has no effect if its response times its derivative step squared is below this: round-off.
_NO_EFFECT = 1e-8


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
