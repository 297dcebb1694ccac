"""The BAO scale along and across the line of sight, from α and the parameter `anisotropy`."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from unevolve.bao.posterior import Posterior
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.cosmology.ruler import sound_horizon_of
from unevolve.estimator.summary.bao import ALPHAS, moments
from unevolve.results.cosmology import Estimate, estimates_of
from unevolve.results.distances import DETECTED, Alpha, Dilation
from unevolve.results.findings import Finding, note
from unevolve.results.run import Result

#: ln α∥ and ln α⊥, from ln α and ε.
MIXING = np.array([[1.0, 2.0], [1.0, -1.0]])
NAMES = ("alpha_parallel", "alpha_perpendicular")


def dilations(result: Result, alpha: Alpha, anisotropy: float) -> tuple[np.ndarray, np.ndarray]:
    """α∥ = α + 2ε and α⊥ = α − ε, which are linear in ε as its estimate is; and their covariance.

    α is fitted to the bandpowers of `result`, so it inherits their correlation with the `anisotropy` ε. Only
    the core of its posterior follows them linearly: what far side lobes add to its error is independent of ε.
    """
    joint, slopes = result.joint.covariance, alpha.weights
    used, place = slice(len(slopes)), result.joint.labels.index("anisotropy")
    core = min(alpha.error, np.ptp(alpha.interval_68) / 2)
    cross = core * slopes @ joint[used, place] / np.sqrt(slopes @ joint[used, used] @ slopes)
    covariance = np.array([[alpha.error**2, cross], [cross, joint[place, place]]])
    return MIXING @ [alpha.value, anisotropy], MIXING @ covariance @ MIXING.T


def fit_dilation(result: Result, cosmology: Cosmology, table: PowerSpectrum | None = None) -> Dilation | None:
    """In units of the fiducial `cosmology`; None without both α and ε.

    α is measured against the BAO of the template, so where that is a `table`, r_d is the table's.
    """
    anisotropy, z = result.parameters.get("anisotropy"), result.redshift
    if not result.bao or not anisotropy or anisotropy.degenerate:
        return None
    ruler = sound_horizon_of(table, cosmology) if table else cosmology.sound_horizon
    fiducial = np.array([cosmology.hubble_distance(z), cosmology.comoving_distance(z)]) / ruler
    return in_units(*dilations(result, result.bao.alpha, anisotropy.value), fiducial, z, ruler)


def in_units(
    values: np.ndarray, covariance: np.ndarray, fiducial: np.ndarray, redshift: float, sound_horizon: float
) -> Dilation:
    """α∥ and α⊥, and the distances that they give with the `fiducial` D_H/r_d and D_M/r_d."""

    def estimate(i: int, unit: float) -> Estimate:
        return Estimate(value=values[i] * unit, error=np.sqrt(covariance[i, i]) * unit, fiducial=unit)

    return Dilation(
        redshift=redshift,
        sound_horizon=sound_horizon,
        alpha_parallel=estimate(0, 1.0),
        alpha_perpendicular=estimate(1, 1.0),
        covariance=covariance,
        DH_over_rd=estimate(0, fiducial[0]),
        DM_over_rd=estimate(1, fiducial[1]),
        distance_covariance=covariance * np.outer(fiducial, fiducial),
    )


def in_units_of(other: Dilation, values: np.ndarray, covariance: np.ndarray) -> Dilation:
    fiducial = np.array([other.DH_over_rd.fiducial, other.DM_over_rd.fiducial])
    return in_units(values, covariance, fiducial, other.redshift, other.sound_horizon)


def dilation_of(
    posterior: Posterior, fiducial: np.ndarray, redshift: float, sound_horizon: float
) -> Dilation:
    """The moments of a template fit's posterior, in the units of `in_units`."""
    means, covariance = posterior.moments()
    found = in_units(means[:2], covariance[:2, :2], fiducial, redshift, sound_horizon)
    return found.replace(**estimates_of(("alpha", "alpha_ap"), means[2:], covariance[2:, 2:]))


def weak_bao_notes(result: Result) -> Iterator[Finding]:
    if result.dilation and result.bao and result.bao.significance < DETECTED:
        yield note(
            "weak_bao",
            "The BAO are seen at only {significance:.1f}σ, so the dilations and distances mostly show the "
            "range that was searched.",
            significance=result.bao.significance,
        )


def joined(results: Sequence[Result]) -> tuple[Dilation, float]:
    """That of independent results at one redshift, which each have one; and the χ² of their agreement.

    Their likelihoods of α are multiplied. A mean of their estimates would take the prior's range, which is
    all that a part without BAO shows, for a measurement.
    """
    profiles = [result.bao.profile for result in results if result.bao]
    parts = [result.dilation for result in results if result.dilation]
    if surfaces := [result.bao.surface["chi2"] for result in results if result.bao and result.bao.surface]:
        whole = Posterior.of(np.sum(surfaces, axis=0))
        means, covariance = whole.moments()
        chi2 = whole.chi2.min() - sum(Posterior.of(own).chi2.min() for own in surfaces)
        return in_units_of(parts[0], means[:2], covariance[:2, :2]), chi2
    curves = np.array([CubicSpline(own["alpha"], own["delta_chi2"])(ALPHAS) for own in profiles])
    alpha, unmixing = moments(softmax(-curves.sum(0) / 2)), np.linalg.inv(MIXING)
    covariances = np.array([unmixing @ part.covariance @ unmixing.T for part in parts])
    each = np.array([result.parameters["anisotropy"].value for result in results])
    weights = 1 / np.diagonal(covariances, axis1=1, axis2=2)
    shares, errors = weights / weights.sum(0), np.array([alpha.error, weights[:, 1].sum() ** -0.5])
    # The correlation is that of the weighted means.
    correlation = shares.prod(1) @ covariances[:, 0, 1] * np.sqrt(weights.sum(0).prod())
    covariance = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
    anisotropy = shares[:, 1] @ each
    chi2 = curves.sum(0).min() - curves.min(1).sum() + weights[:, 1] @ (each - anisotropy) ** 2
    return in_units_of(parts[0], MIXING @ [alpha.value, anisotropy], MIXING @ covariance @ MIXING.T), float(
        chi2
    )
