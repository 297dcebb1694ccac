"""What the mocks say of the whole vector of statistics near a pivot, for the estimate of the cosmology."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from unevolve.config.cosmology import DILATIONS
from unevolve.config.parameters import Parameter, describe
from unevolve.errors import InputError
from unevolve.estimator.compression import Samples, compressed
from unevolve.estimator.ensemble import Layout
from unevolve.estimator.fits import Fits, Pair
from unevolve.estimator.ladder import Rung
from unevolve.estimator.moments import MODEL_ERROR
from unevolve.estimator.nuisance import constraints
from unevolve.estimator.occupations import PATTERNS, Learnt, learnt, patterns
from unevolve.estimator.point import Point
from unevolve.estimator.settings import EstimatorSettings
from unevolve.estimator.transfer import Transfer
from unevolve.store.schemas import DataFit

#: A rough covariance is enough to weigh the statistics when patterns are looked for.
_SHRINKAGE = 0.05
#: In h/Mpc, and as a share of k_max. Below it f_NL = 300 changes a cluster's bias by a fifth or more.
_LONGEST, _LONGEST_SHARE = 0.02, 0.2


def vector_of(record: Mapping[str, Any], first: str = "scores") -> np.ndarray:
    """All the statistics of a fit; or of a row, whose `first` are its "change"."""
    return np.concatenate([record.get(name, []) for name in (first, "spectra", "field")])


def reach_of(fit: DataFit) -> np.ndarray:
    """The greatest wavenumber that each statistic takes in, less round-off."""
    bins = fit["bins"]
    return np.array([*bins["edges"][1:], np.inf][: len(bins["k"])] + fit.get("reach", [])) / 1.001


@dataclass(frozen=True, eq=False)
class Linearised:
    samples: Samples
    #: The slopes by the bandpowers, which take a mock's own cosmic variance out of its statistics.
    by_band: np.ndarray
    learnt: Learnt | None = None
    #: The statistics that the linear model does not describe.
    ignored: Sequence[int] = ()

    def moved(self, pairs: Sequence[Pair]) -> Linearised:
        """About another pivot, at which some mocks were made again. The slopes and the scatter are kept."""
        if not pairs:
            return self
        samples, values = self.samples, pairs[0][1]["values"]
        steps = np.array(
            [_at_mean(after, self.by_band) - _at_mean(before, self.by_band) for before, after in pairs]
        )
        before = dict(zip(samples.parameters, samples.fiducial, strict=True))
        ratio = values["sigma8"] / before["sigma8"] if "sigma8" in before else 1.0
        samples = replace(
            samples,
            fiducial=np.array([values.get(name, value) for name, value in before.items()]),
            mean=samples.mean + steps.mean(0),
            known=samples.known + _noise_of_mean(steps),
            slopes=[each * ratio ** kind(n).order for n, each in zip(before, samples.slopes, strict=True)],
        )
        return replace(self, samples=samples)

    def only(self, kept: np.ndarray) -> Linearised:
        """With some of the statistics."""
        ignored = np.flatnonzero(np.isin(np.flatnonzero(kept), self.ignored)).tolist()
        return replace(self, samples=self.samples.only(kept), by_band=self.by_band[kept], ignored=ignored)

    def usable(self, data: np.ndarray) -> tuple[Linearised, np.ndarray]:
        """The model and the data, without what is ignored."""
        kept = ~np.isin(np.arange(len(data)), self.ignored)
        return self.only(kept), data[kept]

    def holding(self, names: Sequence[str]) -> Linearised:
        return replace(self, samples=self.samples.holding(names))

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Linearised:
        own = record["samples"]
        arrays = {name: np.array(own[name]) for name in ("fiducial", "mean", "residuals", "known")}
        slopes = [np.array(each) for each in own["slopes"]]
        samples = Samples(tuple(own["parameters"]), slopes=slopes, anchors=own["anchors"], **arrays)
        prior = record["learnt"] and Learnt(**record["learnt"])
        return cls(samples, np.array(record["by_band"]), prior, record["ignored"])


def _noise_of_mean(steps: np.ndarray) -> np.ndarray | float:
    """The covariance of their mean. Two show no correlations, and more are believed more."""
    if len(steps) < 2:
        return 0.0
    sample, share = np.cov(steps, rowvar=False) / len(steps), 1 / (len(steps) - 1)
    return (1 - share) * sample + share * np.diag(np.diag(sample))


def _at_mean(fit: Mapping[str, Any], by_band: np.ndarray) -> np.ndarray:
    return vector_of(fit) - by_band @ np.subtract(fit["realised"], fit["ensemble"])


def linearised(
    settings: EstimatorSettings, fits: Fits, layout: Layout, ladder: Mapping[str, Rung]
) -> Linearised:
    """What the mocks of both boxes have measured, carried to the data's.

    Args:
        layout: Has the bandpowers of the fit's prior.
        ladder: Finer mocks' corrections, in the data's box.
    """
    bins, bands, data = fits.ensemble[0]["bins"], layout.bands, vector_of(fits.data)
    count = len(bins["k"])
    if len(vector_of(fits.ensemble[0])) - count != len(data) - bands:
        raise InputError(
            "the calibration box lacks the longest waves of the statistics: raise calibration.size"
        )
    transfer = Transfer(replace(layout, summaries=len(data) - bands), bins, settings.volume_ratio)

    def slopes(column: int) -> np.ndarray:
        return np.array(
            [vector_of(row, "change") / row["injected"] for row in fits.rows if row["column"] == column]
        )

    by_band = np.transpose([slopes(column).mean(0) for column in range(count)])
    if "f_nl" in settings.free:
        # Its error is the cosmic variance of a few waves, which no slope by a whole bin describes.
        by_band = np.zeros_like(by_band)
    full_by_band, ensemble = transfer.response(by_band), np.array(fits.mocks[0]["ensemble"])
    small = np.array([_at_mean(fit, by_band) for fit in fits.ensemble])
    residuals, mean = small - small.mean(0), np.mean([_at_mean(fit, full_by_band) for fit in fits.mocks], 0)
    noise = transfer.split(residuals.var(0))
    if layout.fitted:
        floor = np.where(np.arange(len(data)) < bands, MODEL_ERROR * mean, MODEL_ERROR)
        # The tracer model does not hold above the last bin.
        floor[layout.bins : bands] = mean[layout.bins : bands]
        noise += np.diag(floor**2)
    known = noise + (full_by_band * 2 * ensemble**2 / layout.modes) @ full_by_band.T
    for rung in ladder.values():
        mean, known = mean + rung.shift, known + rung.scatter + rung.doubt

    point, names = Point(settings, fits.values), (*layout.fitted, *settings.free, *DILATIONS)
    names = names[: max(row["column"] for row in fits.rows) + 1 - count]
    columns = [slopes(count + i) @ transfer.matrix.T for i in range(len(names))]
    # The cosmology is stepped up and down in turn. Taken singly, the curvature would pass for noise.
    for i, each in enumerate(columns[len(layout.fitted) :], len(layout.fitted)):
        columns[i] = (each[:-1:2] + each[1::2]) / 2
    for i, name in enumerate(settings.free if fits.small else (), len(layout.fitted)):
        # The small box has few of the longest waves, so its bandpowers do not change quite as the data's do.
        own = [np.divide(row["ensemble"], row["injected"]) for row in fits.rows if row["column"] == count + i]
        relative = transfer.spread(np.mean(own, 0) / fits.ensemble[0]["ensemble"])
        missing = point.log_slope(name, fits.data["bins"]["quadrature"]) - relative[: layout.bins]
        columns[i] = columns[i] + full_by_band[:, : layout.bins] @ (missing * ensemble[: layout.bins])
    fiducial = np.array([point[name] for name in names])
    samples = Samples(
        names, fiducial, mean, residuals @ transfer.shrinking.T, known, columns, len(fits.mocks)
    )

    model = Linearised(samples, full_by_band)
    if fits.occupied:
        cloud = [[_at_mean(box | fit, by_band) for fit in box["occupations"]] for box in fits.occupied]
        share = settings.volume_ratio * (1 / len(fits.occupied) + 1 / len(small))
        model = _with_cloud(settings, model, (cloud - small.mean(0)) @ transfer.matrix.T, noise, share)
    else:
        model = replace(model, ignored=[bands + place for place in fits.data.get("fragile", [])])
    if "f_nl" in settings.free:
        # The longest waves' power is far from linear in it, and its own statistic holds them.
        longest = np.flatnonzero(reach_of(fits.data) < min(_LONGEST, _LONGEST_SHARE * settings.bins.k_max))
        model = replace(model, ignored=[*model.ignored, *longest.tolist()])
    return model.moved(fits.pairs)


def _with_cloud(
    settings: EstimatorSettings, model: Linearised, steps: np.ndarray, noise: np.ndarray, share: float
) -> Linearised:
    """With the patterns of the halo occupations as further parameters, and the prior that they give.

    Args:
        steps: [box, occupation, statistic], less the bias expansion's mean.
        noise: The known covariance, without cosmic variance.
        share: The variance of the steps' mean, over the data's.
    """
    samples, wide, mean = model.samples, constraints(settings.fitted), steps.mean((0, 1))
    given = replace(samples.holding([*settings.free, *DILATIONS]), mean=0 * mean, known=noise)
    fit = compressed(given, list(wide.values()), mean)
    explained = np.transpose([each.mean(0) for each in given.slopes]) @ fit.estimator.weights @ fit.matrix
    slopes = patterns(steps - steps @ explained.T, given.covariance(_SHRINKAGE))
    given, samples = (each.extended(dict(zip(PATTERNS, slopes, strict=True))) for each in (given, samples))

    fit = compressed(given, list((wide | PATTERNS).values()), mean)
    weights, small = fit.estimator.weights, fit.estimator.model
    prior = learnt(
        dict(zip(given.parameters, given.fiducial.tolist(), strict=True)),
        steps.mean(0) @ (weights @ fit.matrix).T,
        weights @ small.response,
        weights @ (share * small.scatter + small.doubt) @ weights.T,
    )
    # The cloud has one σ8. A prior on b₂ and its like would measure σ8 by the guess that the cloud is the
    # same at any other, and halos at 15% less σ8 have not borne that out.
    biases = [name for name in given.parameters if kind(name).order]
    return replace(model, samples=samples, learnt=prior.leaving_free(biases))


def kind(name: str) -> Parameter:
    """`describe`, for the patterns too."""
    return Parameter(0.0, 0.1, -np.inf, np.inf) if name in PATTERNS else describe(name)
