"""The linear matter power spectrum from CAMB, with massless neutrinos as in the dynamics."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from unevolve.cosmology.nowiggle import eisenstein_hu
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError

#: CAMB's cost grows quickly with k, and the spectrum is featureless beyond this.
_COMPUTED = 1e-4, 10.0
_TABULATED = 1e-5, 1e3


@lru_cache(maxsize=16)
def camb_power(omega_m: float, omega_b: float, h: float, n_s: float, redshift: float) -> PowerSpectrum:
    """The spectrum at `redshift`, with the amplitude that gives σ8 = 1 at z = 0."""
    import camb

    # Fine steps where the BAO are, since the table is interpolated linearly.
    k = np.concatenate(
        [
            np.geomspace(_TABULATED[0], 0.01, 240, endpoint=False),
            np.geomspace(0.01, 1, 1000, endpoint=False),
            np.geomspace(1, _TABULATED[1], 121),
        ]
    )
    inside = np.clip(k, *_COMPUTED)
    try:
        settings = camb.set_params(
            H0=100 * h, ombh2=omega_b * h**2, omch2=(omega_m - omega_b) * h**2, mnu=0, ns=n_s, WantCls=False
        )
        settings.set_matter_power(
            sorted({redshift, 0.0}, reverse=True), kmax=1.05 * _COMPUTED[1] * h, silent=True
        )
        wavenumbers, _, spectra = camb.get_results(settings).get_linear_matter_power_spectrum()
    except (camb.CAMBError, ValueError) as error:
        raise InputError(
            f"CAMB cannot compute this [cosmology] ({error}): change it, or give cosmology.power a table"
        ) from None

    def shape(k: np.ndarray) -> np.ndarray:
        return k**n_s * eisenstein_hu(k, omega_m, omega_b, h) ** 2

    def tabulated(power: np.ndarray) -> PowerSpectrum:
        computed = np.exp(CubicSpline(np.log(wavenumbers), np.log(power))(np.log(inside)))
        return PowerSpectrum(k, computed * shape(k) / shape(inside))

    today, then = tabulated(spectra[0]), tabulated(spectra[-1])
    return then.scaled(today.sigma8() ** -2)
