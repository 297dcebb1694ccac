"""The likelihood of a finished run, for the sampler cobaya. configs/cobaya.yaml is an example."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from unevolve.config.text import read_text
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.estimator.likelihood import BandpowerLikelihood

try:
    from cobaya.likelihood import Likelihood
    from cobaya.log import LoggedError
except ImportError:
    raise ImportError("unevolve.cobaya needs cobaya: pip install 'unevolve[cobaya]'") from None

__all__ = ["Bandpowers"]

#: The theory code is asked for k in 1/Mpc before h is known, so for the largest h that is likely.
_LARGEST_H = 1.2
#: The most by which a survey's distances are likely to be too long.
_MOST_DILATION = 1.3
#: CAMB integrates σ8 only as far as it was asked to go, in 1/Mpc: at 0.2 it comes out 10% low.
_LEAST_REACH = 2.0


class Bandpowers(Likelihood):
    """Compares the theory's linear matter power, at the run's redshift and in h/Mpc, with its bandpowers.

    For a survey, the power is first rescaled to the distances of the cosmology that the run assumed.
    """

    #: The run's directory, or its result.json.
    run: str = ""
    #: "gaussian" or "inverse_wishart".
    kind: str = "gaussian"
    #: Bins above this, in h/Mpc, are left out.
    k_max: float | None = None

    def initialize(self) -> None:
        try:
            result = _read_result(self.run)
            self._bandpowers = BandpowerLikelihood(result, kind=self.kind, k_max=self.k_max)
        except InputError as error:
            raise LoggedError(self.log, "%s", str(error)) from None
        if result.get("amplitude", {}).get("free"):
            self.log.warning(
                "The amplitude of %s is free, as its bias was fitted: a chain returns its prior for sigma8 "
                "or As. To measure that, use `unevolve init --for cosmology`.",
                self.run,
            )
        cosmology = result["provenance"]["config"]["cosmology"]
        self._redshift, self._distances, self._anisotropic = cosmology["redshift"], None, False
        if "geometry" in result:
            fiducial = Cosmology(cosmology["omega_m"])
            self._distances = np.array(
                [of(self._redshift) for of in (fiducial.hubble_distance, fiducial.comoving_distance)]
            )
            self._anisotropic = bool(result["parameters"].get("anisotropy", {}).get("error"))

    def get_requirements(self) -> dict[str, Any]:
        reach = max(_LARGEST_H * _MOST_DILATION * float(np.max(self._bandpowers.k_needed)), _LEAST_REACH)
        # CLASS gives a grid of its own, which spans the redshifts asked for and need not hold them.
        redshifts = sorted({0.0, self._redshift, self._redshift + 1})
        needs = {"H0": None, "Pk_grid": {"z": redshifts, "k_max": reach, "nonlinear": False}}
        distances = () if self._distances is None else ("Hubble", "angular_diameter_distance")
        return needs | {name: {"z": [self._redshift]} for name in distances}

    def logp(self, **_: float) -> float:
        h, z = self.provider.get_param("H0") / 100, self._redshift
        k, redshifts, spectra = self.provider.get_Pk_grid(nonlinear=False)
        order = np.argsort(redshifts)
        spline = CubicSpline(np.log(k / h), CubicSpline(redshifts[order], np.log(spectra[order] * h**3))(z))
        scale, parameters = 1.0, {}
        if self._distances is not None:
            radial = 1 / self.provider.get_Hubble([z], units="1/Mpc")[0]
            transverse = (1 + z) * self.provider.get_angular_diameter_distance([z])[0]
            along, across = h * np.array([radial, transverse]) / self._distances
            scale = (along * across**2) ** (1 / 3)
            parameters = {"anisotropy": np.log(along / across) / 3} if self._anisotropic else {}
        return self._bandpowers.log_likelihood(
            lambda k: np.exp(spline(np.log(k / scale))) / scale**3, parameters
        )


def _read_result(run: str) -> dict[str, Any]:
    if not run:
        raise InputError("the option run is missing: set it to the directory of a finished run")
    path = Path(run).expanduser()
    path = path / "result.json" if path.is_dir() else path
    try:
        result = json.loads(read_text(path))
    except json.JSONDecodeError:
        result = None
    if not isinstance(result, dict) or "provenance" not in result:
        raise InputError(
            f"{path} is not the result.json of a run: set run to the directory of a finished one"
        )
    return result
