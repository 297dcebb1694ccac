"""Chooses what is free, what has a prior and through which window, and solves the linear model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from unevolve.estimator.bandpowers.amplitude import Amplitude
from unevolve.estimator.bandpowers.windows import window_of
from unevolve.estimator.degeneracy import informative, square
from unevolve.estimator.hod_prior import HodPrior, Verdict
from unevolve.estimator.layout import Layout
from unevolve.estimator.linear import Estimator, LinearModel, balanced_inverse, solve
from unevolve.estimator.multifidelity import FidelityStep, corrected
from unevolve.estimator.settings import EstimatorSettings, constraints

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
        finer: The multi-fidelity steps that corrected the mean.
        halo_bias: That of the halo mocks over the data's.
        priors: The name of each prior, in the order of their columns in the estimator's root.
        hod: Whether the HOD-informed prior was used, where there is one.
    """

    layout: Layout
    deconvolved: Estimator
    estimator: Estimator
    window: np.ndarray
    fallback: np.ndarray
    degenerate: tuple[str, ...]
    square: np.ndarray
    finer: Mapping[str, FidelityStep]
    halo_bias: float | None
    priors: Sequence[str] = ()
    hod: Verdict | None = None

    @property
    def score_covariance(self) -> np.ndarray:
        """J of the scores. With nuisance parameters, that of the scores once they are corrected for those."""
        root = self.square @ self.deconvolved.root[: self.layout.size]
        return root @ root.T if self.layout.fitted else self.estimator.model.covariance


def solution_of(
    settings: EstimatorSettings,
    layout: Layout,
    model: LinearModel,
    finer: Mapping[str, FidelityStep],
    data: np.ndarray,
    hod_prior: HodPrior | None = None,
    amplitude: np.ndarray | None = None,
) -> Solution:
    """Correct `model` by the `finer` mocks, and solve it.

    Args:
        data: The data's statistics. They decide only whether halo mocks are enough like them to be used.
        amplitude: Bandpowers at the level that was measured, and the independent parts of their error.
    """
    size, bins = layout.size, layout.bins
    scored = informative(layout, model.response, settings.fix_bandpowers)
    idle = [layout.labels[i] for i in np.flatnonzero(~scored)]
    level = halo_bias = None
    if layout.fitted:
        level = Amplitude.of(
            layout, solve(model, (), [*idle, *layout.fitted], [*idle, *model.statistics[size:]])
        )
        if "halo" in finer:
            halo_bias = level.relative_bias(model.mean + finer["halo"].shift - data)
            finer = finer if abs(halo_bias - 1) < LIKE_THE_DATA else {}
    model = corrected(model, finer)

    # Halo mocks and the user's own are like the data as they are, so the priors are centred on them.
    centres = layout.fitted if settings.user_mocks or "halo" in finer else None
    priors = constraints(settings.priors) | constraints(settings.fitted, centres)
    level = level if settings.amplitude_fixed_by == "fiducial" else None
    if level:
        model, priors = level.freed(model), priors | level.bias_priors(model)
    held = [name for name in idle if name not in priors]
    deconvolved, verdict = solve(model, list(priors.values()), held, idle), None
    if hod_prior:
        estimate = deconvolved(data)
        verdict = hod_prior.judged(deconvolved, estimate, estimate[layout.labels.index("bias")])
        if verdict["used"]:
            priors |= hod_prior.constraints()
            deconvolved = solve(model, list(priors.values()), held, idle)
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
        layout,
        deconvolved,
        estimator,
        window,
        fallback,
        degenerate,
        own,
        finer,
        halo_bias,
        list(priors),
        verdict,
    )
