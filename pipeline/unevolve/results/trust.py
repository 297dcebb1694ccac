"""Up to which k the bandpowers can be trusted, given how far better mocks would move them."""

from typing import Self

import numpy as np

from unevolve.results.findings import Reported
from unevolve.results.record import Array, Shown, default

#: The shift, in σ of a bandpower, that each test tolerates. All are choices. The last refinement of the mocks
#: is in the errors, and the step to halos is corrected; nothing allows for what a validation finds.
LAST_STEP, HALO_STEP, UNCORRECTED = 0.5, 2.0, 0.3
#: The bounds lie this many times its noise from a measured shift: one-sided, at 97.7%.
CONFIDENCE = 2.0
EMPTY = np.empty(0)


class Binned(Reported):
    """A result or a validation, with a verdict on each bin if better mocks were tried."""

    k_edges: Shown[Array] = default(EMPTY)
    k: Shown[Array] = default(EMPTY)
    k_trusted: Shown[float | None] = default(None)
    trust: Shown[list[str] | None] = default(None)

    def judged(self, shift: Array, noise: Array, limit: float) -> Self:
        """With the verdicts that follow from each bandpower's `shift` ± `noise`, in σ.

        Bins are "trusted" up to the first whose upper bound, |shift| + 2 noise, reaches the `limit`. They are
        "untrusted" from the first whose lower bound, |shift| − 2 noise, does, and "undetermined" between.
        """
        below = np.cumprod(np.abs(shift) + CONFIDENCE * noise < limit)
        above = np.cumsum(np.abs(shift) - CONFIDENCE * noise >= limit)
        trust = np.where(below, "trusted", np.where(above, "untrusted", "undetermined"))
        return self.replace(k_trusted=self.k_edges[below.sum()], trust=trust.tolist())

    @property
    def verdicts(self) -> list[str]:
        """Empty if untested. Earlier releases stored `k_trusted` alone."""
        if self.k_trusted is None:
            return []
        return self.trust or ["trusted" if k < self.k_trusted else "untrusted" for k in self.k_edges[:-1]]

    def span(self, verdict: str) -> tuple[float, float] | None:
        """The range of k that has this verdict, if any has."""
        bins = [i for i, own in enumerate(self.verdicts) if own == verdict]
        return (self.k_edges[bins[0]], self.k_edges[bins[-1] + 1]) if bins else None
