"""What a user must be told before relying on a result. Each finding is a sentence with its remedy."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.estimator.ensemble import Mocks
from unevolve.estimator.linear import Estimator
from unevolve.estimator.refinement import SETTLED, Refinement
from unevolve.estimator.refit import Refit
from unevolve.estimator.windows import balanced_inverse
from unevolve.mesh.bins import regular_edges

Meta = Mapping[str, Any]
_ENOUGH_FOR_PARAMETERS = 30
_ENOUGH_FOR_BANDPOWERS = 8
_NOTABLE_INFLATION = 1.5
_SMALL_WIDENING = 0.02


def chi2_of_mocks(metas: Sequence[Meta], refinement: Refinement | None = None) -> tuple[float, float]:
    """The mean χ² of the mocks, and by how much that of the data should differ from it."""
    values = np.array([meta["chi2"] for meta in metas], float)
    variance = max(2 * values.mean(), values.var(ddof=1) if len(values) > 1 else 0) * (1 + 1 / len(values))
    if refinement is None:
        return values.mean(), np.sqrt(variance)
    last = refinement.steps("chi2")[1].mean()
    return values.mean() + float(refinement.shift("chi2")), np.sqrt(variance + last**2)


def chi2_of_power(mocks: Mocks, estimator: Estimator, estimate: np.ndarray) -> float:
    """What the mocks' χ² would gain with the estimated power. Without noise, χ² is mostly signal."""
    bins = slice(mocks.layout.bins)
    useful = np.diag(estimator.covariance)[bins] < mocks.layout.bandpowers[bins] ** 2
    excess = estimate[bins] - mocks.realised.mean(0)[bins]
    return float(2 * np.sum(useful * estimator.moments.bias[bins] * excess))


def fit_warnings(config: Config, fit: Meta, mocks: Sequence[Meta], rows: Sequence[Meta]) -> Iterator[str]:
    remedy = "raise optimizer.max_evaluations, or model.smoothing if the optimiser stalls"
    if not fit["converged"]:
        yield f"The MAP of the data did not converge in {fit['evaluations']} evaluations: {remedy}."
    for what, metas in (("mocks", mocks), ("response rows", rows)):
        if failed := sum(not meta["converged"] for meta in metas):
            yield f"{failed} of {len(metas)} {what} did not converge: {remedy}."


def chi2_warnings(
    config: Config, chi2: float, mean: float, deviation: float, explained: bool = False
) -> Iterator[str]:
    """`explained` says that an earlier warning has named the cause."""
    excess, noiseless = chi2 - mean, all(tracer.noise_power == 0 for tracer in config.tracers)
    # With a weight in place of noise, part of χ² is the model's own error, which varies from box to box.
    allowed = 0.25 if config.model.likelihood == "poisson" else 0.1 if config.model.error_power else 0.01
    if abs(excess) > max(5 * deviation, allowed * mean):
        section = config.tracers[0].section if len(config.tracers) == 1 else "tracers.NAME"
        causes = (
            f"the noise is larger than {section}.noise_power or noise_variance says, or the field is "
            f"smoothed by less than model.smoothing (for a clean simulation set {section}.raw = true)"
            if excess > 0
            else f"the noise is smaller than {section}.noise_power or noise_variance says, or was "
            f"smoothed with the field (for a clean simulation set {section}.raw = true)"
        )
        if noiseless:
            causes = (
                f"the data hold noise that the mocks lack ({section}.noise_power, shot_noise), or are "
                "sharper than they: check model.redshift_space, cosmology.redshift, box.size and "
                "truth.converge"
                if excess > 0
                else f"the data are smoother than the mocks: check {section}.assignment, "
                "model.redshift_space and cosmology.redshift, and for a coarse simulation set truth.particles"
            )
        advice = f"Most likely {causes}; a fiducial far from the truth can also do this."
        yield (
            f"The data's χ² is {chi2 / mean:.3g} times the mocks' ({excess / deviation:+.0f}σ), so the mocks "
            "do not describe the data and the estimates may be biased. "
            f"{'See above.' if explained else advice}"
        )


def fiducial_warnings(config: Config, refit: Refit) -> Iterator[str]:
    distance = np.abs(refit.factor - 1)
    if (far := (distance > 0.1) & (distance > 4 * refit.error)).any():
        worst = np.argmax(far * distance / refit.error)
        yield (
            f"The power is {refit.factor[worst]:.2f} times the fiducial near k = {refit.k[worst]:.2g}, and "
            "the estimate and its errors hold only close to the fiducial: set estimator.iterations = "
            f"{config.estimator.iterations + 2}, or give a better fiducial.power."
        )


def estimator_warnings(config: Config, mocks: Mocks, estimator: Estimator) -> Iterator[str]:
    layout, settings = mocks.layout, config.estimator
    if estimator.degenerate:
        free = not config.parameters.fix_bandpowers
        yield (
            f"Degenerate, and so held at the fiducial: {', '.join(estimator.degenerate)}. The data cannot "
            f"tell a change in them from one in the other parameters{' or the bandpowers' * free}, or from "
            f"none: shorten parameters.estimate{', or set parameters.fix_bandpowers = true' * free}."
        )
    if set(layout.parameters) - {"anisotropy"} and len(mocks) < _ENOUGH_FOR_PARAMETERS:
        yield (
            f"The parameters' errors come from {len(mocks)} mocks and are uncertain by up to "
            f"{(2 * len(mocks) - 2) ** -0.5:.0%}: raise estimator.mocks to {_ENOUGH_FOR_PARAMETERS} or more."
        )
    if not mocks.gaussian:
        yield (
            "Fixed-amplitude mocks do not scatter as data do, so the covariance is analytic and lacks most "
            'correlations between bins: for errors to publish, set estimator.mock_kind = "gaussian".'
        )
    elif len(mocks) < _ENOUGH_FOR_BANDPOWERS and not layout.parameters:
        count = f"{len(mocks)} mock files" if config.mock_files else f"estimator.mocks = {len(mocks)}"
        yield (
            f"With {count} the covariance rests mostly on an analytic guess: for errors to publish, raise "
            "the number to 16 or more."
        )
    exact = config.model.dynamics == "linear" and config.truth.solver == "model"
    exact &= not config.model.approximate
    if settings.response != "injection" and not (exact and layout.observed_fraction == 1):
        yield (
            f'estimator.response = "{settings.response}" ignores the coupling of bins, so departures from '
            "the fiducial and their errors are misjudged on small scales: for values to publish, use "
            '"injection".'
        )
    if settings.mock_solver == "model" and (config.measured or config.truth.solver != "model"):
        yield (
            "The mocks were made by the model, which biases the bandpowers where it differs from the data's "
            'dynamics: for values to publish, set estimator.mock_solver = "truth".'
        )
    if (empty := mocks.unmeasured[: layout.bins]).any():
        yield f"The data say nothing about the power in {_bins_at(layout.k, empty)}: lower bins.k_max."


def mock_warnings(config: Config, mocks: Mocks, metas: Sequence[Meta]) -> Iterator[str]:
    truth, layout = config.truth, mocks.layout
    nbody = truth.solver != "model" and config.estimator.mock_solver == "truth" and not config.user_mocks
    if config.measured and nbody and not (truth.particles or truth.converge):
        yield (
            "The mocks have one particle for each cell, which can bias the power of a finer simulation or a "
            "survey by 10% or more: set truth.converge = true, or set truth.particles to the data's own "
            "number."
        )
    if config.estimator.mock_linear:
        ratio = np.average(mocks.realised.mean(0) / metas[0]["ensemble"], weights=layout.modes)
        if not 0.7 < ratio < 1.4:
            yield (
                f"The fields of estimator.mock_linear have {ratio:.3g} times the power of [cosmology]: if "
                "they are initial conditions, give their redshift as estimator.mock_linear_redshift."
            )


def mock_notes(config: Config, mocks: Mocks, estimator: Estimator) -> Iterator[str]:
    """How many of the user's own mocks the errors need."""
    variance = np.diag(estimator.covariance)
    if not config.user_mocks or not variance.any():
        return
    added = np.diag(estimator.propagate(estimator.moments.monte_carlo))[variance > 0]
    share = float(np.max(added / (variance[variance > 0] - added)))
    least = _ENOUGH_FOR_PARAMETERS if mocks.layout.parameters else 16
    needed = max(least, math.ceil(share * len(mocks) / ((1 + _SMALL_WIDENING) ** 2 - 1)))
    yield (
        f"The noise in the mean of these {len(mocks)} mocks widens the errors by up to "
        f"{math.sqrt(1 + share) - 1:.1%}. {needed} mocks keep that under {_SMALL_WIDENING:.0%} and settle "
        "the covariance."
        + " With their linear fields (estimator.mock_linear), fewer do."
        * (not mocks.own_power)
    )


def convergence_warnings(result: Meta) -> Iterator[str]:
    remedy = "Its size is in the errors, but more may be left: raise truth.finest_particles"
    if result["k_trusted"] < result["k_edges"][-1]:
        yield (
            f"Above k_trusted = {result['k_trusted']:.3g} the last refinement of the mocks still moves the "
            f"bandpowers. {remedy}, or lower bins.k_max."
        )
    for name, step in result["convergence"]["parameter_last_step"].items():
        if abs(step) >= 2 * SETTLED:
            yield f"The last refinement of the mocks moves {name} by {step:+.2f}σ. {remedy}."


def notes(config: Config, estimator: Estimator, edges: Sequence[float]) -> Iterator[str]:
    """Facts about the result that are not faults."""
    regular = regular_edges(config.bins.width, config.bins.k_max)
    if dropped := int(np.sum(regular > edges[-1] * (1 + 1e-9))):
        yield f"Empty bins above k = {edges[-1]:.3g} were dropped ({dropped} of them)."
    if merged := len(regular) - dropped - len(edges):
        yield f"Empty bins were merged with the next ones ({merged} of them): see k_edges."
    if estimator.fallback.any():
        yield (
            f"In {_bins_at(estimator.layout.k, estimator.fallback)} the window sums to almost nothing, so "
            "it is scaled to peak at 1 instead."
        )
    if config.estimator.window == "deconvolved" and not config.parameters.fix_bandpowers:
        useful, inflation = _cost_of_blind_bins(estimator)
        if inflation > _NOTABLE_INFLATION:
            yield (
                f"Above k = {edges[useful]:.3g} the errors exceed the power. Leaving those bins free makes "
                f"the errors of others up to {inflation:.1f} times larger: lower bins.k_max to that k."
            )


def _cost_of_blind_bins(estimator: Estimator) -> tuple[int, float]:
    """How many bins there are up to the last measured one, and by how much the rest raise their errors."""
    layout = estimator.layout

    def errors(free: int) -> np.ndarray:
        weights = balanced_inverse(estimator.response[:free, :free])
        return np.sqrt(np.diag(weights @ estimator.moments.covariance[:free, :free] @ weights.T))

    quoted = errors(layout.bands)
    useful = int(np.flatnonzero((quoted < layout.bandpowers)[: layout.bins]).max(initial=-1)) + 1
    if useful in (0, layout.bins):
        return useful, 1.0
    # One more bin stands in for the catch-all.
    return useful, float((quoted[:useful] / errors(useful + 1)[:useful]).max())


def _bins_at(k: np.ndarray, chosen: np.ndarray) -> str:
    at = k[: len(chosen)][chosen]
    return (
        f"the bin at k = {at[0]:.3g}"
        if len(at) == 1
        else f"{len(at)} bins from k = {at[0]:.3g} to {at[-1]:.3g}"
    )
