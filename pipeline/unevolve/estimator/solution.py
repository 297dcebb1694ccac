"""Chooses what is free, what has a prior and through which window, and solves the linear model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unevolve.estimator.ensemble import Layout
from unevolve.estimator.ladder import Rung, corrected
from unevolve.estimator.linear import Estimator, LinearModel, balanced_inverse, solve
from unevolve.estimator.nuisance import Level, constraints
from unevolve.estimator.occupations import Learnt, tension
from unevolve.estimator.response import informative, square
from unevolve.estimator.settings import EstimatorSettings
from unevolve.estimator.windows import window_of

#: Halos whose bias differs from the data's by more than this share are not like the data. A choice.
LIKE_THE_DATA = 0.2


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimator, and what a result says of how it was chosen.

    Attributes:
        deconvolved: The estimator before its window.
        window: W, bins by bins; zero if the bandpowers are fixed. `fallback` marks rows that peak at 1.
        degenerate: The parameters that are held since the scores cannot tell them apart.
        square: The scores' response to their own parameters, with ones in place of those without weight.
        ladder: The rungs that corrected the mean.
        halo_bias: That of the halo mocks over the data's.
        priors: The name of each prior, in the order of their columns in the estimator's root.
        learnt: The verdict on the prior from halo occupations, if there is one.
    """

    layout: Layout
    deconvolved: Estimator
    estimator: Estimator
    window: np.ndarray
    fallback: np.ndarray
    degenerate: tuple[str, ...]
    square: np.ndarray
    ladder: Mapping[str, Rung]
    halo_bias: float | None
    priors: Sequence[str] = ()
    learnt: Mapping[str, Any] | None = None

    @property
    def score_covariance(self) -> np.ndarray:
        """J of the scores. With a tracer model, that of the scores once they are corrected for it."""
        root = self.square @ self.deconvolved.root[: self.layout.size]
        return root @ root.T if self.layout.fitted else self.estimator.model.covariance


def solution_of(
    settings: EstimatorSettings,
    layout: Layout,
    model: LinearModel,
    ladder: Mapping[str, Rung],
    data: np.ndarray,
    learnt: Learnt | None = None,
    amplitude: np.ndarray | None = None,
) -> Solution:
    """Correct `model` by the `ladder`, and solve it.

    Args:
        data: The data's statistics. They decide only whether halo mocks are enough like them to be used.
        amplitude: Bandpowers at the level that was measured, and the independent parts of their error.
    """
    scored, size, bins = (
        informative(layout, model.response, settings.fix_bandpowers),
        layout.size,
        layout.bins,
    )
    idle = [layout.labels[i] for i in np.flatnonzero(~scored)]
    ignored = [model.statistics[i] for i in np.flatnonzero(~scored)]
    level = halo_bias = None
    if layout.fitted:
        level = Level.of(
            layout, solve(model, (), [*idle, *layout.fitted], [*ignored, *model.statistics[size:]])
        )
        if "halo" in ladder:
            halo_bias = level.relative_bias(model.mean + ladder["halo"].shift - data)
            ladder = ladder if abs(halo_bias - 1) < LIKE_THE_DATA else {}
    model = corrected(model, ladder)

    # Halo mocks and the user's own are like the data as they are, so the priors are centred on them.
    centres = layout.fitted if settings.user_mocks or "halo" in ladder else None
    priors = constraints(settings.priors) | constraints(settings.fitted, centres)
    level = level if settings.amplitude_fixed_by == "fiducial" else None
    if level:
        model, priors = level.freed(model), priors | level.bias_priors(model)
    held = [name for name in idle if name not in priors]
    deconvolved, names, verdict = solve(model, list(priors.values()), held, ignored), list(priors), None
    if learnt:
        more, estimate = learnt.constraints(), deconvolved(data)
        verdict = learnt.judged(estimate[layout.labels.index("bias")], tension(deconvolved, estimate, more))
        if verdict["used"]:
            deconvolved = solve(model, [*priors.values(), *more], held, ignored)
            names += learnt.labels
    deconvolved = level.levelled(deconvolved) if level else deconvolved
    if level and amplitude is not None:
        deconvolved = level.raised(deconvolved, amplitude)

    own, window, fallback = square(model.response, scored), np.diag(1.0 * scored[:bins]), np.zeros(bins, bool)
    if window.any() and settings.window != "deconvolved":
        # The inverse of a block of the inverse is the Schur complement: H once the rest is marginalised.
        marginal = balanced_inverse(balanced_inverse(own)[:bins, :bins])
        window, fallback = window_of(
            settings.window, marginal, deconvolved.root[:bins], model.fiducial[:bins]
        )
    degenerate = tuple(name for name in layout.parameters if name in held)
    estimator = deconvolved.mapped(window)
    return Solution(
        layout, deconvolved, estimator, window, fallback, degenerate, own, ladder, halo_bias, names, verdict
    )
