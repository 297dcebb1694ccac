"""Up to which k the bandpowers can be trusted, given how far better mocks would move them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

#: The shift, in σ of a bandpower, that each test tolerates. All are choices. The last step of a ladder is in
#: the errors, and the halos' is corrected; nothing allows for what a validation finds.
LAST_STEP, HALO_STEP, UNCORRECTED = 0.5, 2.0, 0.3
#: The bounds lie this many times its noise from a measured shift: one-sided, at 97.7%.
CONFIDENCE = 2.0


def judged(shift: np.ndarray, noise: np.ndarray, limit: float, edges: Sequence[float]) -> dict[str, Any]:
    """The keys `k_trusted` and `trust`.

    Bins are "trusted" up to the first whose upper bound, |shift| + 2 noise, reaches the limit. They are
    "untrusted" from the first whose lower bound, |shift| − 2 noise, does. Those between are "undetermined".

    Args:
        shift: Of each bandpower, in σ.
        noise: The standard deviation of each shift.
        limit: What a shift must stay below.
        edges: Of the bins.
    """
    below = np.cumprod(np.abs(shift) + CONFIDENCE * noise < limit)
    above = np.cumsum(np.abs(shift) - CONFIDENCE * noise >= limit)
    trust = np.where(below, "trusted", np.where(above, "untrusted", "undetermined"))
    return {"k_trusted": edges[below.sum()], "trust": trust.tolist()}


def verdicts(found: Mapping[str, Any]) -> list[str]:
    """`trust` of a result or a validation; empty if untested. Earlier releases stored `k_trusted` alone."""
    if (trusted := found.get("k_trusted")) is None:
        return []
    return found.get("trust") or ["trusted" if k < trusted else "untrusted" for k in found["k_edges"][:-1]]


def span(found: Mapping[str, Any], verdict: str) -> tuple[float, float] | None:
    """The range of k that has this verdict, if any has."""
    bins = [i for i, own in enumerate(verdicts(found)) if own == verdict]
    return (found["k_edges"][bins[0]], found["k_edges"][bins[-1] + 1]) if bins else None
