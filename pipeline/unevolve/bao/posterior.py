"""The posterior of the dilations, from the likelihood on a grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from unevolve.bao.template import along_and_across

#: Where the likelihood is computed. The priors on α and α_AP are flat over these ranges, as DESI's are.
ALPHAS, ALPHA_APS = np.linspace(0.8, 1.2, 41), np.linspace(0.8, 1.2, 21)
#: The prior probability that the galaxies show no BAO. Without it, noise alone could give a narrow posterior.
_WITHOUT = 0.02
_FINE = 801, 401


@dataclass(frozen=True)
class Posterior:
    """On a fine grid of α by α_AP."""

    alpha: np.ndarray
    alpha_ap: np.ndarray
    #: −2 ln of the likelihood over that without BAO.
    chi2: np.ndarray

    @classmethod
    def of(cls, chi2: np.ndarray) -> "Posterior":
        """`chi2` is −2 ln of the likelihood over that without BAO, at `ALPHAS` by `ALPHA_APS`.

        It varies on the scale of the wiggles' period however sharp its minimum is, so a spline follows it.
        """
        alpha = np.linspace(ALPHAS[0], ALPHAS[-1], _FINE[0])
        alpha_ap = np.linspace(ALPHA_APS[0], ALPHA_APS[-1], _FINE[1])
        rows = CubicSpline(ALPHAS, np.eye(len(ALPHAS)))(alpha)
        columns = CubicSpline(ALPHA_APS, np.eye(len(ALPHA_APS)))(alpha_ap)
        return cls(alpha, alpha_ap, rows @ chi2 @ columns.T)

    @cached_property
    def probability(self) -> np.ndarray:
        return _normalised(self.chi2)

    @property
    def best(self) -> tuple[float, float]:
        row, column = np.unravel_index(self.chi2.argmin(), self.chi2.shape)
        return float(self.alpha[row]), float(self.alpha_ap[column])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the covariance of α∥, α⊥, α and α_AP.

        Each is a function of α times a function of α_AP, and so are their products.
        """
        one = np.ones_like(self.alpha_ap)
        left = np.array([self.alpha, self.alpha, self.alpha, np.ones_like(self.alpha)])
        right = np.array([*along_and_across(one, self.alpha_ap), one, self.alpha_ap])
        means = np.sum(left @ self.probability * right, axis=-1)
        squares = np.sum((left[:, None] * left) @ self.probability * (right[:, None] * right), axis=-1)
        return means, squares - np.outer(means, means)

    def isotropic(self) -> np.ndarray:
        """The posterior of α where α_AP = 1, as surveys fit it when the BAO are too weak for both."""
        return _normalised(self.chi2[:, len(self.alpha_ap) // 2])


def _normalised(chi2: np.ndarray) -> np.ndarray:
    least = min(chi2.min(), 0.0)
    density = np.exp((least - chi2) / 2) + np.exp(least / 2) * _WITHOUT / (1 - _WITHOUT)
    return density / density.sum()
