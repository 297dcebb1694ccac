"""The BAO scale along and across the line of sight, from α and the parameter `anisotropy`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unevolve.cosmology.model import Cosmology

#: ln α∥ and ln α⊥, from ln α and ε.
MIXING = np.array([[1.0, 2.0], [1.0, -1.0]])
NAMES = ("alpha_parallel", "alpha_perpendicular")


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


def fit_dilation(result: Mapping[str, Any], cosmology: Cosmology) -> dict[str, Any] | None:
    """The key `dilation` of `result`, in units of the fiducial `cosmology`; None without both α and ε."""
    bao, anisotropy, z = result["bao"], result["parameters"].get("anisotropy"), result["redshift"]
    if not bao or not anisotropy or anisotropy["degenerate"]:
        return None
    (values, covariance), ruler = (
        dilations(result, bao["alpha"], anisotropy["value"]),
        cosmology.sound_horizon,
    )
    fiducial = np.array([cosmology.hubble_distance(z), cosmology.comoving_distance(z)]) / ruler

    def entries(names: tuple[str, ...], units: np.ndarray) -> dict[str, Any]:
        found = zip(names, units, values * units, np.sqrt(np.diag(covariance)) * units, strict=True)
        return {
            name: {"value": value, "error": error, "fiducial": unit} for name, unit, value, error in found
        }

    return {
        "redshift": z,
        "sound_horizon": ruler,
        **entries(NAMES, np.ones(2)),
        "covariance": covariance,
        **entries(("DH_over_rd", "DM_over_rd"), fiducial),
        "distance_covariance": covariance * np.outer(fiducial, fiducial),
    }
