"""What a mesh's values show of their meaning."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Summary:
    """Statistics of a mesh's finite values, which add up over its parts."""

    cells: int = 0
    total: float = 0.0
    low: float = math.inf
    high: float = -math.inf
    whole_numbers: bool = True

    @classmethod
    def of(cls, values: np.ndarray) -> Summary:
        values = values[np.isfinite(values)]
        if not values.size:
            return cls()
        whole = bool((values == np.round(values)).all())
        return cls(values.size, values.sum(dtype=float), float(values.min()), float(values.max()), whole)

    def __add__(self, other: Summary) -> Summary:
        return Summary(
            self.cells + other.cells,
            self.total + other.total,
            min(self.low, other.low),
            max(self.high, other.high),
            self.whole_numbers and other.whole_numbers,
        )

    @property
    def mean(self) -> float:
        return float(self.total) / max(self.cells, 1)

    def quantity(self, whole_box: bool) -> str | None:
        """Whether these are "delta", "density" (1 + δ) or "counts"; None if they can be none of them."""
        # An overdensity has negative values, and only part of a box can have a mean density far from 1.
        if self.low >= 0 and self.high > self.low:
            near_one = abs(self.mean - 1) < (0.05 if whole_box else 0.2)
            return "density" if near_one and not self.whole_numbers else "counts"
        return "delta" if abs(self.mean) < 0.5 else "density" if abs(self.mean - 1) <= 0.5 else None
