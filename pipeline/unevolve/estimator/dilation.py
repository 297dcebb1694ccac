"""The BAO scale along and across the line of sight, from α and the parameter `anisotropy`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.cosmology.ruler import sound_horizon_of
from unevolve.estimator.bao import ALPHAS, moments

#: ln α∥ and ln α⊥, from ln α and ε.
MIXING = np.array([[1.0, 2.0], [1.0, -1.0]])
NAMES = ("alpha_parallel", "alpha_perpendicular")
DISTANCES = ("DH_over_rd", "DM_over_rd")


def dilations(
    result: Mapping[str, Any], alpha: Mapping[str, Any], anisotropy: float
) -> tuple[np.ndarray, np.ndarray]:
    """α∥ = α + 2ε and α⊥ = α − ε, which are linear in ε as its estimate is; and their covariance.

    α is fitted to the bandpowers, so it inherits their correlation with ε. Only the core of its posterior
    follows them linearly: what far side lobes add to its error is independent of ε.

    Args:
        result: Gives the joint covariance of the bandpowers and ε.
        alpha: The entry `alpha` of a BAO fit.
        anisotropy: The estimate of ε.
    """
    joint, slopes = np.array(result["joint"]["covariance"]), np.array(alpha["weights"])
    used, place = slice(len(slopes)), result["joint"]["labels"].index("anisotropy")
    core = min(alpha["error"], np.ptp(alpha["interval_68"]) / 2)
    cross = core * slopes @ joint[used, place] / np.sqrt(slopes @ joint[used, used] @ slopes)
    covariance = np.array([[alpha["error"] ** 2, cross], [cross, joint[place, place]]])
    return MIXING @ [alpha["value"], anisotropy], MIXING @ covariance @ MIXING.T


def fit_dilation(
    result: Mapping[str, Any], cosmology: Cosmology, table: PowerSpectrum | None = None
) -> dict[str, Any] | None:
    """The key `dilation` of `result`, in units of the fiducial `cosmology`; None without both α and ε.

    α is measured against the BAO of the template, so where that is a `table`, r_d is the table's.
    """
    bao, anisotropy, z = result["bao"], result["parameters"].get("anisotropy"), result["redshift"]
    if not bao or not anisotropy or anisotropy["degenerate"]:
        return None
    ruler = sound_horizon_of(table, cosmology) if table else cosmology.sound_horizon
    fiducial = np.array([cosmology.hubble_distance(z), cosmology.comoving_distance(z)]) / ruler
    values, covariance = dilations(result, bao["alpha"], anisotropy["value"])
    return {"redshift": z, "sound_horizon": ruler, **in_units(values, covariance, fiducial)}


def in_units(values: np.ndarray, covariance: np.ndarray, fiducial: np.ndarray) -> dict[str, Any]:
    """α∥ and α⊥, and the distances that they give with the `fiducial` D_H/r_d and D_M/r_d."""

    def entries(names: tuple[str, ...], units: np.ndarray) -> dict[str, Any]:
        found = zip(names, units, values * units, np.sqrt(np.diag(covariance)) * units, strict=True)
        return {
            name: {"value": value, "error": error, "fiducial": unit} for name, unit, value, error in found
        }

    return {
        **entries(NAMES, np.ones(2)),
        "covariance": covariance,
        **entries(DISTANCES, fiducial),
        "distance_covariance": covariance * np.outer(fiducial, fiducial),
    }


def joined(results: Sequence[Mapping[str, Any]]) -> tuple[dict[str, Any], float]:
    """The `dilation` of independent results at one redshift; and the χ² of their agreement.

    Their likelihoods of α are multiplied. A mean of their estimates would take the prior's range, which is
    all that a part without BAO shows, for a measurement.
    """
    profiles = [result["bao"]["profile"] for result in results]
    curves = np.array([CubicSpline(own["alpha"], own["delta_chi2"])(ALPHAS) for own in profiles])
    alpha, unmixing = moments(softmax(-curves.sum(0) / 2)), np.linalg.inv(MIXING)
    covariances = np.array([unmixing @ result["dilation"]["covariance"] @ unmixing.T for result in results])
    each = np.array([result["parameters"]["anisotropy"]["value"] for result in results])
    weights = 1 / np.diagonal(covariances, axis1=1, axis2=2)
    shares, errors = weights / weights.sum(0), np.array([alpha["error"], weights[:, 1].sum() ** -0.5])
    # The correlation is that of the weighted means.
    correlation = shares.prod(1) @ covariances[:, 0, 1] * np.sqrt(weights.sum(0).prod())
    covariance = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
    first, anisotropy = results[0]["dilation"], shares[:, 1] @ each
    fiducial = np.array([first[name]["fiducial"] for name in DISTANCES])
    found = in_units(MIXING @ [alpha["value"], anisotropy], MIXING @ covariance @ MIXING.T, fiducial)
    chi2 = curves.sum(0).min() - curves.min(1).sum() + weights[:, 1] @ (each - anisotropy) ** 2
    return {word: first[word] for word in ("redshift", "sound_horizon")} | found, float(chi2)
