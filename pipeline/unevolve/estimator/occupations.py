"""A prior on the tracer model that is learnt from many halo occupations.

Each occupation fills the same halos, whose linear field is known, and so gives a precise estimate t of the
tracer model λ. These form a cloud, along which the linear bias b varies. What is learnt is the rest of λ at a
given b: with s the cloud's slopes by b,

    λ − s b = its mean over the cloud ± (twice its scatter, and the noise of that mean)

b itself stays free, since the bias of a sample of given density says more about its selection than about σ8.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import null_space

from unevolve.estimator.ensemble import Layout, Mocks, statistics_of
from unevolve.estimator.linear import Constraint, Estimator, LinearModel, solve, whitening
from unevolve.store.schemas import Occupied

#: Real galaxies are not drawn from our family of occupations, so its scatter is widened by this. A choice.
_WIDENING = 2.0
#: The cloud's trend is not followed to a bias that is further outside it than this share. A choice.
_BEYOND = 0.2
#: The chance that galaxies which belong to the cloud are taken not to.
_FALSE_ALARM = 0.01
#: The amplitudes of the two main `patterns`, in units of their scatter in the cloud; and their wide priors.
PATTERNS = {name: Constraint({name: 1.0}, 0.0, 5.0) for name in ("pattern:0", "pattern:1")}


@dataclass(frozen=True)
class Learnt:
    """rows @ λ = centre ± 1, for the parameters `names`."""

    names: Sequence[str]
    rows: list[list[float]]
    centre: list[float]
    #: The least and the greatest linear bias in the cloud.
    biases: Sequence[float]
    #: For each other parameter, at the mocks' bias: the cloud's mean, and the prior's width.
    widths: dict[str, list[float]]

    @property
    def labels(self) -> list[str]:
        """Those of its rows among the priors."""
        return [f"learnt:{number}" for number in range(len(self.rows))]

    def constraints(self) -> list[Constraint]:
        pairs = zip(self.rows, self.centre, strict=True)
        return [Constraint(dict(zip(self.names, row, strict=True)), mean, 1.0) for row, mean in pairs]

    def leaving_free(self, names: Collection[str]) -> "Learnt":
        """What it says of the other parameters, whatever these are."""
        rows = np.array(self.rows)
        kept = null_space(rows[:, np.isin(self.names, list(names))].T).T
        widths = {name: own for name, own in self.widths.items() if name not in names}
        return replace(self, rows=(kept @ rows).tolist(), centre=(kept @ self.centre).tolist(), widths=widths)

    def judged(self, bias: float, tension: float) -> dict[str, Any]:
        """The key `learnt` of a result, for data of this `bias`, whose fit without it misses by this χ²."""
        near = (1 - _BEYOND) * self.biases[0] < bias < (1 + _BEYOND) * self.biases[1]
        return {
            "used": bool(near and stats.chi2.sf(tension, len(self.rows)) > _FALSE_ALARM),
            "bias": bias,
            "biases": list(self.biases),
            "chi2": tension,
            "degrees_of_freedom": len(self.rows),
            "priors": self.widths,
        }


def learnt(
    fitted: Mapping[str, float], steps: np.ndarray, resolution: np.ndarray, noise: np.ndarray
) -> Learnt:
    """The prior that a cloud of estimates gives.

    Args:
        fitted: λ of the bias expansion's mocks.
        steps: [occupation, parameter]: each one's estimate, less `fitted`.
        resolution: d steps / dλ. It falls short of the identity where the wide priors ruled the estimates.
        noise: The covariance of the error that the steps share.
    """
    names, fiducial, count = list(fitted), np.array(list(fitted.values())), len(steps)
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
        name: [fitted[name] + mean[i] / shares[i], np.sqrt(covariance[i, i]) / shares[i]]
        for i, name in enumerate(others)
        if shares[i] > 0.5
    }
    biases = (fiducial[place] + np.array([bias.min(), bias.max()])).tolist()
    return Learnt(names, rows.tolist(), (whiten @ mean + rows @ fiducial).tolist(), biases, widths)


def patterns(left: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The main ways in which occupations differ that the tracer model cannot mimic.

    The first is always that satellites, with their fingers of God, sit where the density is high.

    Args:
        left: [box, occupation, statistic]: what the tracer model leaves of each.
        covariance: That of the statistics, by which they are weighed.

    Returns:
        [pattern, box, statistic]: each box's slopes by amplitudes that only the other boxes have measured.
    """
    left = left - left.mean(1, keepdims=True)
    white, count = left @ whitening(covariance).T, len(left)
    _, sizes, directions = np.linalg.svd(white.mean(0), full_matrices=False)
    scores = white @ (directions.T * np.sqrt(left.shape[1]) / sizes)[:, : len(PATTERNS)]
    others = (scores.sum(0) - scores) / (count - 1)
    return np.swapaxes([np.linalg.lstsq(*pair)[0] for pair in zip(others, left, strict=True)], 0, 1)


def steps_of(model: LinearModel, mocks: Mocks, occupied: Sequence[Occupied]) -> tuple[np.ndarray, np.ndarray]:
    """How far each occupation's statistics are from the `model` of `mocks`; and the noise that they share."""
    layout = mocks.layout
    cloud = np.mean([statistics_of(box["occupations"]) for box in occupied], 0)
    cosmic = np.mean([box["realised"] for box in occupied], 0) - layout.bandpowers
    steps = cloud - model.response[:, : layout.bands] @ cosmic - model.mean
    return steps, model.doubt * (1 + len(mocks) / len(occupied))


def nearest(steps: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The mean step of the quarter of the occupations that are most like the mocks, and so like the data."""
    distances = np.linalg.norm(steps @ whitening(noise).T, axis=1)
    return steps[np.argsort(distances)[: len(steps) // 4]].mean(0)


def learnt_from(
    model: LinearModel, layout: Layout, steps: np.ndarray, noise: np.ndarray, priors: Sequence[Constraint]
) -> Learnt:
    """The prior that those give, with the bandpowers known."""
    known = solve(replace(model, scatter=noise, doubt=0 * noise), priors, layout.labels[: layout.size])
    weights = known.weights[layout.size :]
    resolution = weights @ model.response[:, layout.size :]
    return learnt(layout.fitted, steps @ weights.T, resolution, weights @ noise @ weights.T)


def tension(estimator: Estimator, estimate: np.ndarray, constraints: Sequence[Constraint]) -> float:
    """The χ² by which an `estimate` misses `constraints` that it was made without."""
    names = estimator.model.parameters
    rows = np.array(
        [[each.coefficients.get(name, 0) / each.deviation for name in names] for each in constraints]
    )
    miss = rows @ estimate - [each.mean / each.deviation for each in constraints]
    return float(miss @ np.linalg.solve(np.eye(len(rows)) + rows @ estimator.covariance @ rows.T, miss))


def summed(priors: Sequence[str], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The sum of the `rows` of each name; the learnt prior has several."""
    names = [label.partition(":")[0] for label in priors]
    return {name: rows[np.equal(names, name)].sum(0) for name in dict.fromkeys(names)}


def note(found: Mapping[str, Any]) -> str:
    low, high = found["biases"]
    if found["used"]:
        return (
            "The errors rest in part on a prior that was learnt from halo occupations. Remove [halos] to do "
            "without it."
        )
    return (
        f"The data are unlike the halo occupations, so only [priors] were used: their bias is "
        f"{found['bias']:.2f} against {low:.2f} to {high:.2f}, and the rest of the tracer model is off by "
        f"χ² = {found['chi2']:.0f} for {found['degrees_of_freedom']}."
    )
