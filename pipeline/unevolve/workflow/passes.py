"""Passes through the mocks: how many are made at one expansion point, and which derivatives are taken."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.config.fidelity import PAIRS
from unevolve.config.parameters import DILATIONS
from unevolve.config.rules.cosmology import FEWEST_MOCKS, FEWEST_ROW_MOCKS
from unevolve.config.views import Frame
from unevolve.mesh.bins import bin_of, edges_of
from unevolve.mesh.box import Box

#: A survey holds only a few of its first bin's modes, so their response is averaged over this many mocks.
_FIRST_BIN_MOCKS = 4
#: The expansion point need only come within a few per cent. A pilot takes this many mocks, twice that with
#: nuisance parameters, and the derivative by every so many bins.
_PILOT_MOCKS, _PILOT_STRIDE = 4, 3
#: A cosmology's first steps need not be precise: five mocks for each statistic come within 0.5σ.
_MOST_PILOT_MOCKS = 170
#: So many mocks are made again at a new estimate, to show where the linear model fails.
_PAIRS = 2
#: A few modes decide how a mock changes with f_NL, and that differs by half between mocks. So one in this
#: many is made again.
_F_NL_STRIDE = 8
#: A cosmology's estimate rests on its own derivatives, which get this many times `row_mocks`. Those by bin
#: serve only as control variates, and get this many mocks.
_COSMOLOGICAL_ROWS, _BAND_ROWS = 4, 2
#: A dilation along the line of sight moves structure across bins and edges, so it gets this many times.
_DILATION_ROWS = 8


class Derivative(NamedTuple):
    """A column of the response matrix, by finite differences in the first `mocks` of a pass."""

    #: A bin by its number, or a parameter by its name.
    column: int | str
    mocks: int
    #: The fraction by which a bin's power is raised.
    injection: float
    #: How many of those mocks are fitted.
    fitted: int


@dataclass(frozen=True, kw_only=True)
class Pass:
    """The mocks at one expansion point. Only `full_size` and `moved` are outside a calibration box.

    Attributes:
        mocks: How many give the covariance.
        fitted: How many of those are fitted, and `fitted_finer` how many at each higher fidelity. The rest
            give only the statistics of their galaxies.
        finer: How many of those are made again at each higher fidelity.
        full_size: How many in the data's box give the mean, where the rest are in a calibration box.
        moved: How many of the full size are made again at the pass's own estimate.
        fits_full_size: Whether those two kinds are fitted, as the final bandpowers need.
    """

    seed: int
    mocks: int
    fitted: int
    fitted_finer: int
    derivatives: tuple[Derivative, ...]
    finer: Mapping[str, int]
    full_size: int
    moved: int
    fits_full_size: bool = True


def main_pass(config: Config) -> Pass:
    """The pass that gives the result."""
    estimator, mocks = config.estimator, small_box(config).estimator.mocks
    finer = {kind: min(count, mocks) for kind, count in PAIRS.items() if config.truth.converge}
    fitted = min(estimator.fitted_mocks or mocks, mocks)
    return Pass(
        seed=estimator.seed,
        mocks=mocks,
        fitted=fitted,
        fitted_finer=fitted // 2 if estimator.fitted_mocks and config.halos.particles else sys.maxsize,
        derivatives=_derivatives(config, mocks, estimator.row_mocks, estimator.row_stride, _BAND_ROWS),
        finer={"halo": config.halos.mocks} if config.halos.particles else finer,
        full_size=estimator.mocks if config.calibration.size else 0,
        moved=moved_mocks(config, estimator.mocks) if config.cosmology.free else 0,
    )


def pilot_pass(config: Config) -> Pass | None:
    """A lighter pass, whose estimate is the main one's expansion point; None where the fiducial serves."""
    mocks, full_size, moved = config.ensemble[1], 0, 0
    if config.cosmology.free:
        mocks = min(max(mocks // 3, FEWEST_MOCKS), _MOST_PILOT_MOCKS)
        derivatives = _derivatives(config, mocks, FEWEST_ROW_MOCKS, 1, 1)
        full_size = min(config.estimator.mocks, _PAIRS) if config.calibration.size else 0
        # A cosmology may start 20% away, which takes two steps to come close.
        moved = moved_mocks(config, full_size or mocks)
    elif config.calibration.size:
        needed = max(_PILOT_MOCKS * (2 if config.parameters.fit else 1), len(config.parameters.estimate) + 3)
        mocks = min(mocks, needed)
        derivatives = _derivatives(config, mocks, 1, 1 if config.injected_parameters else _PILOT_STRIDE, 1)
    else:
        return None
    return Pass(
        seed=config.estimator.seed + 2**63,  # so that its response is an independent measurement
        mocks=mocks,
        fitted=2 * _PILOT_MOCKS if config.estimator.fitted_mocks else mocks,
        fitted_finer=1,
        derivatives=tuple(each for each in derivatives if each.column not in DILATIONS),
        finer={"fine": 1} if config.truth.converge else {},
        full_size=full_size,
        moved=moved,
        fits_full_size=not config.estimator.fitted_mocks,
    )


def moved_mocks(config: Config, mocks: int) -> int:
    """How many of so many `mocks` are made again at a new estimate."""
    return mocks // _F_NL_STRIDE if "f_nl" in config.cosmology.free else min(_PAIRS, mocks)


def _derivatives(
    config: Config, mocks: int, row_mocks: int, stride: int, fitted: int
) -> tuple[Derivative, ...]:
    """By every `stride` bins and then by each parameter, given the pass's `mocks`.

    Where only the bandpowers need fits, each of their derivatives has so many mocks `fitted`.
    """
    if config.estimator.response != "injection":
        return ()
    cosmological, injection = Frame.of(config).varied, config.estimator.injection
    counts: dict[int | str, int] = dict.fromkeys(_bins(small_box(config), stride), row_mocks)
    if cosmological:
        counts = dict.fromkeys(counts, _BAND_ROWS)
    counts |= dict.fromkeys(config.injected_parameters, row_mocks)
    for name in cosmological:
        counts[name] = row_mocks * (_DILATION_ROWS if name in DILATIONS else _COSMOLOGICAL_ROWS)
    found = [Derivative(column, min(count, mocks), injection, mocks) for column, count in counts.items()]
    if config.estimator.fitted_mocks:
        found = [each._replace(fitted=0 if each.column in cosmological else fitted) for each in found]
    if config.box.origin:
        # A survey's largest scales are linear and move the scores little, so they take a large injection.
        found[0] = Derivative(0, max(found[0].mocks, min(_FIRST_BIN_MOCKS, mocks)), 1.0, mocks)
    return tuple(found)


def _bins(config: Config, stride: int) -> list[int]:
    edges = edges_of(Frame.of(config), config.bins)
    count = len(edges) - 1
    bins = {*range(0, count, stride), count - 1}
    if bin_of(edges, np.array(Box(config.box.size, config.box.mesh).k_range[1])) == count:
        bins.add(count)  # the catch-all bin above k_max
    return sorted(bins)
