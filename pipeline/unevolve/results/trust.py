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
#: A noisy bin may be averaged with higher ones, this many in all, if each is within this many σ of the mean.
_POOLED, _AGREEMENT = 4, 3.0
#: Each mean is one more chance to pass by luck, so its bound lies this many times its noise away.
_POOLED_CONFIDENCE = 2.5
EMPTY = np.empty(0)


class Binned(Reported):
    """A result or a validation, with a verdict on each bin if better mocks were tried."""

    k_edges: Shown[Array] = default(EMPTY)
    k: Shown[Array] = default(EMPTY)
    k_trusted: Shown[float | None] = default(None)
    trust: Shown[list[str] | None] = default(None)

    def judged(self, shift: Array, covariance: Array, limit: float) -> Self:
        """With the verdicts that follow from each bandpower's measured `shift`, in σ.

        With ν the Monte Carlo error of a shift s, bins are "untrusted" from the first whose lower bound,
        |s| − 2ν, reaches the `limit`. Below that they are "trusted" up to the first that is not shown to be
        under the limit, and "undetermined" between.

        Args:
            covariance: That of `shift`.
        """
        above = np.cumsum(np.abs(shift) - CONFIDENCE * np.sqrt(np.diag(covariance)) >= limit)
        trust, count = np.where(above, "untrusted", "undetermined"), 0
        while count < np.sum(above == 0) and _is_under(shift[count:], covariance[count:, count:], limit):
            count += 1
        trust[:count] = "trusted"
        return self.replace(k_trusted=self.k_edges[count], trust=trust.tolist())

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


def _is_under(shift: Array, covariance: Array, limit: float) -> bool:
    """Whether the first bin is shown to be under the limit: alone, or by its mean with the next few bins.

    A simulation's error varies smoothly with k and grows toward small scales. So where a bin is too noisy to
    decide, as those of few modes are, the bins above it bound its shift. Bins that disagree are not averaged.
    """
    variance = np.diag(covariance)
    if abs(shift[0]) + CONFIDENCE * np.sqrt(variance[0]) < limit:
        return True
    for count in range(2, min(_POOLED, len(shift)) + 1):
        if not variance[:count].all():
            break
        block = covariance[:count, :count]
        weights = 1 / variance[:count]
        weights /= weights.sum()
        if abs(weights @ shift[:count]) + _POOLED_CONFIDENCE * np.sqrt(weights @ block @ weights) < limit:
            from_mean = np.eye(count) - weights
            scatter = np.diag(from_mean @ block @ from_mean.T)
            if np.all((from_mean @ shift[:count]) ** 2 <= _AGREEMENT**2 * scatter):
                return True
    return False
