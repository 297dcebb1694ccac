"""The template fit of the BAO to power spectrum multipoles.

    P(k, μ) = B(k, μ) [1 + A R(k, μ) (O(k') − 1)] + splines,    k' = k √(μ²/α∥² + (1 − μ²)/α⊥²)

B is the field's own smooth power, O the linear power over its no-wiggle form, and R the fraction of the
wiggles that the field keeps. Pairs of mocks give R and any shift of α. The splines, the amplitude A and the
damping of R are linear parameters, and are marginalised analytically.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

from unevolve.bao.bins import Range
from unevolve.bao.sample_covariance import SampleCovariance, percival_factor
from unevolve.bao.window import ELLS, MU, PROJECTION, Window

#: O(k) − 1.
Wiggles = Callable[[np.ndarray], np.ndarray]
#: The widths of the Gaussian priors on A, about 1, and on each damping Σ², as a fraction of the mocks'.
#: A ranges that widely among cosmologies; DESI allows the dampings as much or more.
AMPLITUDE_WIDTH, _DAMPING_WIDTH = 0.15, 0.25
#: In h/Mpc: B is constant below the first k, and ln B gains a degree in √k for each step of the second. With
#: more it would follow the wiggles.
_LOWEST_K, _K_PER_DEGREE = 0.02, 0.1
#: A combination of multipoles is dropped if its variance is below this, in units of the bins' own.
_DEGENERATE = 1e-3
#: The parameters that the data set. Those of the splines are projected out, and priors hold the rest.
DILATIONS = 2


class Response(NamedTuple):
    """R = amplitude × exp(anisotropy μ² − k² [Σ⊥² (1 − μ²) + Σ∥² μ²] / 2), and the dilations of the mocks."""

    amplitude: float = 1.0
    anisotropy: float = 0.0
    #: Σ⊥² and Σ∥², in (Mpc/h)². Shot noise adds to both.
    damping_perpendicular: float = 20.0
    damping_parallel: float = 40.0
    alpha: float = 1.0
    alpha_ap: float = 1.0

    def exponents(self, k: np.ndarray) -> np.ndarray:
        """The terms of ln R with Σ⊥² and with Σ∥², at each of `MU` and `k`."""
        dampings = [self.damping_perpendicular * (1 - MU**2), self.damping_parallel * MU**2]
        return -np.multiply.outer(dampings, k**2) / 2

    def __call__(self, k: np.ndarray) -> np.ndarray:
        return self.amplitude * np.exp(self.anisotropy * MU[:, None] ** 2 + self.exponents(k).sum(axis=0))


def along_and_across(alpha: np.ndarray, alpha_ap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """α∥ and α⊥, from α = α∥^(1/3) α⊥^(2/3) and α_AP = α∥ / α⊥."""
    return alpha * alpha_ap ** (2 / 3), alpha * alpha_ap ** (-1 / 3)


def smooth_power(window: Window, power: np.ndarray) -> np.ndarray:
    """B at each of `MU` and the bins' k: the exponential of a polynomial, fitted to the multipoles.

    The fit is by iteratively reweighted least squares, as weights from the data would bias it low.
    """
    root = np.sqrt(np.maximum(window.k, _LOWEST_K))
    x = 2 * (root - root[0]) / np.ptp(root) - 1
    degree = round(window.edges[-1] / _K_PER_DEGREE)
    basis = np.concatenate([MU[:, None] ** n * legvander(x, degree).T[:, None] for n in ELLS])
    weight = np.sqrt(window.modes * (window.edges[1:] > _LOWEST_K) / 2)
    terms = np.zeros(len(basis))
    first = slice(degree + 1)
    terms[first] = np.linalg.lstsq((basis[first, 0] * weight).T, np.log(power[0]) * weight)[0]
    for _ in range(8):
        smooth = np.exp(np.tensordot(terms, basis, 1))
        scale = np.outer((2 * np.array(ELLS) + 1) ** -0.5, weight / (PROJECTION[0] @ smooth)).ravel()
        design = _flat(basis * smooth) @ window.mixing.T * scale
        residual = (power.ravel() - window.mixing @ _flat(smooth)) * scale
        # The unit prior only holds terms that the bins of a very small box leave free.
        step = np.linalg.solve(design @ design.T + np.eye(len(terms)), design @ residual)
        terms += step / max(1, np.abs(step).max())
    return np.exp(np.tensordot(terms, basis, 1))


class Template:
    """The model of one field's multipoles. `whiten` projects out the splines and leaves unit variance."""

    def __init__(
        self,
        window: Window,
        smooth: np.ndarray,
        wiggles: Wiggles,
        fitted: Range,
        sample: SampleCovariance | None = None,
    ) -> None:
        self.window = window
        self.smooth = smooth
        self.wiggles = wiggles
        self.covariance = window.covariance(smooth)
        #: B's monopole.
        self.level = PROJECTION[0] @ smooth
        #: Whether each bin is fitted.
        self.used = (window.k >= fitted.k_min) & (window.k <= fitted.k_max)
        #: The multipoles of B, and the splines that the fit may add to them.
        self.base = window.mixing @ _flat(smooth)
        self._splines = window.mixing @ np.kron(
            np.eye(len(ELLS)), _splines(window.k, fitted) * self.level[:, None]
        )

        errors = np.outer(np.sqrt(2 * np.array(ELLS) + 1), self.level * np.sqrt(2 / window.modes))
        chosen = np.diag(1 / errors.ravel())[np.tile(self.used, len(ELLS))]
        variances, vectors = np.linalg.eigh(chosen @ self.covariance @ chosen.T)
        kept = variances > _DEGENERATE
        self._decorrelation = (vectors[:, kept] / np.sqrt(variances[kept])).T @ chosen
        left, sizes, _ = np.linalg.svd(self._decorrelation @ self._splines)
        self._whitening = left[:, np.sum(sizes > 1e-9 * sizes[0]) :].T @ self._decorrelation
        #: The factor by which `whiten` has raised the variance, for the noise of a sample covariance.
        self.inflation = 1.0
        if sample:
            # The combinations that are free of the splines are the same under any covariance.
            self._whitening = sample.whitening(self._whitening, DILATIONS)
            self.inflation = percival_factor(sample.count, len(self._whitening), DILATIONS)
            self.covariance = sample.matrix

    def whiten(self, multipoles: np.ndarray) -> np.ndarray:
        return multipoles @ self._whitening.T

    def broadband(self, multipoles: np.ndarray) -> np.ndarray:
        """B and the splines that best fit these multipoles."""
        design = self._decorrelation @ self._splines
        terms = np.linalg.lstsq(design, self._decorrelation @ (multipoles - self.base), rcond=1e-9)[0]
        return self.base + self._splines @ terms

    def shapes(self, response: Response, alpha: np.ndarray, alpha_ap: np.ndarray) -> np.ndarray:
        """The wiggles' multipoles, and their derivatives by ln Σ⊥² and ln Σ∥², for each pair of dilations."""
        wiggles = dilated_wiggles(self.wiggles, self.window.k, response, alpha, alpha_ap)
        return self._shapes(response, wiggles, self.window.matrix)

    def whitened_shapes(self, response: Response, wiggles: np.ndarray) -> np.ndarray:
        """`shapes` after `whiten`, from the `dilated_wiggles`."""
        return self._shapes(response, wiggles, self._whitening @ self.window.matrix)

    def _shapes(self, response: Response, wiggles: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Σ_μ of the wiggles times B R and its derivatives, for each ℓ and k; and `matrix` times that."""
        k = self.window.k
        factors = np.array([np.ones_like(self.smooth), *response.exponents(k)]) * self.smooth * response(k)
        kernels = np.einsum("lm,fmk->kflm", PROJECTION, factors).reshape(len(k), -1, len(MU))
        multipoles = (kernels @ wiggles.reshape(len(k), len(MU), -1)).reshape(
            len(k), len(factors), len(ELLS), -1
        )
        vectors = multipoles.transpose(3, 1, 2, 0).reshape(-1, matrix.shape[1])
        return (vectors @ matrix.T).reshape(*wiggles.shape[2:], len(factors), -1)


def dilated_wiggles(
    wiggles: Wiggles, k: np.ndarray, response: Response, alpha: np.ndarray, alpha_ap: np.ndarray
) -> np.ndarray:
    """O(k') − 1, as [k, μ, each pair of dilations]. It does not depend on the data."""
    parallel, across = along_and_across(alpha * response.alpha, alpha_ap * response.alpha_ap)
    dilation = np.hypot(
        np.multiply.outer(MU, 1 / parallel), np.multiply.outer(np.sqrt(1 - MU**2), 1 / across)
    )
    return wiggles(np.multiply.outer(k, dilation))


class Likelihood(NamedTuple):
    """At each pair of dilations."""

    #: −2 ln of the likelihood, marginalised over A and the dampings, over that of a field without BAO.
    chi2: np.ndarray
    #: The most probable factor of each of `Template.shapes`.
    terms: np.ndarray
    #: A and its error, without its prior and at the mocks' damping.
    amplitude: np.ndarray
    amplitude_error: np.ndarray


def likelihood(residual: np.ndarray, shapes: np.ndarray) -> Likelihood:
    """χ² = |d − T₀|² − bᵀ F⁻¹ b + ln det F − |d|², with F = 1 + U Uᵀ and b = U (d − T₀).

    Args:
        residual: d, the whitened multipoles less B's.
        shapes: T, the whitened `Template.shapes`. U is T times the widths of the priors.
    """
    widths = np.array([AMPLITUDE_WIDTH, _DAMPING_WIDTH, _DAMPING_WIDTH])
    expected = shapes[..., 0, :]
    scaled = shapes * widths[:, None]
    fisher = np.eye(len(widths)) + scaled @ np.swapaxes(scaled, -1, -2)
    overlap = np.einsum("...ai,...i->...a", scaled, residual - expected)
    best = np.linalg.solve(fisher, overlap[..., None])[..., 0]
    information = np.sum(expected**2, axis=-1)
    chi2 = (
        information - 2 * expected @ residual - np.sum(overlap * best, axis=-1) + np.linalg.slogdet(fisher)[1]
    )
    return Likelihood(chi2, best * widths + [1, 0, 0], expected @ residual / information, information**-0.5)


def fit_response(
    window: Window, raised: np.ndarray, lowered: np.ndarray, wiggles: Wiggles, fitted: Range
) -> Response:
    """R and the shift of α, from mocks that differ only in their wiggles.

    Half the difference of a pair is B R (O − 1), and has almost no cosmic variance.

    Args:
        window: That of the field.
        raised: The mean multipoles of the mocks whose linear power is P_nw O.
        lowered: Those of the same mocks with P_nw (2 − O).
        wiggles: O − 1.
        fitted: The bins and the splines.
    """
    template = Template(window, smooth_power(window, (raised + lowered) / 2), wiggles, fitted)
    difference = template.whiten((raised - lowered).ravel() / 2)
    one = np.ones(())

    def residual(values: np.ndarray) -> np.ndarray:
        return template.whiten(template.shapes(Response(*values), one, one)[0]) - difference

    low = Response(0.01, -2, 0, 0, 0.95, 0.9)
    high = Response(3, 2, 1000, 1000, 1.05, 1.1)
    best = least_squares(residual, Response(), bounds=(low, high), x_scale="jac")
    return Response(*best.x.tolist())


def _flat(spectra: np.ndarray) -> np.ndarray:
    """From values at `MU` and k, on the last two axes, to a vector of multipoles."""
    return (PROJECTION @ spectra).reshape(*spectra.shape[:-2], -1)


def _splines(k: np.ndarray, fitted: Range) -> np.ndarray:
    """Cubic B-splines with evenly spaced knots, one in each column. They are constant beyond the range."""
    knots = fitted.k_min + fitted.spacing * np.arange(-3, fitted.spans + 4)
    return BSpline.design_matrix(np.clip(k, fitted.k_min, knots[-4]), knots, 3).toarray()
