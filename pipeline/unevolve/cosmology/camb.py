"""What CAMB gives: the linear power of the cold matter, fσ8, and the sound horizon."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from unevolve.cosmology.constants import Constants
from unevolve.cosmology.power import PowerSpectrum
from unevolve.errors import InputError

#: CAMB's cost grows quickly with k, and the spectrum is featureless beyond this.
_COMPUTED = 1e-4, 10.0
_TABULATED = 1e-5, 1e3


@contextmanager
def _settings(cosmology: Constants) -> Iterator[Any]:
    """CAMB's parameters; and its failures while they are in use, as ours."""
    import camb

    c = cosmology
    more: dict[str, float | str] = {"num_massive_neutrinos": 3} if c.m_nu else {}
    if not c.has_lambda:
        # The parametrised post-Friedmann scheme lets w cross −1.
        more |= {"w": c.w0, "wa": c.wa, "dark_energy_model": "ppf"}
    baryons, dark = c.omega_b * c.h**2, (c.omega_m - c.omega_b - c.omega_nu) * c.h**2
    try:
        yield camb.set_params(
            H0=100 * c.h, ombh2=baryons, omch2=dark, mnu=c.m_nu, ns=c.n_s, WantCls=False, **more
        )
    except (camb.CAMBError, ValueError) as error:
        raise InputError(
            f"CAMB cannot compute this [cosmology] ({error}): change it, or give cosmology.power a table"
        ) from None


@lru_cache(maxsize=64)
def camb_sound_horizon(cosmology: Constants) -> float:
    """At the drag epoch, in Mpc/h."""
    import camb

    with _settings(cosmology) as settings:
        return cosmology.h * camb.get_background(settings).get_derived_params()["rdrag"]


class LinearTheory(NamedTuple):
    """At one redshift, where all matter has σ8 = 1 at z = 0."""

    #: Of the dark matter and baryons.
    power: PowerSpectrum
    #: σ²_vδ / σ_δδ in spheres of 8 Mpc/h, which is what cobaya takes for fσ8.
    f_sigma8: float


@lru_cache(maxsize=32)
def camb_theory(cosmology: Constants, redshift: float) -> LinearTheory:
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
    with _settings(cosmology) as settings:
        settings.set_matter_power(
            sorted({redshift, 0.0}, reverse=True), kmax=1.05 * _COMPUTED[1] * cosmology.h, silent=True
        )
        results, cold = camb.get_results(settings), "delta_nonu" if cosmology.m_nu else "delta_tot"
        wavenumbers, _, spectra = results.get_linear_matter_power_spectrum(cold, cold)
        whole = results.get_linear_matter_power_spectrum()[2]

    def shape(k: np.ndarray) -> np.ndarray:
        return k**cosmology.n_s * cosmology.transfer(k) ** 2

    def tabulated(power: np.ndarray) -> PowerSpectrum:
        computed = np.exp(CubicSpline(np.log(wavenumbers), np.log(power))(np.log(inside)))
        return PowerSpectrum(k, computed * shape(k) / shape(inside))

    today, then = tabulated(whole[0]), tabulated(spectra[-1])
    f_sigma8 = float(results.get_fsigma8()[0] / results.get_sigma8_0())
    return LinearTheory(then.scaled(today.sigma8() ** -2), f_sigma8)
