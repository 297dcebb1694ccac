"""Likelihoods of a theory's linear power spectrum, given the bandpowers of a result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from unevolve.errors import InputError, suggest
from unevolve.estimator.bandpowers.windows import decorrelating
from unevolve.estimator.linear import whitening
from unevolve.results.run import Result

if TYPE_CHECKING:
    from _typeshed import SupportsKeysAndGetItem

Spectrum = Callable[[np.ndarray], np.ndarray]
KINDS = ("gaussian", "inverse_wishart")
#: The nodes of the integral over a free amplitude, in its standard deviations.
_STEPS = np.linspace(-8, 8, 25)
#: The window is a derivative at the fiducial, and is not tested for this many times more or less power.
_FARTHEST = 2.0


class ExtrapolationWarning(UserWarning):
    """The likelihood was asked about a theory, or about scales, that it is not known to hold for."""


class BandpowerLikelihood:
    """ln L of a linear P(k), in (Mpc/h)³ at the data's redshift, through the window; 0 for a perfect fit.

    Where the result's amplitude is free, as with a fitted bias, ln of the amplitude is marginalised.

    Args:
        result: What `run` or `load_result` returns, or the content of result.json.
        kind: "gaussian", or "inverse_wishart", which has the skew of a bin with few modes.
        k_max: Bins whose mean k is above this, in h/Mpc, are left out.
        warn: Takes a cause and a sentence, where the likelihood may not hold. By default that is an
            `ExtrapolationWarning`, once for each cause.
    """

    def __init__(
        self,
        result: Result | SupportsKeysAndGetItem[str, Any],
        kind: str = "gaussian",
        k_max: float | None = None,
        warn: Callable[[str, str], None] | None = None,
    ) -> None:
        if kind not in KINDS:
            raise InputError(f"unknown likelihood '{kind}': {suggest(kind, KINDS)}")
        if not isinstance(result, Result):
            if "parts" in (content := dict(result)):
                raise InputError("a joint result holds no bandpowers: give that of one part, under parts/")
            result = Result.from_json(content)
        if not result.has_bandpowers:
            raise InputError(
                "this result holds no bandpowers: run without parameters.fix_bandpowers and sampling.only"
            )
        k, window, fiducial = result.k, result.window, result.fiducial
        rows = k <= (np.inf if k_max is None else k_max)
        if not rows.any():
            raise InputError(f"k_max = {k_max} leaves no bandpower: the first is at k = {k[0]:.3g} h/Mpc")
        self.kind, self._free = kind, not result.has_amplitude
        #: The mean k of the bins that are used.
        self.k: np.ndarray = k[rows]

        columns = window[rows].any(0)
        nodes = result.quadrature.k[columns]
        self._weights = result.quadrature.weight[columns]
        needed, self._places = np.unique(
            np.where(self._weights != 0, nodes, nodes.max()), return_inverse=True
        )
        #: The increasing wavenumbers, in h/Mpc, at which a theory is evaluated.
        self.k_needed: np.ndarray = needed

        covariance = result.covariance[np.ix_(rows, rows)]
        if kind == "gaussian":
            rotation = whitening(covariance)
        else:
            rotation = decorrelating((window * fiducial)[np.ix_(rows, rows)], covariance)
        # From here on, bandpowers are uncorrelated and in units of their errors.
        self._rotation = rotation
        self._window = rotation @ window[np.ix_(rows, columns)]
        self._signal = self._window @ fiducial[columns]
        self._excess = rotation @ (result.power - fiducial)[rows]
        # Signal plus noise is √(K/2) errors for K observed modes; the noise cannot be negative.
        modes = result.modes[rows] * (result.observed_fraction or 1.0)
        self._total = np.maximum(np.sqrt(modes / 2), self._signal)
        self._result, self._rows = result, np.flatnonzero(rows)
        self._fiducial, self._warn = fiducial[columns], warn or self._warn_once
        self._used, self._said = rows[columns], set[str]()

    @property
    def precision(self) -> float | None:
        """The relative error of the power's amplitude; None if that is free."""
        return None if self._free else 1 / float(np.linalg.norm(self._signal))

    def log_likelihood(self, power: Spectrum, parameters: Mapping[str, float] | None = None) -> float:
        """Compare a theory with the bandpowers.

        Args:
            power: From k in h/Mpc to the linear power in (Mpc/h)³. It is called once, with `k_needed`.
            parameters: The theory's values of estimated parameters, such as `{"anisotropy": 0.01}`. Their
                estimates are compared too, allowing for their correlation with the bandpowers.

        Returns:
            ln L; minus infinity for a theory that is not finite.
        """
        values = power(self.k_needed)
        predicted = self._predicted(values)
        if not np.isfinite(predicted).all():
            return -np.inf
        self._check(self._binned(values) / self._fiducial)
        scales, volume = np.ones(1), 0.0
        if self._free:
            if not (overlap := predicted @ (self._excess + self._signal)) > 0:
                return -np.inf
            scales = overlap / (predicted @ predicted) * np.exp(_STEPS / np.linalg.norm(self._signal))
            volume = logsumexp(-(_STEPS**2) / 2)
        theories = np.outer(scales, predicted)
        given = self._of_parameters(parameters, theories) if parameters else 0.0
        return float(logsumexp(np.array([self._log_likelihood(each) for each in theories]) + given) - volume)

    def _check(self, ratios: np.ndarray) -> None:
        """Warn of untrusted bins, and of a theory whose `ratios` to the fiducial are far from 1."""
        if (trusted := self._result.k_trusted) is not None and self.k[-1] > trusted:
            self._warn(
                "k_trusted",
                f"The likelihood uses bins up to k = {self.k[-1]:.3g} h/Mpc, and the run trusts its mocks "
                f"only to {trusted:.3g}: lower k_max, or see `trust` in its result.json.",
            )
        ratios = np.maximum(ratios[self._used], 1e-30)
        ratios = ratios / np.median(ratios) if self._free else ratios
        worst = ratios[np.argmax(np.abs(np.log(ratios)))]
        if not 1 / _FARTHEST < worst < _FARTHEST:
            self._warn(
                "spectrum",
                f"A theory has {worst:.2g} times the fiducial power in a bin, where the likelihood is an "
                "extrapolation. If such theories fit, run again with one of them as the fiducial.",
            )

    def _warn_once(self, cause: str, sentence: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            warnings.warn(sentence, ExtrapolationWarning, stacklevel=4)

    def _of_parameters(self, values: Mapping[str, float], theories: np.ndarray) -> np.ndarray:
        """ln L of the estimates, given each theory's whitened residuals r.

        With c their covariance with r, their mean is `values` + cᵀr, and their covariance is less by cᵀc.
        """
        joint, known = self._result.joint, self._result.parameters
        for name in values:
            if not self._result.has_estimate(name):
                raise InputError(f"this result has no estimate of {name}: add it to parameters.estimate")
        places = [joint.labels.index(name) for name in values]
        columns = joint.covariance[places].T
        cross = self._rotation @ columns[self._rows]
        misses = [known[name].value - value for name, value in values.items()]
        rest = misses - (self._excess + self._signal - theories) @ cross
        return -0.5 * np.sum((rest @ whitening(columns[places] - cross.T @ cross).T) ** 2, 1)

    def _log_likelihood(self, predicted: np.ndarray) -> float:
        excess = predicted - self._signal
        if self.kind == "gaussian":
            return float(-0.5 * np.sum((self._excess - excess) ** 2))
        seen, model = self._total + self._excess, self._total + excess
        if (model <= 0).any():
            return -np.inf
        # An estimate below minus the noise is taken to be at that limit.
        x = np.maximum(seen, 1e-6 * self._total) / model
        return float(-np.sum(self._total**2 * (x - np.log(x) - 1)))

    def _predicted(self, values: np.ndarray) -> np.ndarray:
        """The whitened bandpowers of spectra given at `k_needed`, along their last axis."""
        return self._binned(values) @ self._window.T

    def _binned(self, values: np.ndarray) -> np.ndarray:
        nodes = np.asarray(values, float)[..., self._places.reshape(self._weights.shape)]
        return (nodes * self._weights).sum(-1)

    def _least_squares(self, templates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A whitened design matrix with a column for each of the spectra `templates`, and the data to fit."""
        return self._predicted(templates).T, self._excess + self._signal
