"""The BAO scale along and across the line of sight, from α and the parameter `anisotropy`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology

#: ln α∥ and ln α⊥, from ln α and ε.
MIXING = np.array([[1.0, 2.0], [1.0, -1.0]])
NAMES = ("alpha_parallel", "alpha_perpendicular")


def dilations(alpha: float, anisotropy: float) -> np.ndarray:
    """Linear in ε, as its estimate is."""
    return alpha + MIXING[:, 1] * anisotropy


def fit_dilation(result: Mapping[str, Any], cosmology: CosmologySection) -> dict[str, Any] | None:
    """The key `dilation` of result.json; None without both measurements."""
    bao, anisotropy = result["bao"], result["parameters"].get("anisotropy")
    if not bao or not anisotropy or anisotropy["degenerate"]:
        return None
    joint, slopes = np.array(result["joint"]["covariance"]), np.array(bao["alpha"]["weights"])
    used, place = slice(len(slopes)), result["joint"]["labels"].index("anisotropy")
    correlation = (
        slopes @ joint[used, place] / np.sqrt(slopes @ joint[used, used] @ slopes * joint[place, place])
    )
    errors = np.array([bao["alpha"]["error"], anisotropy["error"]])
    covariance = MIXING @ (np.outer(errors, errors) * np.where(np.eye(2), 1, correlation)) @ MIXING.T
    values, ruler, z = (
        dilations(bao["alpha"]["value"], anisotropy["value"]),
        Cosmology.of(cosmology).sound_horizon,
        cosmology.redshift,
    )
    fiducial = (
        np.array([Cosmology.of(cosmology).hubble_distance(z), Cosmology.of(cosmology).comoving_distance(z)])
        / ruler
    )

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
