"""The settings of the fit that suit the BAO. `init --for bao` and `unevolve.pyrecon` both take them.

They were chosen on HOD galaxies in N-body boxes, by the error of α that the field allows. The linear bias
hardly matters: 13% either way changes that error by under 1%.
"""

import numpy as np

#: 2LPT gives no better a field, and takes a third longer.
DYNAMICS = "zeldovich"
#: Without the correction to the data's window the field is as good, and a gradient takes a quarter less.
ASSIGNMENT = "raw_tsc"
#: From standard reconstruction, six evaluations reach what twenty do from the data's large scales.
START = "standard"
#: So small that every fit takes all its evaluations, and so treats the data and the mocks alike.
TOLERANCE = 1e-6
#: In Mpc/h. The widest cell has its Nyquist frequency at k = 0.4 h/Mpc.
_CELLS = 5.0, 7.8
#: The cell over the galaxies' mean spacing. Cells of 0.35 take a third more time, and gain 0.4% in the error.
_OF_SPACING = 0.4
#: Cells are finer than the widest only within this many. The finest gain 2% in the error of α.
_AFFORDABLE = 128**3
#: In (h/Mpc)³: neighbour weights have their full strength below the first density, and none above the second.
#: They gain 2% in a sparse sample, and would lose 1% in a dense one.
_SPARSE, _DENSE = 5e-4, 2e-3
_FULL_STRENGTH = 0.5
#: A galaxy weighs this power of its stellar mass or luminosity. A power of 1 adds as much noise as it saves.
BRIGHTNESS_POWER = 0.5


def cell_size(density: float, volume: float = 0.0) -> float:
    """In Mpc/h, for galaxies of this density in a box of this volume."""
    return float(np.clip(max(_OF_SPACING * density ** (-1 / 3), np.cbrt(volume / _AFFORDABLE)), *_CELLS))


def evaluations(density: float, uniform: bool) -> int:
    """Of χ² and its gradient, after which the field gains little. Dense samples and masks are slower."""
    return 6 if uniform and density < _SPARSE else 8


def stochasticity(density: float, halo_masses: bool) -> float:
    """The mocks' shot noise over 1 / n̄.

    The data cannot tell noise from clustering on small scales, so it is set such that mocks are as well
    reconstructed as HOD galaxies: 0.8 / n̄, and 200 (Mpc/h)³ for what the mesh does not resolve. Halos that
    are weighted by their masses have less.
    """
    return (0.45 if halo_masses else 0.8) + 200 * density


def neighbour_weight(density: float) -> float:
    """`data.neighbour_weight`. In a dense sample a halo's galaxies measure its mass, and should all count."""
    return round(float(np.interp(np.log(density), np.log([_SPARSE, _DENSE]), [_FULL_STRENGTH, 0])), 2)
