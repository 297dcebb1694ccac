"""How `init --from` sets the likelihood and the bins for data without noise of their own.

One length decides: σψ, the rms displacement of matter along an axis. 2LPT follows the field up to a
wavenumber of a few over σψ, at any redshift, unless the mesh ends first. docs/inputs.md has the tests of
these rules.
"""

import math
from dataclasses import dataclass

import numpy as np

from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum

#: Times σψ: where the fit stops following the data, and the last bin. Redshift space lowers both.
_FIT_REACH, _BIN_REACH, _IN_REDSHIFT_SPACE = 2.4, 1.8, 5 / 6
#: The last bin ends below this share of the Nyquist frequency, above which aliases take over.
_NYQUIST_SHARE = 0.8
#: The smoothing radius times the wavenumber at which the fit stops.
_SMOOTHING = 1.2


@dataclass(frozen=True)
class Weights:
    #: In Mpc/h, (Mpc/h)³ and h/Mpc.
    smoothing: float
    error_power: float
    k_max: float


def linear_scales(cosmology: CosmologySection) -> tuple[PowerSpectrum, float]:
    """Roughly the linear power at the data's redshift, and σψ."""
    power = Cosmology.of(cosmology).rough_power(cosmology.redshift)
    return power, math.sqrt(np.trapezoid(power.power, power.k) / (6 * math.pi**2))


def weights_for(cosmology: CosmologySection, cell: float, redshift_space: bool) -> Weights:
    """The error power equals the smoothed signal at the wavenumber where the model gives out."""
    power, displacement = linear_scales(cosmology)
    reach, nyquist = (_IN_REDSHIFT_SPACE if redshift_space else 1) / displacement, math.pi / cell
    k = min(nyquist, _FIT_REACH * reach)
    window = math.exp(-(_SMOOTHING**2)) * float(np.sinc(k / (2 * nyquist))) ** 4
    return Weights(
        _SMOOTHING / k, float(power(k)) * window, min(_NYQUIST_SHARE * nyquist, _BIN_REACH * reach)
    )
