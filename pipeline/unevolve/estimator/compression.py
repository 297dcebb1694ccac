"""Least squares where the covariance and the slopes are both noisy, as those from mocks are.

Weights that are fitted to some mocks look better on them than they are: noise in the covariance seems to
cancel, and noise in the slopes seems to be signal. So the statistics are first compressed to one number for
each parameter, t = M x. The covariance and the slopes of t are then measured on mocks that M has not seen.
Poor weights then widen the errors, and cannot make them too small.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from unevolve.estimator.linear import Constraint, Estimator, LinearModel, solve, whitening

#: The mocks are held out in this many parts.
_FOLDS = 8
#: The shares of its diagonal toward which the sample covariance may be drawn.
_SHRINKAGES = np.geomspace(1e-3, 1, 13)
#: A parameter keeps its prior if the data would take less than this share off its variance.
_LEAST_RESOLUTION = 0.1


@dataclass(frozen=True, eq=False)
class Samples:
    """What mocks have measured of x = mean + H (θ − fiducial) + noise.

    Attributes:
        residuals: [mock, statistic]: draws of the noise, with a mean of zero.
        known: The covariance of the rest of the noise.
        slopes: For each parameter, [mock, statistic]: measurements of its column of H.
        anchors: The number of mocks behind `mean`, each of which has noise like `residuals`.
    """

    parameters: tuple[str, ...]
    fiducial: np.ndarray
    mean: np.ndarray
    residuals: np.ndarray
    known: np.ndarray
    slopes: Sequence[np.ndarray]
    anchors: int

    def only(self, kept: np.ndarray) -> "Samples":
        """With some of the statistics."""
        known, slopes = self.known[np.ix_(kept, kept)], [each[:, kept] for each in self.slopes]
        return replace(
            self, mean=self.mean[kept], residuals=self.residuals[:, kept], known=known, slopes=slopes
        )

    def holding(self, names: Collection[str]) -> "Samples":
        """With these parameters fixed at the fiducial."""
        kept = [i for i, name in enumerate(self.parameters) if name not in names]
        parameters, slopes = tuple(self.parameters[i] for i in kept), [self.slopes[i] for i in kept]
        return replace(self, parameters=parameters, fiducial=self.fiducial[kept], slopes=slopes)

    def extended(self, slopes: Mapping[str, np.ndarray]) -> "Samples":
        """With further parameters, whose fiducial is zero."""
        fiducial, every = np.append(self.fiducial, np.zeros(len(slopes))), [*self.slopes, *slopes.values()]
        return replace(self, parameters=(*self.parameters, *slopes), fiducial=fiducial, slopes=every)

    def without(self, fold: int) -> "Samples":
        residuals, *slopes = (
            np.delete(each, slice(fold, None, _FOLDS), 0) for each in (self.residuals, *self.slopes)
        )
        return replace(self, residuals=residuals - residuals.mean(0), slopes=slopes)

    def covariance(self, shrinkage: float) -> np.ndarray:
        """That of x − mean."""
        sample = np.cov(self.residuals, rowvar=False) * (1 + 1 / self.anchors)
        return (1 - shrinkage) * sample + shrinkage * np.diag(np.diag(sample)) + self.known


@dataclass(frozen=True, eq=False)
class Compressed:
    """An estimator, and how well the data fit.

    Attributes:
        matrix: M.
        estimator: Acts on t = M x.
        chi2: That of all the statistics at their best fit, in units in which held-out mocks have `freedom`.
    """

    matrix: np.ndarray
    estimator: Estimator
    chi2: float
    freedom: int

    def __call__(self, statistics: np.ndarray) -> np.ndarray:
        return self.estimator(statistics @ self.matrix.T)


def compressed(samples: Samples, priors: Sequence[Constraint], data: np.ndarray) -> Compressed:
    """The estimator, with errors that hold for statistics that it has not seen; and the `data`'s χ²."""
    parts, names = [samples.without(fold) for fold in range(_FOLDS)], samples.parameters
    shrinkage = min(_SHRINKAGES, key=lambda share: _surprise(samples, parts, share))
    whole, folds = _plain(samples, shrinkage, priors), [_plain(part, shrinkage, priors) for part in parts]

    def unseen(vectors: np.ndarray) -> np.ndarray:
        return np.array([folds[i % _FOLDS].weights @ vector for i, vector in enumerate(vectors)])

    def covariance(vectors: np.ndarray) -> np.ndarray:
        return np.cov(vectors, rowvar=False).reshape(len(names), -1)

    # The t of a parameter that its prior rules is made of the slopes' noise, and differs from fold to fold.
    # Given a weight, it would seem to cancel some of the others' noise.
    idle = np.compress(np.diag(whole.weights @ whole.model.response) < _LEAST_RESOLUTION, names).tolist()
    # This many times a sample covariance gives the errors of a fit to it their true size, on average.
    count, matrix, slopes = len(samples.residuals), whole.weights, list(map(unseen, samples.slopes))
    noise = covariance(unseen(samples.residuals)) * (count - 1) / max(count - len(names) + len(idle) - 2, 1)
    response, scatter = (
        np.transpose([each.mean(0) for each in slopes]),
        noise + matrix @ samples.known @ matrix.T,
    )
    model = LinearModel(
        names, names, samples.fiducial, matrix @ samples.mean, response, scatter, noise / samples.anchors
    )
    # The noise of each slope counts too, times how far its parameter is from the fiducial.
    first = solve(model, priors, ignored=idle)
    squares = (first(matrix @ data) - samples.fiducial) ** 2
    blur = sum(covariance(each) * square / len(each) for each, square in zip(slopes, squares, strict=True))
    estimator = solve(replace(model, doubt=model.doubt + blur), priors, ignored=idle)
    return Compressed(matrix, estimator, *_goodness(samples, whole, folds, data))


def _goodness(
    samples: Samples, whole: Estimator, folds: Sequence[Estimator], data: np.ndarray
) -> tuple[float, int]:
    """The data's χ² and its degrees of freedom, on the scale of mocks that `folds` have not seen."""
    held_out = []
    for i, residual in enumerate(samples.residuals):
        cleaned = folds[i % _FOLDS].leftover[:, :-1]
        held_out.append(
            np.sum((cleaned @ residual) ** 2) * (1 + 1 / samples.anchors)
            + np.sum(cleaned @ samples.known * cleaned)
        )
    cleaned, steps = whole.leftover[:, :-1], whole(data) - samples.fiducial
    blur = [np.var(each @ cleaned.T, 0, ddof=1).sum() / len(each) for each in samples.slopes] @ steps**2
    freedom = round(float(np.sum(cleaned @ whole.model.covariance * cleaned)))
    return whole.chi2(data) * freedom / (np.mean(held_out) + blur), freedom


def _plain(samples: Samples, shrinkage: float, priors: Sequence[Constraint]) -> Estimator:
    """Least squares that takes the measured covariance and slopes at their word."""
    labels, response = (
        tuple(map(str, range(len(samples.mean)))),
        np.transpose([each.mean(0) for each in samples.slopes]),
    )
    covariance = samples.covariance(shrinkage)
    return solve(
        LinearModel(
            labels, samples.parameters, samples.fiducial, samples.mean, response, covariance, 0 * covariance
        ),
        priors,
    )


def _surprise(samples: Samples, parts: Sequence[Samples], shrinkage: float) -> float:
    """−2 ln of the likelihood of held-out mocks, with the rest of the noise added to them."""
    total = 0.0
    for fold, part in enumerate(parts):
        whiten, unseen = whitening(part.covariance(shrinkage)), samples.residuals[fold::_FOLDS]
        rest = np.sum(whiten @ samples.known * whiten) - 2 * np.log(np.diag(whiten)).sum()
        total += np.sum((unseen @ whiten.T) ** 2) * (1 + 1 / samples.anchors) + len(unseen) * rest
    return total
