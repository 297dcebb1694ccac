"""The scales that the data and the forward model reach.

One length decides: σψ, the rms displacement of matter along an axis. 2LPT follows the field up to a
wavenumber of a few over σψ, at any redshift, unless the mesh ends first. `finer_truths.py` in the
benchmarks tests these rules.
"""

import math

import numpy as np

from unevolve.commands.init.facts.kinds import Facts, Tracers
from unevolve.cosmology.mass_function import heaviest_halos
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum

#: The cell of the paper's analysis, in Mpc/h. The smoothing and bins of noisy data are scaled from it.
CELL = 750 / 128
SIDES = (16, 256)
#: In Mpc/h: cells whose bins reach k = 0.3 h/Mpc, where BOSS's and DESI's fits of the BAO end.
_BAO_CELL = 7.0
#: A tracer's bins end at this over σψ, or where the signal has fallen to this fraction of the shot noise.
_BIN_REACH, _FAINTEST = 1.45, 1 / 4
#: In a box of over this many (Mpc/h)³ even sparse tracers, such as quasars, show the BAO up to this k.
_BAO_VOLUME, _BAO_REACH = 1300.0**3, 0.26
_IN_REDSHIFT_SPACE = 5 / 6


def longest_side(size: np.ndarray, cell: float) -> float:
    """The cells along a box's longest side. A large box has coarser ones, but keeps the BAO."""
    return float(np.clip(size.max() / cell, SIDES[0], max(SIDES[1], size.max() / _BAO_CELL)))


def linear_power(facts: Facts) -> PowerSpectrum:
    """Roughly that at the data's redshift."""
    return Cosmology.of(facts.cosmology).rough_power(facts.cosmology.redshift)


def _displacement(power: PowerSpectrum) -> float:
    """σψ² = ∫ P dk / 6π²."""
    return math.sqrt(np.trapezoid(power.power, power.k) / (6 * math.pi**2))


def matter_reach(facts: Facts) -> float:
    """1/σψ, or somewhat less in redshift space."""
    factor = _IN_REDSHIFT_SPACE if facts.request.model.redshift_space else 1
    return factor / _displacement(linear_power(facts))


def matched_halos(facts: Facts, density: float) -> tuple[float, float]:
    """By abundance matching: the least mass and the mean bias of the heaviest halos at a number density."""
    return heaviest_halos(linear_power(facts), facts.cosmology.omega_m, density)


def tracer_reach(facts: Tracers, volume: float) -> float:
    """The last wavenumber worth a bin, if the tracers are as biased as the heaviest halos."""
    power = linear_power(facts)
    bias = max(matched_halos(facts, facts.density)[1], 1)
    k = np.geomspace(_BAO_REACH if volume > _BAO_VOLUME else 0.05, 50, 1000)
    seen = k[facts.density * bias**2 * power(k) > _FAINTEST]
    return min(_BIN_REACH / _displacement(power), seen.max(initial=k[0]))
