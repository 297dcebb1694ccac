"""What a result says of the tracer model and of the amplitude."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import stats

from unevolve.config import Config
from unevolve.config.parameters import kind_of
from unevolve.estimator.linear import Estimator
from unevolve.estimator.nuisance import TracerFit

#: The halos' correction is taken to be right to half its size, so a bin is trusted while it is below 2σ.
TRUSTED_SHIFT = 2.0
_FALSE_ALARM = 1e-4


def amplitude(config: Config) -> dict[str, Any]:
    """The key `amplitude`: whether the bandpowers' level is measured, and what it rests on."""
    if config.amplitude_is_free:
        how = (
            "The linear bias was fitted so that the power is at the fiducial's level. The bandpowers measure "
            "a shape, their errors leave the level out, and a fit must leave it free."
        )
        return {"free": True, "fixed_by": "fiducial", "note": how}
    biases = [name for name in config.injected_parameters if kind_of(name) == "bias"]
    if any(name in config.parameters.priors for name in biases):
        return {
            "free": False,
            "fixed_by": "prior",
            "note": "The prior on the linear bias fixes the amplitude.",
        }
    if any(name in config.parameters.estimate for name in biases):
        return {"free": False, "fixed_by": "estimate", "note": "The linear bias is estimated with the rest."}
    return {"free": False, "fixed_by": "bias", "note": "The linear bias is taken as known."}


def summary(
    config: Config, values: Mapping[str, float], fit: TracerFit, estimator: Estimator, edges: list[float]
) -> dict[str, Any]:
    """The keys `tracer_model` and, with halo mocks, `k_trusted`."""
    errors = np.sqrt(np.diag(fit.covariance))
    found: dict[str, Any] = {
        "parameters": {
            name: {"value": values[name], "last_step": step, "error": error}
            for name, step, error in zip(config.parameters.fit, fit.step, errors, strict=True)
        },
        "chi2": fit.chi2,
        "summaries": fit.summaries,
        "correction": fit.correction(),
        "halos": None,
    }
    if fit.halo_bias is not None:
        found["halos"] = {"count": config.halos.mocks, "relative_bias": fit.halo_bias, "shift": None}
    if fit.halo_shift is None:
        return {"tracer_model": found}
    bins = slice(estimator.layout.bins)
    error = np.sqrt(np.diag(estimator.covariance))[bins]
    shift = (estimator.weights @ fit.halo_shift)[bins] / error
    noise = np.sqrt(np.diag(estimator.propagate(estimator.moments.monte_carlo)))[bins] / error
    found["halos"] |= {"shift": shift, "noise": noise}
    moved = np.flatnonzero(np.abs(shift) - 2 * noise >= TRUSTED_SHIFT)
    return {"tracer_model": found, "k_trusted": edges[moved[0] if moved.size else -1]}


def warnings(result: Mapping[str, Any]) -> Iterator[str]:
    model = result["tracer_model"]
    if model["chi2"] > 2 * stats.chi2.isf(_FALSE_ALARM, model["summaries"]):
        yield (
            f"The tracer model does not fit the data (χ² = {model['chi2']:.0f} for {model['summaries']} "
            "summaries): check model.redshift_space and cosmology.redshift, widen [priors], or lower "
            "bins.k_max."
        )
    if (result["k_trusted"] or np.inf) < result["k_edges"][-1] or result["k_trusted"] == 0:
        yield (
            f"Above k_trusted = {result['k_trusted']:.3g} the halo mocks differ from the bias expansion by "
            f"over {TRUSTED_SHIFT:g}σ. That is corrected, which is right only if the data are such halos: "
            "lower bins.k_max."
        )


def notes(result: Mapping[str, Any]) -> Iterator[str]:
    yield result["amplitude"]["note"]
    halos = result["tracer_model"]["halos"]
    if halos and halos["shift"] is None:
        yield (
            f"The heaviest halos have {halos['relative_bias']:.2f} times the data's bias, so they were not "
            "used to correct the bias expansion: try halos.scatter or halos.hod, or remove [halos]."
        )
