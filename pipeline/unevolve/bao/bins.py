"""The bins of the multipoles, and those of them that are fitted. Needs neither MPI nor compiled code."""

import math
from dataclasses import dataclass

import numpy as np

from unevolve.errors import InputError
from unevolve.mesh.bins import occupied_edges
from unevolve.mesh.box import Box

#: In h/Mpc: the multipoles' bins, as DESI's. Twice the width would raise the error of α by 4%.
_WIDTH, _K_MAX = 0.005, 0.4


@dataclass(frozen=True)
class Range:
    """The bins that are fitted, and the spacing of the broadband's knots. In h/Mpc."""

    k_min: float
    k_max: float
    spacing: float

    @property
    def spans(self) -> int:
        return max(1, math.ceil((self.k_max - self.k_min) / self.spacing - 1e-9))

    @property
    def splines(self) -> int:
        """Those of each multipole's broadband, which are cubic."""
        return self.spans + 3


def multipole_edges(box: Box) -> np.ndarray:
    return occupied_edges(box, _WIDTH, min(_K_MAX, box.nyquist))


def bins_within(box: Box, fitted: Range) -> int:
    edges = multipole_edges(box)
    return int(np.sum((edges[:-1] >= fitted.k_min) & (edges[1:] <= fitted.k_max)))


def require_bins(box: Box, fitted: Range) -> None:
    """The fit needs twice as many bins as each multipole has splines."""
    if fitted.k_max > box.nyquist:
        raise InputError(
            f"bao.k_max = {fitted.k_max:g} is beyond the mesh's Nyquist frequency, {box.nyquist:.3g} h/Mpc: "
            "lower it, or raise box.mesh"
        )
    count, needed = bins_within(box, fitted), 2 * fitted.splines
    if count < needed:
        raise InputError(
            f"the box has {count} bins from bao.k_min to bao.k_max, and the BAO fit needs {needed}: widen "
            "that range, or check that box.size is in Mpc/h"
        )
