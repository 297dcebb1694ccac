"""The multi-fidelity correction: a few better mocks correct the mean that many cheap ones give.

    mean = ⟨cheap⟩ + ⟨fine − cheap⟩ + ⟨finest − fine⟩,    or    ⟨cheap⟩ + ⟨halo − cheap⟩

Mock i of every fidelity grows from the linear field of cheap mock i.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from unevolve.estimator.covariance.pooled import with_parameters
from unevolve.estimator.covariance.shrinkage import shrunk_covariance
from unevolve.estimator.ensemble import Ensemble, Vector, values_of
from unevolve.estimator.layout import Mocks
from unevolve.estimator.linear import LinearModel
from unevolve.store.schemas import MockFit

#: The guess of a step's variance, over a mock's. A choice, which two or more pairs soon overrule.
_STEP_VARIANCE = 0.01
#: The chance that the last step's noise is above the bound that is taken for it. A choice.
_RISK = 0.05


@dataclass(frozen=True, eq=False)
class FidelityStep:
    """What one fidelity changes in the linear model.

    Attributes:
        count: Of its mocks.
        shift: Of the mean, from the fidelity below.
        noise: The covariance of `shift`.
        scatter: What it adds to the covariance of one data set.
        doubt: What it adds to the Monte Carlo error of the mean.
        chi2: The shift of the MAP's χ².
    """

    count: int
    shift: np.ndarray
    noise: np.ndarray
    scatter: np.ndarray | float = 0.0
    doubt: np.ndarray | float = 0.0
    chi2: float = 0.0


def step_covariance(steps: np.ndarray, variance: np.ndarray | float, bins: int) -> np.ndarray:
    """That of the rows of `steps`, each the difference within a pair of mocks whose own is `variance`."""
    return shrunk_covariance(steps, np.full(steps.shape[1], _STEP_VARIANCE) * variance, bins)


def fidelity_steps(
    ensemble: Ensemble,
    model: LinearModel,
    mocks: Mocks,
    finer: Mapping[str, Sequence[MockFit]],
    fix_bandpowers: bool = False,
) -> dict[str, FidelityStep]:
    """The steps up from the cheap `mocks`, which have this `ensemble` and this linear `model`.

    Fine and finest mocks share the cheap ones' noise, so their steps are taken within pairs. The first step's
    scatter is that of the small scales which cheap mocks lack, and the data have it too. The last step also
    stands for the error that is left: if errors fall as the spacing squared, the steps still to come add up
    to about as much.

    Halos have shot noise of their own, which a pair would double. So their step is taken from the cheap
    mocks' mean, once the cosmic variance of their linear fields is removed, and its Monte Carlo error
    replaces that mean's.

    Args:
        finer: The mocks of "fine" and "finest", or of "halo".
    """
    layout, bands = mocks.layout, slice(mocks.layout.bands)
    if halos := finer.get("halo"):
        shift = ensemble.carried(halos).mean(0) - ensemble.mean
        own = model.doubt * len(mocks) / len(halos)
        return {"halo": FidelityStep(len(halos), shift, own + model.doubt, doubt=own - model.doubt)}
    if not (fine := finer.get("fine")):
        return {}
    first, first_chi2 = _steps(ensemble.vector, mocks.fits, fine)
    last, last_chi2 = _steps(ensemble.vector, fine, finer.get("finest") or fine)
    scatter = step_covariance(first[:, bands], mocks.variance, layout.bins)
    scatter = with_parameters(scatter, first, model.response, fix_bandpowers)
    noise, shift = scatter / len(first), last.mean(0)
    # The last step scatters less than the first, and no more than if all of it were noise.
    size = len(last) * np.sum(shift[bands] ** 2 / np.diag(scatter)[bands])
    share = min(size / chdtri(layout.bands, 1 - _RISK), 1)
    return {
        "fine": FidelityStep(len(first), first.mean(0), noise, scatter, noise, first_chi2),
        "finest": FidelityStep(
            len(last), shift, share * scatter / len(last), 0, np.outer(shift, shift), last_chi2
        ),
    }


def corrected(model: LinearModel, finer: Mapping[str, FidelityStep]) -> LinearModel:
    """The model at the highest fidelity."""
    for step in finer.values():
        model = replace(
            model,
            mean=model.mean + step.shift,
            scatter=model.scatter + step.scatter,
            doubt=model.doubt + step.doubt,
        )
    return model


def _steps(vector: Vector, lower: Sequence[MockFit], upper: Sequence[MockFit]) -> tuple[np.ndarray, float]:
    """Each pair's change of the statistics, and the mean change of χ²."""
    chi2 = np.mean([high["chi2"] - low["chi2"] for low, high in zip(lower, upper, strict=False)])
    return values_of(vector, upper) - values_of(vector, lower[: len(upper)]), float(chi2)
