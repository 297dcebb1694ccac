"""The bandpowers' two vectors, of parameters and of statistics; and how well the mocks' MAPs recover them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from unevolve.estimator.ensemble import Ensemble, Vector, values_of
from unevolve.estimator.linear import LinearModel
from unevolve.store.schemas import DataFit, MockFit

#: A bin whose signal-to-noise ratio is below this is not measured at all: round-off, with a margin.
_FAINTEST = 1e-6


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of the parameters θ and of the statistics x.

    Both begin with the bins, the catch-all bin above them if there is one, and the estimated parameters:
    each of these has a score. θ goes on with the nuisance parameters, and x with the tracer summaries.
    """

    #: Mean k, mode count K and fiducial bandpower Θ, with the catch-all.
    k: np.ndarray
    modes: np.ndarray
    bandpowers: np.ndarray
    catch_all: bool = False
    parameters: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    #: The fraction of the box that is not masked.
    observed_fraction: float = 1.0
    #: The bias and nuisance parameters, at their values in the mocks; and how many summaries fix them.
    fitted: Mapping[str, float] = field(default_factory=dict)
    summaries: int = 0

    @classmethod
    def of(cls, data: DataFit, fitted: Mapping[str, float]) -> "Layout":
        bins, names, values = data["bins"], tuple(data["parameters"]), tuple(data["values"])
        k, modes, power = np.array([bins["k"], bins["modes"], bins["fiducial"]], float)
        rest = bins["observed_fraction"], fitted, len(data.get("blocks", {}).get("tracer_summaries", ()))
        return cls(k, modes, power, bins["catch_all"], names, values, *rest)

    @property
    def bands(self) -> int:
        """The number of bins with the catch-all."""
        return len(self.k)

    @property
    def bins(self) -> int:
        return self.bands - self.catch_all

    @property
    def size(self) -> int:
        """The number of scores."""
        return self.bands + len(self.parameters)

    @property
    def fiducial(self) -> np.ndarray:
        return np.concatenate([self.bandpowers, self.values, list(self.fitted.values())])

    @property
    def labels(self) -> tuple[str, ...]:
        bands = [*(f"power.{i}" for i in range(self.bins)), "catch_all"][: self.bands]
        return *bands, *self.parameters, *self.fitted

    @property
    def vector(self) -> Vector:
        scores = (("scores", i) for i in range(self.size))
        return *scores, *(("tracer_summaries", i) for i in range(self.summaries))

    @property
    def point(self) -> dict[str, float]:
        """θ beyond the bandpowers."""
        return dict(zip(self.parameters, self.values, strict=True)) | dict(self.fitted)

    @property
    def cosmic_variance(self) -> np.ndarray:
        """The variance of a Gaussian field's own bandpowers."""
        return 2 * self.bandpowers**2 / self.modes

    def model(self, ensemble: Ensemble, scatter: np.ndarray, doubt: np.ndarray) -> LinearModel:
        """That of an ensemble, with the bandpowers as parameters too. A score has its parameter's label."""
        statistics = *self.labels[: self.size], *(f"summary.{i}" for i in range(self.summaries))
        response = np.hstack([ensemble.by_band, ensemble.response])
        return LinearModel(statistics, self.labels, self.fiducial, ensemble.mean, response, scatter, doubt)


@dataclass(frozen=True, eq=False)
class Mocks:
    """Mocks at the fiducial. Each array has one row for each."""

    layout: Layout
    fits: Sequence[MockFit]
    #: Bandpowers of the true linear field, of its product with the MAP, and of the MAP.
    realised: np.ndarray
    cross: np.ndarray
    auto: np.ndarray
    #: False for fixed-amplitude mocks, whose scatter is not that of the data.
    gaussian: bool = True
    #: False for mocks that came without linear fields: `realised` is then the power of their ensemble.
    own_power: bool = True

    @classmethod
    def of(cls, layout: Layout, fits: Sequence[MockFit], gaussian: bool) -> "Mocks":
        realised, cross, auto = np.swapaxes([(f["realised"], f["cross"], f["auto"]) for f in fits], 0, 1)
        return cls(layout, fits, realised, cross, auto, gaussian)

    def like(self, files: Sequence[MockFit]) -> "Mocks":
        """The user's mocks, whose MAPs are taken to follow their linear fields as these mocks' do."""
        realised = np.array([fit.get("realised", fit["ensemble"]) for fit in files], float)
        cross, auto = realised * self.propagator, realised * self.auto.sum(0) / self.realised.sum(0)
        return Mocks(self.layout, files, realised, cross, auto, own_power="realised" in files[0])

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def propagator(self) -> np.ndarray:
        """The fraction of each true mode that the MAP recovers: their cross power over the true power."""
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
        bias = values_of(layout.vector[: layout.bands], self.fits).mean(0) / (
            1 + self.correlation**2 * excess
        )
        return np.maximum(bias * np.sqrt(2 / layout.modes), _FAINTEST / layout.bandpowers)

    @property
    def variance(self) -> np.ndarray:
        """The square of `scatter`, allowing for the modes that a mask hides."""
        return self.scatter**2 / self.layout.observed_fraction
