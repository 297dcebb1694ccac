"""The BAO as one more term in the likelihood of the cosmology.

The template fit gives L(α, α_AP). In a survey α∥ and α⊥ are D_H/r_d and D_M/r_d over their fiducial values,
and in a periodic box both are r_d,fid / r_d. So the BAO need no derivatives from mocks.

The other statistics x see the same wiggles. The reconstructed field holds all that is known of where those
are, and so Cov(α̂, x) = σ_α² ∂x/∂α, which has a single direction. The fit of x marginalises over that
direction, by the template `BAO_SHIFT`, and what is left of x is independent of L.

L has side lobes unless the BAO are strong. So it is not made a Gaussian: it multiplies the Gaussian posterior
of x, and the product's mean and covariance are found by quadrature.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.special import softmax

from unevolve.bao.posterior import Posterior
from unevolve.config.parameters import DILATIONS
from unevolve.estimator.cosmology.derived import DISTANCES, Theory, Values, jacobian
from unevolve.estimator.settings import EstimatorSettings
from unevolve.results.cosmology import BaoBlock, estimates_of
from unevolve.store.schemas import BaoLikelihood

#: The nodes of the quadrature along each axis, in standard deviations of the Gaussian.
_NODES = np.linspace(-6, 6, 401)
#: Beyond the range of the template fit, −2 ln L rises as if each dilation had this error.
_BEYOND = 0.01


class Moments(NamedTuple):
    """A posterior's. Each column of `shifts` is how the mean moves if one datum or prior moves by 1σ."""

    mean: np.ndarray
    covariance: np.ndarray
    shifts: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, root: np.ndarray) -> "Moments":
        """Those of the Gaussian θ = mean + root n, for independent unit Gaussians n."""
        return cls(mean, root @ root.T, root)


@dataclass(frozen=True, eq=False)
class BaoTerm:
    settings: EstimatorSettings
    likelihood: BaoLikelihood

    def joined(self, names: Sequence[str], gaussian: Moments) -> Moments:
        """The moments of a `gaussian` in the parameters `names`, times L.

        With the dilations linear in θ, L depends on at most two directions z = V n. If it gives them the
        mean μ and the covariance Σ, then ⟨θ⟩ gains root Vᵀ μ, and C = root (1 + Vᵀ (Σ − 1) V) rootᵀ.
        """
        root, mean = gaussian.shifts, gaussian.mean
        for _ in range(2):  # the second time, the dilations are linearised at the joint estimate
            centre, slopes = self._linearised(names, mean, gaussian.mean)
            axes, sizes, directions = np.linalg.svd(slopes @ root, full_matrices=False)
            z = np.reshape(np.meshgrid(*[_NODES] * len(sizes)), (len(sizes), -1))
            chi2 = np.sum(z**2, 0) + self._chi2(centre[:, None] + axes * sizes @ z)
            weights = softmax(-chi2 / 2)
            mean = gaussian.mean + root @ directions.T @ (z @ weights)
        change = np.atleast_2d(np.cov(z, aweights=weights, ddof=0)) - np.eye(len(z))
        shifts = root + root @ directions.T @ change @ directions
        return Moments(mean, shifts @ root.T, shifts)

    def described(self, names: Sequence[str], gaussian: Moments) -> BaoBlock:
        """The BAO's own estimate, and how far that is from what the `gaussian` predicts."""
        posterior = Posterior.of(np.array(self.likelihood["chi2"]))
        if self.settings.survey:
            means, covariance = posterior.moments()
            own, covariance = means[2:], covariance[2:, 2:]
        else:
            weights = posterior.isotropic()
            own = np.array([weights @ posterior.alpha])
            covariance = np.array([[weights @ (posterior.alpha - own) ** 2]])
        predicted, slopes = self._linearised(names, gaussian.mean, gaussian.mean)
        miss = own - predicted
        return BaoBlock(
            significance=self.likelihood["significance"],
            chi2=float(miss @ np.linalg.solve(covariance + slopes @ gaussian.covariance @ slopes.T, miss)),
            degrees_of_freedom=len(own),
            template_chi2=self.likelihood["misfit"][0],
            template_degrees_of_freedom=self.likelihood["misfit"][1],
            dilations=estimates_of(("alpha", "alpha_ap")[: len(own)], own, covariance),
        )

    def dilations(self, values: Values) -> np.ndarray:
        """α, and in a survey α_AP, for these values of the free parameters."""
        theory = Theory(self.settings.cosmology, self.settings.redshift)
        values, template = theory.allowed(values), self.likelihood["sound_horizon"]
        if not self.settings.survey:
            return np.array([template / theory.cosmology(values).sound_horizon])
        scale = template / theory.start.sound_horizon
        along, across = (
            scale * theory.quantity(name, values) / theory.distance(name, {}) for name in DISTANCES
        )
        return np.array([np.cbrt(along * across**2), along / across])

    def _linearised(
        self, names: Sequence[str], about: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The dilations `at` some parameters, and their derivatives, to first order `about` others."""
        acting = [name in DILATIONS or name in vars(self.settings.cosmology) for name in names]
        values = {name: float(value) for name, value, acts in zip(names, about, acting, strict=True) if acts}
        centre = self.dilations(values)
        slopes = np.zeros((len(centre), len(names)))
        if values:
            slopes[:, acting] = jacobian(self.dilations, values)
        return centre + slopes @ (at - about), slopes

    def _chi2(self, dilations: np.ndarray) -> np.ndarray:
        """−2 ln L, for each column."""
        both = dilations if len(dilations) == 2 else np.vstack([dilations, np.ones_like(dilations)])
        grids = self.likelihood["alpha"], self.likelihood["alpha_ap"]
        inside = np.clip(both, [[grid[0]] for grid in grids], [[grid[-1]] for grid in grids])
        return self._spline.ev(*inside) + np.sum((both - inside) ** 2, 0) / _BEYOND**2

    @cached_property
    def _spline(self) -> RectBivariateSpline:
        return RectBivariateSpline(*(self.likelihood[key] for key in ("alpha", "alpha_ap", "chi2")))
