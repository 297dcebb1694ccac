"""The HOD-informed prior on the bias and nuisance parameters λ.

Each sample of the halo occupation distribution (HOD) fills the same halos, whose linear field is known, and
so gives a precise estimate of λ. The linear bias b varies between the samples. With s their regression on b,

    λ − s b = its mean over the samples ± (twice its scatter, and the noise of that mean)

b itself stays free, since the bias of a sample of given density says more about its selection than about σ8.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from unevolve.estimator.linear import Constraint, Estimator, whitening

#: Real galaxies are not drawn from our family of HODs, so its scatter is widened by this. A choice.
_WIDENING = 2.0
#: The samples' trend is not followed to a bias that is further outside them than this fraction. A choice.
_BEYOND = 0.2
#: The chance that galaxies which belong to the family are taken not to.
_FALSE_ALARM = 0.01
#: The number of PCA templates; and their wide priors, in units of their scatter among the samples.
_TEMPLATES, PCA_WIDTH = 2, 5.0


class Verdict(TypedDict):
    """The key `learnt` of a result: whether the data agree with the prior, which is then `used`."""

    used: bool
    #: The data's linear bias, and the samples' least and greatest.
    bias: float
    biases: list[float]
    chi2: float
    degrees_of_freedom: int
    priors: dict[str, list[float]]


@dataclass(frozen=True)
class HodPrior:
    """rows @ λ = centre ± 1, for the parameters `names`."""

    names: Sequence[str]
    rows: list[list[float]]
    centre: list[float]
    #: The least and the greatest linear bias among the samples.
    biases: Sequence[float]
    #: For each other parameter, at the mocks' bias: the samples' mean, and the prior's width.
    widths: dict[str, list[float]]

    def constraints(self) -> dict[str, Constraint]:
        """Each of its rows, by its name among the priors."""
        return {
            f"learnt:{i}": Constraint(dict(zip(self.names, row, strict=True)), self.centre[i], 1.0)
            for i, row in enumerate(self.rows)
        }

    def leaving_free(self, names: Collection[str]) -> "HodPrior":
        """What it says of the other parameters, whatever these are."""
        rows = np.array(self.rows)
        kept = null_space(rows[:, np.isin(self.names, list(names))].T).T
        widths = {name: own for name, own in self.widths.items() if name not in names}
        return replace(self, rows=(kept @ rows).tolist(), centre=(kept @ self.centre).tolist(), widths=widths)

    def judged(self, estimator: Estimator, estimate: np.ndarray, bias: float) -> Verdict:
        """Test it against an `estimate` that was made without it, and whose linear bias is `bias`."""
        columns = [estimator.model.parameters.index(name) for name in self.names]
        rows = np.array(self.rows) @ np.eye(len(estimate))[columns]
        miss = rows @ estimate - self.centre
        chi2 = float(miss @ np.linalg.solve(np.eye(len(rows)) + rows @ estimator.covariance @ rows.T, miss))
        near = (1 - _BEYOND) * self.biases[0] < bias < (1 + _BEYOND) * self.biases[1]
        return Verdict(
            used=bool(near and chdtrc(len(rows), chi2) > _FALSE_ALARM),
            bias=bias,
            biases=list(self.biases),
            chi2=chi2,
            degrees_of_freedom=len(rows),
            priors=self.widths,
        )


def hod_prior(estimator: Estimator, names: list[str], steps: np.ndarray, noise: np.ndarray) -> HodPrior:
    """The prior that some HOD samples give.

    Args:
        estimator: Measures λ, the parameters `names`, at known bandpowers and under wide priors.
        steps: Each sample's statistics less the bias expansion's, as [sample, statistic].
        noise: The covariance of the error that all the steps share.
    """
    own = [estimator.model.parameters.index(name) for name in names]
    weights, fiducial, count = estimator.weights[own], estimator.model.fiducial[own], len(steps)
    # It falls short of the identity where the wide priors rule the estimates.
    resolution = weights @ estimator.model.response[:, own]
    steps = steps @ weights.T
    noise = weights @ noise @ weights.T
    place = names.index("bias")
    bias, centred = steps[:, place], steps - steps.mean(0)
    leverage = np.sum(centred[:, place] ** 2)
    slopes = centred[:, place] @ centred / leverage
    at_fixed_bias = np.delete(np.eye(len(names)) - np.outer(slopes, np.eye(len(names))[place]), place, 0)
    left = centred @ at_fixed_bias.T
    # A new member is predicted by a line whose height and slope have errors too.
    reach = 1 + 1 / count + (bias.mean() ** 2 + (_BEYOND * fiducial[place]) ** 2) / leverage
    covariance = _WIDENING**2 * reach * left.T @ left / (count - 2) + at_fixed_bias @ noise @ at_fixed_bias.T
    # A parameter without effect is not measured, and is left to its own prior.
    acts = np.delete(np.abs(resolution).sum(1), place) > 1e-9
    whiten = whitening(covariance[np.ix_(acts, acts)]) @ np.eye(len(acts))[acts]
    rows, mean = whiten @ at_fixed_bias @ resolution, at_fixed_bias @ steps.mean(0)
    others, shares = [name for name in names if name != "bias"], np.delete(np.diag(resolution), place)
    widths = {
        name: [np.delete(fiducial, place)[i] + mean[i] / shares[i], np.sqrt(covariance[i, i]) / shares[i]]
        for i, name in enumerate(others)
        if shares[i] > 0.5
    }
    biases = (fiducial[place] + np.array([bias.min(), bias.max()])).tolist()
    return HodPrior(names, rows.tolist(), (whiten @ mean + rows @ fiducial).tolist(), biases, widths)


def pca_templates(left: np.ndarray, covariance: np.ndarray) -> dict[str, np.ndarray]:
    """The principal components of how the HOD samples differ in ways that the bias model cannot mimic.

    The first is always that satellites, with their fingers of God, sit where the density is high.

    Args:
        left: What the bias model leaves of each, as [box, sample, statistic].
        covariance: That of the statistics, by which they are weighed.

    Returns:
        Each one's derivatives, as [box, statistic], by amplitudes that only the other boxes have measured.
    """
    left = left - left.mean(1, keepdims=True)
    white, count = left @ whitening(covariance).T, len(left)
    _, sizes, directions = np.linalg.svd(white.mean(0), full_matrices=False)
    scores = white @ (directions.T * np.sqrt(left.shape[1]) / sizes)[:, :_TEMPLATES]
    others = (scores.sum(0) - scores) / (count - 1)
    found = np.array([np.linalg.lstsq(*pair)[0] for pair in zip(others, left, strict=True)])
    return {f"pattern:{i}": found[:, i] for i in range(_TEMPLATES)}


def nearest(steps: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The mean step of the quarter of the samples that are most like the mocks, and so like the data."""
    distances = np.linalg.norm(steps @ whitening(noise).T, axis=1)
    return steps[np.argsort(distances)[: len(steps) // 4]].mean(0)


def summed(priors: Sequence[str], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The sum of the `rows` of each name; the HOD-informed prior and the templates have several."""
    names = [label.partition(":")[0] for label in priors]
    return {name: rows[np.equal(names, name)].sum(0) for name in dict.fromkeys(names)}
