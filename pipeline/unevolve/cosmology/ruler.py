"""The sound horizon of a tabulated spectrum, which need not be that of the config's cosmology."""

import numpy as np
from scipy.optimize import minimize_scalar

from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum

#: In h/Mpc: the BAO, from their first trough to where Silk damping has taken most of them.
_K = np.linspace(0.04, 0.3, 400)
#: The table's ruler over the cosmology's. This spans Ω_m h² from 0.05 to 0.5.
_RATIOS = np.linspace(0.7, 1.4, 141)


def sound_horizon_of(table: PowerSpectrum, cosmology: Cosmology) -> float:
    """r_d in Mpc/h: the cosmology's, times the stretch that lays its BAO on the table's.

    The BAO are a function of k r_d. Their height and damping are left free, as is a smooth remainder.
    """
    own = cosmology.power(0.0)
    smooth, wiggles = cosmology.no_wiggle(own), np.log(table(_K) / cosmology.no_wiggle(table)(_K))
    terms = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(_K)), 4)

    def misfit(ratio: float) -> float:
        pattern = np.log(own(_K * ratio) / smooth(_K * ratio))
        design = np.hstack([pattern[:, None] * terms[:, :2], terms])
        fitted = np.linalg.lstsq(design, wiggles)[0]
        return float(np.sum((wiggles - design @ fitted) ** 2)) if fitted[0] > 0 else np.inf

    near, step = min(_RATIOS, key=misfit), _RATIOS[1] - _RATIOS[0]
    best = minimize_scalar(misfit, bounds=(near - step, near + step), options={"xatol": 1e-6})
    return cosmology.sound_horizon * float(best.x)
