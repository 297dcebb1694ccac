"""MOPED compression (Heavens, Jimenez & Lahav 2000), with cross-validated errors.

Weights that are fitted to some mocks look better on them than they are: noise in the covariance seems to
cancel, and noise in the derivatives seems to be signal. So the statistics are first compressed to one number
for each parameter, t = M x. The covariance and the derivatives of t are then measured on mocks that M has not
seen. Poor weights then widen the errors, and cannot make them too small.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.linear import Constraint, Estimator, LinearModel, solve, whitening

#: The mocks are held out in this many parts.
_FOLDS = 8
#: The shares of its diagonal toward which the sample covariance may be drawn.
_SHRINKAGES = np.geomspace(1e-3, 1, 13)
#: A parameter keeps its prior if the data would take less than this share off its variance.
_LEAST_RESOLUTION = 0.1


def shrunk_to_diagonal(ensemble: Ensemble, shrinkage: float) -> np.ndarray:
    """The covariance of x − mean, with the sample covariance drawn toward its diagonal by this fraction."""
    sample = np.cov(ensemble.residuals, rowvar=False) * (1 + 1 / ensemble.anchors)
    return (1 - shrinkage) * sample + shrinkage * np.diag(np.diag(sample)) + ensemble.known


def _without(ensemble: Ensemble, fold: int) -> Ensemble:
    def rest(rows: np.ndarray) -> np.ndarray:
        return np.delete(rows, slice(fold, None, _FOLDS), 0)

    residuals = rest(ensemble.residuals)
    derivatives = {name: rest(each) for name, each in ensemble.derivatives.items()}
    return replace(ensemble, residuals=residuals - residuals.mean(0), derivatives=derivatives)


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


def compressed(ensemble: Ensemble, priors: Sequence[Constraint], data: np.ndarray) -> Compressed:
    """The estimator, with errors that hold for statistics that it has not seen; and the `data`'s χ²."""
    names = tuple(ensemble.point)
    parts = [_without(ensemble, fold) for fold in range(_FOLDS)]
    shrinkage = min(_SHRINKAGES, key=lambda share: _surprise(ensemble, parts, share))
    whole = _plain(ensemble, shrinkage, priors)
    folds = [_plain(part, shrinkage, priors) for part in parts]

    def unseen(vectors: np.ndarray) -> np.ndarray:
        return np.array([folds[i % _FOLDS].weights @ vector for i, vector in enumerate(vectors)])

    def covariance(vectors: np.ndarray) -> np.ndarray:
        return np.cov(vectors, rowvar=False).reshape(len(names), -1)

    # The t of a parameter that its prior rules is the derivatives' noise, and differs from fold to fold.
    # Given a weight, it would seem to cancel some of the others' noise.
    idle = np.compress(np.diag(whole.weights @ whole.model.response) < _LEAST_RESOLUTION, names).tolist()
    # This many times a sample covariance gives the errors of a fit to it their true size, on average.
    count, matrix = len(ensemble.residuals), whole.weights
    noise = covariance(unseen(ensemble.residuals)) * (count - 1) / max(count - len(names) + len(idle) - 2, 1)
    columns = [unseen(ensemble.derivatives[name]) for name in names]
    response = np.transpose([each.mean(0) for each in columns])
    scatter = noise + matrix @ ensemble.known @ matrix.T
    model = LinearModel(
        names, names, ensemble.fiducial, matrix @ ensemble.mean, response, scatter, noise / ensemble.anchors
    )
    # The noise of each derivative counts too, times how far its parameter is from the fiducial.
    first = solve(model, priors, ignored=idle)
    squares = (first(matrix @ data) - ensemble.fiducial) ** 2
    blur = sum(covariance(each) * square / len(each) for each, square in zip(columns, squares, strict=True))
    estimator = solve(replace(model, doubt=model.doubt + blur), priors, ignored=idle)
    return Compressed(matrix, estimator, *_goodness(ensemble, whole, folds, data))


def _goodness(
    ensemble: Ensemble, whole: Estimator, folds: Sequence[Estimator], data: np.ndarray
) -> tuple[float, int]:
    """The data's χ² and its degrees of freedom, on the scale of mocks that `folds` have not seen."""
    held_out = []
    for i, residual in enumerate(ensemble.residuals):
        cleaned = folds[i % _FOLDS].leftover[:, :-1]
        held_out.append(
            np.sum((cleaned @ residual) ** 2) * (1 + 1 / ensemble.anchors)
            + np.sum(cleaned @ ensemble.known * cleaned)
        )
    cleaned, steps = whole.leftover[:, :-1], whole(data) - ensemble.fiducial
    columns = [ensemble.derivatives[name] for name in ensemble.point]
    blur = [np.var(each @ cleaned.T, 0, ddof=1).sum() / len(each) for each in columns] @ steps**2
    freedom = round(float(np.sum(cleaned @ whole.model.covariance * cleaned)))
    return whole.chi2(data) * freedom / (np.mean(held_out) + blur), freedom


def _plain(ensemble: Ensemble, shrinkage: float, priors: Sequence[Constraint]) -> Estimator:
    """Least squares that takes the measured covariance and derivatives at their word."""
    labels = tuple(f"{block}.{place}" for block, place in ensemble.vector)
    covariance = shrunk_to_diagonal(ensemble, shrinkage)
    expansion = tuple(ensemble.point), ensemble.fiducial, ensemble.mean, ensemble.response
    return solve(LinearModel(labels, *expansion, covariance, 0 * covariance), priors)


def _surprise(ensemble: Ensemble, parts: Sequence[Ensemble], shrinkage: float) -> float:
    """−2 ln of the likelihood of held-out mocks, with the rest of the noise added to them."""
    total = 0.0
    for fold, part in enumerate(parts):
        whiten = whitening(shrunk_to_diagonal(part, shrinkage))
        unseen = ensemble.residuals[fold::_FOLDS]
        rest = np.sum(whiten @ ensemble.known * whiten) - 2 * np.log(np.diag(whiten)).sum()
        total += np.sum((unseen @ whiten.T) ** 2) * (1 + 1 / ensemble.anchors) + len(unseen) * rest
    return total
