"""The ladder of fidelities: a few better mocks correct the mean that many cheap ones give.

    mean = ⟨cheap⟩ + ⟨fine − cheap⟩ + ⟨finest − fine⟩,    or    ⟨cheap⟩ + ⟨halo − cheap⟩

Mock i of every rung grows from the linear field of cheap mock i.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from unevolve.estimator.ensemble import Mocks, statistics_of
from unevolve.estimator.linear import LinearModel
from unevolve.estimator.moments import with_parameters
from unevolve.estimator.shrinkage import shrunk_covariance
from unevolve.store.schemas import MockFit

#: The guess of a step's variance, over a mock's. A choice, which two or more pairs soon overrule.
_STEP_VARIANCE = 0.01
#: The chance that the last step's noise is above the bound that is taken for it. A choice.
_RISK = 0.05


@dataclass(frozen=True, eq=False)
class Rung:
    """What one fidelity changes in the linear model.

    Attributes:
        count: Of its mocks.
        shift: Of the mean, from the rung below.
        noise: The covariance of `shift`.
        scatter: What it adds to the model's scatter.
        doubt: What it adds to the model's doubt.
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


def ladder_of(
    model: LinearModel, mocks: Mocks, finer: Mapping[str, Sequence[MockFit]], fix_bandpowers: bool = False
) -> dict[str, Rung]:
    """The rungs above the cheap `mocks`, whose linear model is `model`.

    Fine and finest mocks share the cheap ones' noise, so their steps are taken within pairs. The first step's
    scatter is that of the small scales which cheap mocks lack, and the data have it too. The last step also
    stands for the error that is left: if errors fall as the spacing squared, the steps still to come add up
    to about as much.

    Halos have shot noise of their own, which a pair would double. So their step is taken from the cheap
    mocks' mean, once the cosmic variance of their linear fields is removed, and its doubt replaces that
    mean's.

    Args:
        finer: The mocks of "fine" and "finest", or of "halo".
    """
    layout, bands = mocks.layout, slice(mocks.layout.bands)
    if halos := finer.get("halo"):
        cosmic = np.mean([halo["realised"] for halo in halos], 0) - layout.bandpowers
        shift = statistics_of(halos).mean(0) - model.response[:, bands] @ cosmic - model.mean
        own = model.doubt * len(mocks) / len(halos)
        return {"halo": Rung(len(halos), shift, own + model.doubt, doubt=own - model.doubt)}
    if not (fine := finer.get("fine")):
        return {}
    (first, first_chi2), (last, last_chi2) = (
        _steps(mocks.fits, fine),
        _steps(fine, finer.get("finest") or fine),
    )
    scatter = step_covariance(first[:, bands], mocks.variance, layout.bins)
    scatter = with_parameters(scatter, first, model.response, fix_bandpowers)
    noise, shift = scatter / len(first), last.mean(0)
    # The last step scatters less than the first, and no more than if all of it were noise.
    size = len(last) * np.sum(shift[bands] ** 2 / np.diag(scatter)[bands])
    share = min(size / stats.chi2.ppf(_RISK, layout.bands), 1)
    return {
        "fine": Rung(len(first), first.mean(0), noise, scatter, noise, first_chi2),
        "finest": Rung(len(last), shift, share * scatter / len(last), 0, np.outer(shift, shift), last_chi2),
    }


def corrected(model: LinearModel, ladder: Mapping[str, Rung]) -> LinearModel:
    """The model at the top of the ladder."""
    for rung in ladder.values():
        mean, scatter, doubt = model.mean + rung.shift, model.scatter + rung.scatter, model.doubt + rung.doubt
        model = replace(model, mean=mean, scatter=scatter, doubt=doubt)
    return model


def _steps(lower: Sequence[MockFit], upper: Sequence[MockFit]) -> tuple[np.ndarray, float]:
    """Each pair's change of the statistics, and the mean change of χ²."""
    chi2 = np.mean([high["chi2"] - low["chi2"] for low, high in zip(lower, upper, strict=False)])
    return statistics_of(upper) - statistics_of(lower[: len(upper)]), float(chi2)
