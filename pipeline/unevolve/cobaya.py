"""The likelihood of a finished run, for the sampler cobaya. configs/cobaya.yaml is an example."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

from unevolve.config.text import read_text
from unevolve.errors import InputError, suggest
from unevolve.estimator.checks.validity import Doubt, Validity, cosmology_in
from unevolve.estimator.likelihood import BandpowerLikelihood
from unevolve.results.run import Result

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
#: The growth rate is measured over this step in redshift.
_STEP = 0.1
#: The theory codes' names for the density of each kind of matter.
_MATTER = {"cold": "delta_nonu", "total": "delta_tot"}


class Bandpowers(Likelihood):
    """Compares the theory's linear power, at the run's redshift and in h/Mpc, with its bandpowers.

    For a survey, the power is first rescaled to the distances of the cosmology that the run assumed. A theory
    that the run's mocks do not stand for draws a warning, once for each cause.
    """

    #: The run's directory, or its result.json.
    run: str = ""
    #: "gaussian" or "inverse_wishart".
    kind: str = "gaussian"
    #: Bins above this, in h/Mpc, are left out.
    k_max: float | None = None
    #: "cold" is the dark matter and baryons, which galaxies and halos trace; "total" has the neutrinos too.
    matter: str = "cold"

    def initialize(self) -> None:
        self._said: set[str] = set()
        try:
            result = _read_result(self.run)
            if self.matter not in _MATTER:
                raise InputError(f"unknown matter '{self.matter}': {suggest(self.matter, list(_MATTER))}")
            self._bandpowers = BandpowerLikelihood(result, kind=self.kind, k_max=self.k_max, warn=self._warn)
        except InputError as error:
            raise LoggedError(self.log, "%s", str(error)) from None
        if not result.has_amplitude:
            self.log.warning(
                "The amplitude of %s is free, as its bias was fitted: a chain returns its prior for sigma8 "
                "or As. To measure that, use `unevolve init --for cosmology`.",
                self.run,
            )
        cosmology = result.provenance.config["cosmology"]
        self._redshift, self._distances, self._anisotropic = cosmology["redshift"], None, False
        self._pair, self._validity = (_MATTER[self.matter],) * 2, Validity(result, self._bandpowers.precision)
        if result.geometry is not None:
            fiducial = cosmology_in(cosmology)
            self._distances = np.array(
                [of(self._redshift) for of in (fiducial.hubble_distance, fiducial.comoving_distance)]
            )
            self._anisotropic = result.has_estimate("anisotropy")

    def get_requirements(self) -> dict[str, Any]:
        reach = max(_LARGEST_H * _MOST_DILATION * float(np.max(self._bandpowers.k_needed)), _LEAST_REACH)
        # CLASS gives a grid of its own, which spans the redshifts asked for and need not hold them.
        z = self._redshift
        grid = {"z": sorted({0.0, z, z + _STEP, z + 1}), "k_max": reach, "nonlinear": False}
        needs = {"H0": None, "Pk_grid": grid | {"vars_pairs": [self._pair]}}
        if self._distances is None:
            return needs
        return needs | {"Hubble": {"z": self._path.tolist()}, "angular_diameter_distance": {"z": [z]}}

    def logp(self, **_: float) -> float:
        h, z, needed = self.provider.get_param("H0") / 100, self._redshift, self._bandpowers.k_needed
        k, redshifts, spectra = self.provider.get_Pk_grid(self._pair, nonlinear=False)
        order = np.argsort(redshifts)
        history = CubicSpline(redshifts[order], np.log(spectra[order] * h**3))
        now, before = (CubicSpline(np.log(k / h), history(each)) for each in (z, z + _STEP))
        scale, parameters, doubts = 1.0, {}, list[Doubt]()
        if self._distances is not None:
            radial = h / self.provider.get_Hubble(self._path, units="1/Mpc")
            transverse = h * (1 + z) * self.provider.get_angular_diameter_distance([z])[0]
            along, across = np.array([radial[-1], transverse]) / self._distances
            scale = (along * across**2) ** (1 / 3)
            parameters = {"anisotropy": np.log(along / across) / 3} if self._anisotropic else {}
            doubts += self._validity.of_distances(along, across, transverse / simpson(radial, x=self._path))
        wanted = needed / scale
        if wanted[0] < k[0] / h or wanted[-1] > k[-1] / h:
            raise LoggedError(
                self.log,
                "The theory's power runs from k = %.3g to %.3g h/Mpc, and the bandpowers need %.3g to %.3g: "
                "widen its range, lower k_max, or narrow the priors.",
                *(k[[0, -1]] / h),
                *wanted[[0, -1]],
            )
        doubts += self._validity.of_growth((now(np.log(wanted)) - before(np.log(wanted))) / 2, _STEP)
        for doubt in doubts:
            self._warn(*doubt)
        return self._bandpowers.log_likelihood(
            lambda k: np.exp(now(np.log(k / scale))) / scale**3, parameters
        )

    @property
    def _path(self) -> np.ndarray:
        """Redshifts from the observer to the survey."""
        return np.linspace(0, self._redshift, 9)

    def _warn(self, cause: str, sentence: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            self.log.warning("%s", sentence)


def _read_result(run: str) -> Result:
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
    return Result.from_json(result)
