"""A tabulated linear power spectrum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class PowerSpectrum:
    """`power` in (Mpc/h)³ at increasing `k` in h/Mpc."""

    k: np.ndarray
    power: np.ndarray

    def __post_init__(self) -> None:
        for name in ("k", "power"):
            column = np.array(getattr(self, name), np.float64)
            if column.ndim != 1 or column.size < 2 or not np.all(np.isfinite(column) & (column > 0)):
                raise ValueError(f"{name} must be a list of two or more positive numbers")
            column.flags.writeable = False
            object.__setattr__(self, name, column)
        if self.k.size != self.power.size or np.any(np.diff(self.k) <= 0):
            raise ValueError("k must increase, and have one power for each value")

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> PowerSpectrum:
        """From a stored `Table`."""
        return cls(table["k"], table["power"])

    def __call__(self, k: ArrayLike) -> np.ndarray:
        """P(k), interpolated in log-log; a power law beyond each end of the table, and 0 at k = 0."""
        k = np.asarray(k, np.float64)
        x, y = np.log(self.k), np.log(self.power)
        # One far point on each end's straight line lets interpolation do the extrapolation too.
        reach = 100.0
        low, high = (y[1] - y[0]) / (x[1] - x[0]), (y[-1] - y[-2]) / (x[-1] - x[-2])
        x = np.concatenate([[x[0] - reach], x, [x[-1] + reach]])
        y = np.concatenate([[y[0] - reach * low], y, [y[-1] + reach * high]])
        return np.where(k == 0, 0.0, np.exp(np.interp(np.log(np.where(k == 0, self.k[0], k)), x, y)))

    def sigma8(self) -> float:
        """The rms of the field in spheres of radius 8 Mpc/h."""
        k = np.geomspace(1e-4, 1e2, 8192)
        x = 8 * k
        window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
        return float(np.sqrt(np.trapezoid(k**3 * self(k) * window**2, np.log(k)) / (2 * np.pi**2)))

    def scaled(self, factor: float | np.ndarray) -> PowerSpectrum:
        """This spectrum times a number, or times one factor for each of `k`."""
        return PowerSpectrum(self.k, self.power * factor)
