"""The posterior of the dilations, from the likelihood on a grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import softmax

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
        return cls(alpha, alpha_ap, RectBivariateSpline(ALPHAS, ALPHA_APS, chi2)(alpha, alpha_ap))

    @cached_property
    def probability(self) -> np.ndarray:
        return _normalised(self.chi2)

    @property
    def best(self) -> tuple[float, float]:
        row, column = np.unravel_index(self.chi2.argmin(), self.chi2.shape)
        return float(self.alpha[row]), float(self.alpha_ap[column])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the covariance of α∥, α⊥, α and α_AP."""
        alpha, alpha_ap = np.meshgrid(self.alpha, self.alpha_ap, indexing="ij")
        values = np.reshape([*along_and_across(alpha, alpha_ap), alpha, alpha_ap], (4, -1))
        weights = self.probability.ravel()
        return values @ weights, np.cov(values, aweights=weights, ddof=0)

    def isotropic(self) -> np.ndarray:
        """The posterior of α where α_AP = 1, as surveys fit it when the BAO are too weak for both."""
        return _normalised(self.chi2[:, len(self.alpha_ap) // 2])


def _normalised(chi2: np.ndarray) -> np.ndarray:
    return softmax(np.logaddexp(-chi2 / 2, np.log(_WITHOUT / (1 - _WITHOUT))))
