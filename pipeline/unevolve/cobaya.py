"""The likelihood of a finished run, for the sampler cobaya. configs/cobaya.yaml is an example."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from unevolve.config.text import read_text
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
#: CAMB integrates σ8 only as far as it was asked to go, in 1/Mpc: at 0.2 it comes out 10% low.
_LEAST_REACH = 2.0


class Bandpowers(Likelihood):
    """Compares the theory's linear matter power, at the run's redshift and in h/Mpc, with its bandpowers."""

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
        self._redshift = result["provenance"]["config"]["cosmology"]["redshift"]

    def get_requirements(self) -> dict[str, Any]:
        reach = max(_LARGEST_H * float(np.max(self._bandpowers.k_needed)), _LEAST_REACH)
        return {"H0": None, "Pk_grid": {"z": [self._redshift], "k_max": reach, "nonlinear": False}}

    def logp(self, **_: float) -> float:
        h = self.provider.get_param("H0") / 100
        k, redshifts, spectra = self.provider.get_Pk_grid(nonlinear=False)
        spectrum = spectra[np.argmin(np.abs(redshifts - self._redshift))]
        spline = CubicSpline(np.log(k / h), np.log(spectrum * h**3))
        return float(self._bandpowers.log_likelihood(lambda wanted: np.exp(spline(np.log(wanted)))))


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
