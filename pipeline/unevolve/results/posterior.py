"""The posterior of the cosmological parameters within their physical ranges: `cosmology.posterior`."""

import math
from typing import Literal

from unevolve.results.record import Array, Derived, Record, Shown

#: To cut this fraction of a Gaussian moves an end of its 95% interval by 0.15σ.
_NEGLIGIBLE = 0.01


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

    def number_text(self, value: float) -> str:
        """With the decimals that give two digits of half the 68% interval."""
        half = (self.interval_68[1] - self.interval_68[0]) / 2
        return f"{value:.{max(1 - math.floor(math.log10(half)), 0) if half > 0 else 4}f}"

    def interval_text(self, percent: Literal[68, 95]) -> str:
        limits = () if self.range is None else self.range
        ends = self.interval_68 if percent == 68 else self.interval_95
        return " to ".join(self.number_text(end) + " (end of range)" * bool(end in limits) for end in ends)


class Posterior(Record):
    """`outside` is the fraction of the Gaussian of `value` and `error` that lies beyond the ranges."""

    parameters: Derived[dict[str, Marginal]]
    outside: Derived[float]

    @property
    def is_cut(self) -> bool:
        """Whether the ranges matter, so that an estimate ± its error would mislead."""
        return self.outside > _NEGLIGIBLE

    def lines(self) -> list[str]:
        """The intervals as sentences, where the ranges matter."""
        head = f"Those errors reach outside the physical ranges ({self.outside:.0%}), so quote intervals:"
        rows = [
            f"{name}: {own.interval_text(68)} at 68%, and {own.interval_text(95)} at 95%."
            for name, own in self.parameters.items()
        ]
        return [head, *rows] if self.is_cut else []
