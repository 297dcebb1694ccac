"""The settings of the fit that suit the BAO. `init --for bao` and `unevolve.pyrecon` both take them.

They were chosen on HOD galaxies in N-body boxes, by the error of α that the field allows: see docs/bao.md.
"""

import numpy as np

#: 2LPT gives no better a field, and takes a third longer.
DYNAMICS = "zeldovich"
#: Evaluations of χ² and its gradient. More would change the error of α by under 0.2%.
EVALUATIONS = 15
#: The second-order bias of the fit's model.
BIAS2 = 0.5
#: In Mpc/h. The widest cell has its Nyquist frequency at k = 0.4 h/Mpc.
_CELLS = 5.0, 7.8
#: In (h/Mpc)³: neighbour weights have their full strength below the first density, and none above the second.
_SPARSE, _DENSE = 5e-4, 2e-3
_FULL_STRENGTH = 0.5


def cell_size(density: float) -> float:
    """In Mpc/h: a little under half the galaxies' mean spacing, within limits."""
    return float(np.clip(0.45 * density ** (-1 / 3), *_CELLS))


def neighbour_weight(density: float) -> float:
    """`data.neighbour_weight`. In a dense sample a halo's galaxies measure its mass, and should all count."""
    return round(float(np.interp(np.log(density), np.log([_SPARSE, _DENSE]), [_FULL_STRENGTH, 0])), 2)
