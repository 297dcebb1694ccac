"""From the fits of a pass to the bandpowers: measure the linear model, correct it, and solve it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from unevolve.estimator.bandpowers.point import anchored
from unevolve.estimator.bandpowers.response import pooled_ensemble
from unevolve.estimator.bandpowers.solution import Solution, solution_of
from unevolve.estimator.calibration_box import Transfer
from unevolve.estimator.covariance.pooled import MODEL_ERROR, pooled_model
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.fits import Fits
from unevolve.estimator.hod_prior import hod_prior, nearest
from unevolve.estimator.layout import Mocks
from unevolve.estimator.linear import LinearModel, solve
from unevolve.estimator.multifidelity import FidelityStep, corrected, fidelity_steps
from unevolve.estimator.settings import EstimatorSettings, constraints


@dataclass(frozen=True, eq=False)
class Measured:
    """The linear model of the scores and the tracer summaries in one box, from its cheap `mocks`."""

    mocks: Mocks
    ensemble: Ensemble
    model: LinearModel
    finer: Mapping[str, FidelityStep]

    @classmethod
    def of(cls, settings: EstimatorSettings, fits: Fits, mocks: Mocks) -> "Measured":
        ensemble = pooled_ensemble(mocks, fits.rows, settings.response)
        model = pooled_model(ensemble, mocks, settings.response == "injection", settings.fix_bandpowers)
        return cls(
            mocks,
            ensemble,
            model,
            fidelity_steps(ensemble, model, mocks, fits.finer, settings.fix_bandpowers),
        )


def transferred(settings: EstimatorSettings, fits: Fits) -> tuple[Measured, Measured]:
    """The model of a pass in its own box, and the same carried to the data's.

    The second's scatter is that at given bandpowers, and its mean is that of the mocks' spectrum.
    """
    full, bins = fits.layout(settings), fits.bins
    k, modes, power = np.array([bins["k"], bins["modes"], fits.ensemble[0]["ensemble"]], float)
    layout = replace(full, k=k, modes=modes, bandpowers=power, catch_all=bins["catch_all"])
    small = Measured.of(settings, fits, Mocks.of(layout, fits.ensemble, True))

    transfer = Transfer(full, bins, settings.volume_ratio)
    ensemble = transfer.ensemble(small.ensemble, full.vector, full.bandpowers)
    scatter = transfer.scatter(small.model.doubt * len(small.mocks))
    # A larger box does not make the bias model any truer.
    scatter += np.diag(np.arange(len(scatter)) >= full.size) * (
        MODEL_ERROR**2 * (1 - 1 / settings.volume_ratio)
    )
    model = full.model(ensemble, scatter, transfer.noise(small.model.doubt))
    finer = {name: transfer.step(step, unpaired=name == "halo") for name, step in small.finer.items()}
    return small, Measured(small.mocks, ensemble, model, finer)


@dataclass(frozen=True, eq=False)
class Bandpowers:
    """The estimate of the bandpowers and of `parameters.estimate`.

    Attributes:
        mocks: Those of the data's size; and `ensemble` those that the covariance comes from.
        data: The data's statistics, less the curvature that moved mocks have measured.
        model: The linear model that was solved, before any amplitude was freed.
        transfer_error: The covariance that the error of a response from another pass adds to the statistics.
        hod_step: With an HOD-informed prior: how far the HOD samples nearest to the data are from the mocks,
            and the covariance of that.
    """

    mocks: Mocks
    ensemble: Mocks
    data: np.ndarray
    model: LinearModel
    solution: Solution
    transfer_error: np.ndarray | None
    hod_step: tuple[np.ndarray, np.ndarray] | None


def estimate_bandpowers(
    settings: EstimatorSettings,
    fits: Fits,
    boxes: tuple[Measured, Measured] | None = None,
    amplitude: np.ndarray | None = None,
) -> Bandpowers:
    """Solve a pass.

    Args:
        boxes: As from `transferred`, where its mocks were made at an earlier estimate.
        amplitude: Bandpowers at the amplitude that was measured, and the independent parts of their error.
    """
    layout = fits.layout(settings)
    if settings.statistics:  # they are quoted about the estimated cosmology's
        layout = replace(layout, bandpowers=np.array(fits.mocks[0]["ensemble"]))
    mocks = Mocks.of(layout, fits.injected or fits.mocks, settings.gaussian_mocks)
    mocks = mocks.like(fits.mocks) if fits.injected else mocks
    own, full = boxes or (Measured.of(settings, fits, mocks),) * 2
    model, transfer_error = full.model, None
    data = full.ensemble.values_of(fits.data) - fits.move.curvature(layout, model.response)
    if boxes:
        ensemble = replace(full.ensemble, bandpowers=layout.bandpowers).anchored(fits.mocks)
        model = layout.model(ensemble, model.scatter, model.scatter / len(mocks))
        model, transfer_error = anchored(settings, model, full.finer, mocks, fits.calibration["pivot"], data)
    if fits.suite:
        model = fits.suite.in_model(model, layout)

    prior = hod_step = None
    if fits.occupied:
        steps = own.ensemble.hod_steps(fits.occupied).mean(0)
        noise = own.model.doubt * (1 + len(own.mocks) / len(fits.occupied))
        # The samples' linear fields are known, and so the bandpowers are held.
        held = own.mocks.layout.labels[: own.mocks.layout.size]
        wide = list(constraints(settings.fitted).values())
        known = solve(replace(own.model, scatter=noise, doubt=0 * noise), wide, held)
        prior = hod_prior(known, list(layout.fitted), steps, noise)
        transfer = Transfer(fits.layout(settings), fits.bins, settings.volume_ratio)
        hod_step = transfer.matrix @ nearest(steps, noise), transfer.noise(noise)
    solution = solution_of(settings, layout, model, full.finer, data, prior, amplitude)
    return Bandpowers(
        mocks, own.mocks, data, corrected(model, solution.finer), solution, transfer_error, hod_step
    )
