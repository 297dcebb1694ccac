"""The posterior of the dilations, from the likelihood on a grid."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import ndtr, softmax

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
    probability: np.ndarray

    @classmethod
    def of(cls, chi2: np.ndarray) -> "Posterior":
        """`chi2` is −2 ln of the likelihood over that without BAO, at `ALPHAS` by `ALPHA_APS`.

        It varies on the scale of the wiggles' period however sharp its minimum is, so a spline follows it.
        """
        alpha = np.linspace(ALPHAS[0], ALPHAS[-1], _FINE[0])
        alpha_ap = np.linspace(ALPHA_APS[0], ALPHA_APS[-1], _FINE[1])
        fine = RectBivariateSpline(ALPHAS, ALPHA_APS, chi2)(alpha, alpha_ap)
        return cls(alpha, alpha_ap, softmax(np.logaddexp(-fine / 2, np.log(_WITHOUT / (1 - _WITHOUT)))))

    @property
    def best(self) -> tuple[float, float]:
        row, column = np.unravel_index(self.probability.argmax(), self.probability.shape)
        return float(self.alpha[row]), float(self.alpha_ap[column])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the covariance of α∥, α⊥, α and α_AP."""
        alpha, alpha_ap = np.meshgrid(self.alpha, self.alpha_ap, indexing="ij")
        values = np.reshape([*along_and_across(alpha, alpha_ap), alpha, alpha_ap], (4, -1))
        weights = self.probability.ravel()
        return values @ weights, np.cov(values, aweights=weights, ddof=0)

    def interval(self, sigmas: float) -> np.ndarray:
        """α's central interval that holds as much as this many standard deviations of a Gaussian."""
        marginal = self.probability.sum(axis=1)
        return np.interp(ndtr([-sigmas, sigmas]), np.cumsum(marginal) - marginal / 2, self.alpha)
