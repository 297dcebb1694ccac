"""The mesh; and the box about a survey, turned to fit it where that pays."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from unevolve.commands.init.draft import Draft, per_axis
from unevolve.commands.init.facts.kinds import Facts, Survey, Tracers
from unevolve.commands.init.rules.scales import longest_side, tracer_reach
from unevolve.config.fidelity import even_side
from unevolve.io.sky.coordinates import angles
from unevolve.io.sky.masks import pixel_directions
from unevolve.io.sky.placement import axes_of

#: The limits of the Nyquist frequency over the last bin's k. Between them, two cells span the tracers'
#: spacing. Most of a survey's box is empty, which makes fine cells expensive.
NYQUIST, _SURVEY_NYQUIST = (1.5, 2.2), (1.5, 1.7)
#: The gap between a survey and its periodic image: this fraction of its depth, within these limits in Mpc/h.
_GAP, _GAP_LIMITS = 0.2, (70.0, 300.0)
#: Maps on equatorial axes are handier. A box is turned if it then has under this fraction of the cells, and
#: had more than this many: a run of some minutes.
_WORTH, _MANY_CELLS = 0.95, 100**3


@dataclass(frozen=True)
class Grid:
    size: np.ndarray
    mesh: np.ndarray
    #: Those of a survey's box.
    origin: np.ndarray | None = None
    rotation: tuple[float, float, float] | None = None

    @property
    def cell(self) -> float:
        return float(np.max(self.size / self.mesh))


def usual_grid(facts: Facts, k_max: float, may_turn: bool = True) -> Grid:
    """A tracer's cells need not resolve more than `k_max`. Without `may_turn`, only --turn turns the box."""
    if not isinstance(facts, Survey):
        return Grid(facts.size, _mesh(facts, facts.size, k_max))
    request, ends, rotation = facts.request, facts.outline, facts.request.box.rotation
    gap = float(np.clip(_GAP * facts.depth, *_GAP_LIMITS))
    free = may_turn and not request.table("box").keys() & {"size", "origin", "rotation"}
    always = request.turn or (free and facts.is_part)
    if always or (free and facts.mesh is None and _mesh(facts, facts.size + gap, k_max).prod() > _MANY_CELLS):
        best, volume = tightest(ends, gap)
        rotation = rotation or (best if always or volume < _WORTH * np.prod(facts.size + gap) else None)
    ends = ends @ axes_of(rotation).T if rotation else ends
    low, high = ends.min(0), ends.max(0)
    size = np.array(request.value("box.size", np.ceil((high - low + gap) / 10) * 10))
    mesh = _mesh(facts, size, k_max)
    if "box.size" not in request.keys:
        size = np.maximum(size, np.ceil((high - low) / np.maximum(1 - 6 / mesh, 0.2) / 10) * 10)
    return Grid(size, mesh, np.round((low + high - size) / 2), rotation)


def write_grid(draft: Draft, grid: Grid, remark: str = "") -> None:
    if grid.origin is not None:
        draft["box"]["size"] = per_axis(grid.size), "Mpc/h: the survey and a margin"
        draft["box"]["origin"] = grid.origin.tolist(), "node (0, 0, 0), as seen from the observer"
    if grid.rotation:
        draft["box"]["rotation"] = list(grid.rotation), "RA and Dec of x, and a roll, for the smallest box"
    draft["box"]["mesh"] = per_axis(grid.mesh), "cells along each axis" + remark


def _mesh(facts: Facts, size: np.ndarray, k_max: float) -> np.ndarray:
    if facts.mesh is not None:
        return facts.mesh
    assert isinstance(facts, Tracers)
    return tracer_mesh(facts, size, k_max)


def tracer_mesh(facts: Tracers, size: np.ndarray, k_max: float = math.inf) -> np.ndarray:
    k_max = min(k_max, tracer_reach(facts, size.prod()))
    limits = _SURVEY_NYQUIST if isinstance(facts, Survey) else NYQUIST
    widest, narrowest = math.pi / (np.array(limits) * k_max)
    cell = np.clip(facts.density ** (-1 / 3) / 2, narrowest, widest)
    return np.array([even_side(n) for n in size / size.max() * longest_side(size, float(cell))])


def tightest(ends: np.ndarray, gap: float) -> tuple[tuple[float, float, float], float]:
    """The rotation of the smallest box that leaves `gap` about some points, and that box's volume."""
    # Only the furthest point in some direction can touch the box. These directions are 4° apart.
    corners = ends[np.unique([np.argmax(each @ ends.T, 1) for each in np.split(pixel_directions(16), 48)])]

    def volume(rotation: np.ndarray) -> float:
        return float(np.prod(np.ptp(axes_of(rotation) @ corners.T, axis=1) + gap))

    # A cube looks the same after a quarter turn, so these starts come near every orientation.
    starts = np.append(angles(ends.mean(0)), 0) + np.array([*itertools.product((-30, 0, 30), repeat=3)])
    steps = np.vstack([np.zeros(3), 10 * np.eye(3)])
    found = [
        minimize(
            volume,
            s,
            method="Nelder-Mead",
            options={"initial_simplex": s + steps, "xatol": 0.05, "fatol": np.inf},
        )
        for s in sorted(starts, key=volume)[:6]
    ]
    best = min(found, key=lambda each: each.fun).x
    ra, dec, roll = np.round([best[0] % 360, *((best[1:] + 180) % 360 - 180)], 1).tolist()
    return (ra, dec, roll), volume(best)
