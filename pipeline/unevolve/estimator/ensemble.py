"""What the estimator is built from: the layout of the score vector, and the scores of the mocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: A bin whose signal-to-noise ratio is below this is not measured at all.
_FAINTEST = 1e-6


@dataclass(frozen=True, eq=False)
class Layout:
    """The score vector: the bins, then the catch-all bin above them if there is one, then the parameters."""

    #: Mean k, mode count K and fiducial bandpower Θ, with the catch-all.
    k: np.ndarray
    modes: np.ndarray
    bandpowers: np.ndarray
    catch_all: bool = False
    parameters: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    #: The share of the box that is not masked.
    observed_fraction: float = 1.0

    @classmethod
    def of(cls, reconstruction: Mapping[str, Any]) -> "Layout":
        bins = reconstruction["bins"]
        return cls(
            np.array(bins["k"], float),
            np.array(bins["modes"], float),
            np.array(bins["fiducial"], float),
            bins["catch_all"],
            tuple(reconstruction["parameters"]),
            tuple(reconstruction["values"]),
            bins["observed_fraction"],
        )

    @property
    def bands(self) -> int:
        """The number of bins with the catch-all."""
        return len(self.k)

    @property
    def bins(self) -> int:
        return self.bands - self.catch_all

    @property
    def size(self) -> int:
        return self.bands + len(self.parameters)

    @property
    def fiducial(self) -> np.ndarray:
        return np.concatenate([self.bandpowers, self.values])

    @property
    def labels(self) -> list[str]:
        return [*(f"power.{i}" for i in range(self.bins)), *["catch_all"] * self.catch_all, *self.parameters]

    @property
    def cosmic_variance(self) -> np.ndarray:
        """The variance of a Gaussian field's own bandpowers."""
        return 2 * self.bandpowers**2 / self.modes


@dataclass(frozen=True, eq=False)
class Mocks:
    """Mocks at the fiducial. Each array has one row for each."""

    layout: Layout
    scores: np.ndarray
    #: Bandpowers of the true linear field, of its product with the MAP, and of the MAP.
    realised: np.ndarray
    cross: np.ndarray
    auto: np.ndarray
    #: False for fixed-amplitude mocks, whose scatter is not that of the data.
    gaussian: bool = True
    #: False for mocks that came without linear fields: `realised` is then the power of their ensemble.
    own_power: bool = True

    @classmethod
    def of(cls, layout: Layout, metas: Sequence[Mapping[str, Any]], gaussian: bool) -> "Mocks":
        scores, realised, cross, auto = (
            np.array([meta[name] for meta in metas], float)
            for name in ("scores", "realised", "cross", "auto")
        )
        return cls(layout, scores, realised, cross, auto, gaussian)

    @classmethod
    def of_files(cls, layout: Layout, metas: Sequence[Mapping[str, Any]], like: "Mocks") -> "Mocks":
        """The user's mocks, whose MAPs are taken to follow their linear fields as those of `like` do."""
        realised = np.array([meta.get("realised", meta["ensemble"]) for meta in metas], float)
        scores = np.array([meta["scores"] for meta in metas], float)
        auto = realised * like.auto.sum(0) / like.realised.sum(0)
        return cls(
            layout, scores, realised, realised * like.propagator, auto, own_power="realised" in metas[0]
        )

    def __len__(self) -> int:
        return len(self.scores)

    @property
    def propagator(self) -> np.ndarray:
        """The share of each true mode that the MAP recovers: their cross power over the true power."""
        return self.cross.sum(0) / self.realised.sum(0)

    @property
    def correlation(self) -> np.ndarray:
        """Of the MAP with the true linear field."""
        return self.cross.sum(0) / np.sqrt(np.maximum(self.auto.sum(0) * self.realised.sum(0), 1e-300))

    @property
    def unmeasured(self) -> np.ndarray:
        """Which bins the data say nothing about."""
        return self.scatter * self.layout.bandpowers < 2 * _FAINTEST

    @property
    def scatter(self) -> np.ndarray:
        """b √(2/K): the standard deviation of E if the MAP were Gaussian, and √H for a linear model."""
        layout = self.layout
        # The part of b that follows the mocks' own cosmic variance is put at its expected value.
        excess = self.realised.mean(0) / layout.bandpowers - 1
        bias = self.scores[:, : layout.bands].mean(0) / (1 + self.correlation**2 * excess)
        return np.maximum(bias * np.sqrt(2 / layout.modes), _FAINTEST / layout.bandpowers)
