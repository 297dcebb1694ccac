"""The bins in k."""

import math
from typing import NamedTuple

from unevolve.commands.init.draft import Draft, rounded
from unevolve.commands.init.facts.kinds import Facts, Matter, Survey, Tracers
from unevolve.commands.init.rules.grid import NYQUIST, Grid
from unevolve.commands.init.rules.scales import CELL, matter_reach, tracer_reach

#: Matter's bins end at this over σψ, or at this fraction of the Nyquist frequency, where aliases take over.
_BIN_REACH, _OF_NYQUIST = 1.8, 0.8
#: In (Mpc/h)³: a survey of this volume shows the BAO at about 2σ.
_BAO_VOLUME = 3e8


class Bins(NamedTuple):
    width: float
    k_max: float


def whole_bins(width: float, k_max: float) -> Bins:
    return Bins(width, rounded(width * max(1, round(k_max / width)), 6))


def usual_bins(facts: Facts, grid: Grid, k_max: float) -> Bins:
    """A tracer's end at `k_max` or before."""
    nyquist = math.pi / grid.cell
    side = float(grid.size.min())
    if isinstance(facts, Matter) and facts.noise == "none":
        return _resolved(side, min(_OF_NYQUIST * nyquist, _BIN_REACH * matter_reach(facts)))
    if not isinstance(facts, Tracers):
        return _resolved(side, 0.4 * CELL / grid.cell)
    bins = _resolved(side, min(tracer_reach(facts, grid.size.prod()), nyquist / NYQUIST[0] * 1.05, k_max))
    if not isinstance(facts, Survey):
        return bins
    wider = _resolved(facts.extent, bins.k_max)
    if wider.width == 0.02 and facts.volume > _BAO_VOLUME:
        # Three bins to a period would lose a sixth of the BAO, so the width is not rounded up so far.
        return whole_bins(math.ceil(7500 / facts.extent) / 1000, bins.k_max)
    return wider


def _resolved(length: float, k_max: float) -> Bins:
    """Bins of a round width, which data of this length can tell apart."""
    least = max(7.5 / length, k_max / 41)
    unit = 10.0 ** math.floor(math.log10(least))
    return whole_bins(rounded(math.ceil(least / unit - 1e-6) * unit), k_max)


def write_bins(draft: Draft, bins: Bins) -> None:
    draft["bins"]["width"] = bins.width, "h/Mpc"
    draft["bins"]["k_max"] = bins.k_max, "h/Mpc"
