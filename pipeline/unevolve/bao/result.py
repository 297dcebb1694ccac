"""From a field's multipoles and its mocks' to the entries `bao`, `dilation` and `multipoles` of a result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr

from unevolve.bao.bins import Range
from unevolve.bao.posterior import ALPHA_APS, ALPHAS, Posterior
from unevolve.bao.sample_covariance import SampleCovariance
from unevolve.bao.template import (
    DILATIONS,
    Likelihood,
    Response,
    Template,
    Wiggles,
    along_and_across,
    dilated_wiggles,
    likelihood,
    smooth_power,
)
from unevolve.bao.window import ELLS, Window
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError
from unevolve.results.cosmology import Estimate
from unevolve.results.distances import Alpha, Bao, Multipoles

#: The significance in σ from which the BAO count as detected. Noise alone passes 2σ somewhere in the prior's
#: range in one catalogue of three, and 3σ in one of twenty.
DETECTED = 3.0
#: In Mpc/h: where ξ_ℓ is given. Smaller separations, or closer ones, would need k above 0.4 h/Mpc.
_SEPARATIONS = np.arange(40.0, 200.0, 8.0)
#: The wiggles are shown in bins of this many of the multipoles'.
_MERGED = 2
_STEP = 1e-3
#: Real wiggles reach about 0.07.
_LEAST_WIGGLE = 1e-3
NAMES = ("alpha_parallel", "alpha_perpendicular", "alpha", "alpha_ap")


def wiggles_of(power: PowerSpectrum, smooth: PowerSpectrum, key: str) -> Wiggles:
    """O − 1, as a table that is quick to interpolate. `key` names the spectrum in the config."""
    k = np.linspace(1e-3, 1, 4000)
    table = power(k) / smooth(k) - 1
    if np.abs(table).max() < _LEAST_WIGGLE:
        raise InputError(f"the spectrum of {key} has no BAO to look for: give one from a Boltzmann code")
    return lambda at: np.interp(at, k, table)


@dataclass(frozen=True, eq=False)
class TemplateFit:
    """The fit of one field's BAO.

    Attributes:
        window: The field's window.
        power: Its multipoles, by ℓ and by bin.
        response: What mocks show that it keeps of the wiggles.
        wiggles: The template's O − 1.
        fitted: The bins and the splines of the fit.
        sample: The covariance of a suite of catalogues, if that replaces the Gaussian one.
    """

    window: Window
    power: np.ndarray
    response: Response
    wiggles: Wiggles
    fitted: Range
    sample: SampleCovariance | None = None

    @cached_property
    def template(self) -> Template:
        smooth = smooth_power(self.window, self.power)
        return Template(self.window, smooth, self.wiggles, self.fitted, self.sample)

    @cached_property
    def residual(self) -> np.ndarray:
        """The multipoles with the broadband projected out, and with unit variance."""
        return self.template.whiten(self.power.ravel() - self.template.base)

    def shapes(self, alpha: np.ndarray | float, alpha_ap: np.ndarray | float) -> np.ndarray:
        return self.template.shapes(self.response, np.asarray(alpha), np.asarray(alpha_ap))

    def at(self, alpha: np.ndarray | float, alpha_ap: np.ndarray | float) -> Likelihood:
        return likelihood(self.residual, self.template.whiten(self.shapes(alpha, alpha_ap)))

    @cached_property
    def surface(self) -> np.ndarray:
        """−2 ln of the likelihood over that without BAO, at `ALPHAS` by `ALPHA_APS`."""
        wiggles = _on_grid(self.wiggles, self.window, self.response)
        return likelihood(self.residual, self.template.whitened_shapes(self.response, wiggles)).chi2

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior.of(self.surface)

    def slopes(self, alpha: float, alpha_ap: float) -> np.ndarray:
        """The derivatives of the expected `residual` by α and by α_AP."""
        steps = _STEP * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
        moved = self.template.whiten(self.shapes(alpha + steps[0], alpha_ap + steps[1])[:, 0])
        return (moved[::2] - moved[1::2]) / (2 * _STEP)

    def dilated(self, parallel: float, perpendicular: float) -> TemplateFit:
        """The fit of multipoles whose wiggles have been moved by adding these to α∥ and α⊥."""
        best = self.posterior.best
        along, across = np.add(along_and_across(*map(np.asarray, best)), [parallel, perpendicular])
        change = self.shapes(np.cbrt(along * across**2), along / across) - self.shapes(*best)
        return replace(self, power=self.power + (self.at(*best).terms @ change).reshape(self.power.shape))

    def bao(self, smooth: PowerSpectrum) -> Bao:
        """`smooth` is the linear power without wiggles, to which the acoustic peak is scaled."""
        posterior, template = self.posterior, self.template
        best, isotropic = self.at(*posterior.best), posterior.isotropic()
        model = best.terms @ self.shapes(*posterior.best)
        broadband = template.broadband(self.power.ravel() - model)
        significance = max(float(best.amplitude / best.amplitude_error), 0.0)
        slopes = self.slopes(1.0, 1.0)
        jacobian = np.array([[1, 2 / 3], [1, -1 / 3], [1, 0], [0, 1]])
        expected = np.sqrt(np.diag(jacobian @ np.linalg.inv(slopes @ slopes.T) @ jacobian.T))
        profile = -2 * np.log(isotropic[::8] + np.finfo(float).tiny)
        return Bao(
            alpha=_alpha(posterior.alpha, isotropic),
            amplitude=Estimate(value=float(best.amplitude), error=float(best.amplitude_error)),
            significance=significance,
            detected=significance >= DETECTED,
            chi2=float(np.sum((self.residual - template.whiten(model)) ** 2)) * template.inflation,
            degrees_of_freedom=len(self.residual) - DILATIONS,
            k_min=self.fitted.k_min,
            k_max=self.fitted.k_max,
            expected=dict(zip(NAMES, expected.tolist(), strict=True)),
            response=self.response._asdict(),
            profile={"alpha": posterior.alpha[::8], "delta_chi2": profile - profile.min()},
            surface={"alpha": ALPHAS, "alpha_ap": ALPHA_APS, "chi2": self.surface},
            wiggles=self._wiggles(broadband, model),
            peak=self._peak(broadband, model, smooth),
        )

    def multipoles(self, matrices: bool) -> Multipoles:
        window, covariance = self.window, self.template.covariance
        hankel = window.hankel(_SEPARATIONS)
        xi_covariance = hankel @ covariance @ hankel.T
        found = Multipoles(
            ells=np.array(ELLS),
            k_edges=window.edges,
            k=window.k,
            modes=window.modes,
            power=self.power,
            error=_errors(covariance),
            s=_SEPARATIONS,
            xi=_by_ell(hankel @ self.power.ravel()),
            xi_error=_errors(xi_covariance),
        )
        if matrices:
            return found.replace(covariance=covariance, xi_covariance=xi_covariance, window=window.matrix)
        return found

    def _wiggles(self, broadband: np.ndarray, model: np.ndarray) -> dict[str, np.ndarray]:
        """The fitted bins less the broadband, over the smooth monopole."""
        used = np.flatnonzero(self.template.used)
        merge = np.zeros(((len(used) - 1) // _MERGED + 1, len(self.window.k)))
        merge[np.arange(len(used)) // _MERGED, used] = self.window.modes[used]
        merge /= merge.sum(axis=1, keepdims=True)
        matrix = np.kron(np.eye(len(ELLS)), merge / self.template.level)
        return {
            "ells": np.array(ELLS),
            "k": merge @ self.window.k,
            "data": _by_ell(matrix @ (self.power.ravel() - broadband)),
            "error": _errors(matrix @ self.template.covariance @ matrix.T),
            "model": _by_ell(matrix @ model),
        }

    def _peak(self, broadband: np.ndarray, model: np.ndarray, smooth: PowerSpectrum) -> dict[str, np.ndarray]:
        """ξ₀ of the field once its broadband is the linear spectrum's. Only then can peaks be compared.

        A MAP is damped wherever noise is large, and galaxies are not. Outside the fitted bins it is P_nw.
        """
        linear, bins = smooth(self.window.k), len(self.window.k)
        hankel = self.window.hankel(_SEPARATIONS)[: len(_SEPARATIONS), :bins]
        matrix = hankel * (self.template.used * linear / self.template.level)
        without = hankel @ self.window.matrix[:bins, :bins] @ linear
        return {
            "s": _SEPARATIONS,
            "xi": without + matrix @ (self.power[0] - broadband[:bins]),
            "error": np.sqrt(np.diag(matrix @ self.template.covariance[:bins, :bins] @ matrix.T)),
            "model": without + matrix @ model[:bins],
        }


@lru_cache(maxsize=4)
def _on_grid(wiggles: Wiggles, window: Window, response: Response) -> np.ndarray:
    """Kept for each method, since all catalogues of a suite share it."""
    return dilated_wiggles(wiggles, window.k, response, ALPHAS[:, None], ALPHA_APS)


def _alpha(grid: np.ndarray, probability: np.ndarray) -> Alpha:
    mean, below = probability @ grid, np.cumsum(probability) - probability / 2
    return Alpha(
        value=mean,
        error=np.sqrt(probability @ (grid - mean) ** 2),
        interval_68=np.interp(ndtr([-1, 1]), below, grid),
        interval_95=np.interp([0.025, 0.975], below, grid),
        best_fit=grid[probability.argmax()],
    )


def _by_ell(vector: np.ndarray) -> np.ndarray:
    return vector.reshape(len(ELLS), -1)


def _errors(covariance: np.ndarray) -> np.ndarray:
    return _by_ell(np.sqrt(np.maximum(np.diag(covariance), 0)))
