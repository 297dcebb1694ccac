"""The keys of result.json on the BAO. Blinding fits them again, to the blinded bandpowers or multipoles."""

import numpy as np

from unevolve.results.cosmology import Estimate, Estimates
from unevolve.results.record import ABSENT, Array, Derived, Moved, Record, Shown

#: The least significance of the BAO, in σ, at which distances mean something. A choice.
DETECTED = 2.0


class Alpha(Estimate):
    """The posterior mean and standard deviation of the isotropic dilation."""

    interval_68: Derived[Array]
    interval_95: Derived[Array]
    best_fit: Derived[float | None]
    #: How the fit leans on each bin, at α = 1 and up to a factor.
    weights: Derived[Array] = ABSENT


class Bao(Record):
    alpha: Derived[Alpha]
    amplitude: Derived[Estimate]
    significance: Derived[float]
    chi2: Derived[float]
    degrees_of_freedom: Shown[int]
    k_max: Shown[float]
    #: `delta_chi2` at each `alpha`; and the best fit's `power` at each `k`.
    profile: Derived[dict[str, Array]]
    model: Derived[dict[str, Array]] = ABSENT

    # Only a run for the BAO has the rest.
    detected: Derived[bool] = ABSENT
    k_min: Shown[float] = ABSENT
    #: The Fisher error of each dilation, for wiggles as strong as the mocks'.
    expected: Derived[dict[str, float]] = ABSENT
    response: Shown[dict[str, float]] = ABSENT
    surface: Derived[dict[str, Array]] = ABSENT
    wiggles: Derived[dict[str, Array]] = ABSENT
    peak: Derived[dict[str, Array]] = ABSENT


class Dilation(Record):
    """Both covariances have the direction along the line of sight first."""

    redshift: Shown[float]
    sound_horizon: Shown[float]
    alpha_parallel: Derived[Estimate]
    alpha_perpendicular: Derived[Estimate]
    covariance: Derived[Array]
    DH_over_rd: Derived[Estimate]
    DM_over_rd: Derived[Estimate]
    distance_covariance: Derived[Array]
    #: In a run for the BAO. This α is marginalised over α_AP, and that of `Bao` has α_AP = 1.
    alpha: Derived[Estimate] = ABSENT
    alpha_ap: Derived[Estimate] = ABSENT

    def distances(self) -> Estimates:
        """In the order of DESI's files."""
        names = ["DM_over_rd", "DH_over_rd"]
        return Estimates(
            names=names,
            parameters={
                name: getattr(self, name) for name in (*names, "alpha_parallel", "alpha_perpendicular")
            },
            covariance=np.flip(self.distance_covariance),
            redshift=self.redshift,
        )


class Multipoles(Record):
    """Values are [ℓ, bin]. Matrices run over the monopole's bins, then the quadrupole's, and so on."""

    ells: Shown[Array]
    k_edges: Shown[Array]
    k: Shown[Array]
    modes: Shown[Array]
    power: Moved[Array]
    error: Derived[Array]
    s: Shown[Array]
    xi: Derived[Array]
    xi_error: Derived[Array]
    covariance: Derived[Array] = ABSENT
    xi_covariance: Derived[Array] = ABSENT
    window: Shown[Array] = ABSENT


class Method(Record):
    """What the same fit finds in another field of the same galaxies."""

    label: Shown[str]
    bao: Derived[Bao]
    dilation: Derived[Dilation]
    multipoles: Moved[Multipoles]
