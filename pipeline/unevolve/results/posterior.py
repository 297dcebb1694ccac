"""The posterior of the cosmological parameters within their physical ranges: `cosmology.posterior`."""

import math

from unevolve.results.record import Array, Derived, Record, Shown


class Marginal(Record):
    """One parameter's posterior.

    Attributes:
        interval_68: Central, unless one that starts at an end of the `range` is shorter. So is `interval_95`.
        range: That of the flat prior. None for a derived quantity.
    """

    median: Derived[float]
    interval_68: Derived[Array]
    interval_95: Derived[Array]
    range: Shown[Array | None]

    def interval_text(self, percent: int) -> str:
        """With two digits of half the 68% interval, and the end of the range marked."""
        ends = self.interval_68 if percent == 68 else self.interval_95
        half = (self.interval_68[1] - self.interval_68[0]) / 2
        digits = max(1 - math.floor(math.log10(half)), 0) if half > 0 else 4
        limits = () if self.range is None else self.range
        return " to ".join(f"{end:.{digits}f}" + " (end of range)" * bool(end in limits) for end in ends)


class Posterior(Record):
    """`outside` is the fraction of the Gaussian of `value` and `error` that lies beyond the ranges."""

    parameters: Derived[dict[str, Marginal]]
    outside: Derived[float]
