"""The box about a survey, turned to fit it where that pays."""

import itertools
from functools import partial

import numpy as np
from scipy.optimize import minimize

from unevolve.commands.init.settings import Request, Settings, cosmology_of, per_axis
from unevolve.commands.init.tracers import tracer_mesh
from unevolve.config.spectra import CosmologySection
from unevolve.io.sky.coordinates import angles
from unevolve.io.sky.masks import pixel_directions
from unevolve.io.sky.placement import axes_of

#: The gap between a survey and its periodic image: this share of its depth, within these limits in Mpc/h.
_GAP, _GAP_LIMITS = 0.2, (70.0, 300.0)
#: Maps on equatorial axes are handier. A box is turned if it then has under this share of the cells, and had
#: more than this many: a run of some minutes.
_WORTH, _MANY_CELLS = 0.95, 100**3


def set_box(settings: Settings, request: Request, ends: np.ndarray, depth: float, density: float) -> None:
    """`ends` outline the survey, which is `depth` deep."""
    gap, cosmology = float(np.clip(_GAP * depth, *_GAP_LIMITS)), cosmology_of(settings, request)
    rotation, sides = request.rotation, np.ptp(ends, axis=0) + gap
    free = not request.keys & {"box.size", "box.origin", "box.rotation"} and request.goal != "maps"
    mesh_for = partial(tracer_mesh, cosmology, density=density, periodic=False, k_max=request.reach)
    large = "box.mesh" not in request.keys and mesh_for(sides).prod() > _MANY_CELLS
    if request.turn or (free and large):
        best, volume = tightest(ends, gap)
        rotation = rotation or (best if request.turn or volume < _WORTH * sides.prod() else None)
    ends = ends @ axes_of(rotation).T if rotation else ends
    low, high = ends.min(0), ends.max(0)

    size = request.size(np.ceil((high - low + gap) / 10) * 10)
    mesh = np.array(request.value("box.mesh", mesh_for(size)))
    if "box.size" not in request.keys:
        size = np.maximum(size, np.ceil((high - low) / np.maximum(1 - 6 / mesh, 0.2) / 10) * 10)
    settings["box"] = {
        "size": (per_axis(size), "Mpc/h: the survey and a margin"),
        "mesh": (per_axis(mesh), "cells along each axis" + _finer(request, cosmology, size / mesh, density)),
        "origin": (np.round((low + high - size) / 2).tolist(), "node (0, 0, 0), as seen from the observer"),
    }
    if rotation:
        share = np.prod(high - low + gap) / sides.prod()
        settings["box"]["rotation"] = (
            list(rotation),
            f"RA and Dec of x, and a roll: {share:.0%} of the volume",
        )


def _finer(request: Request, cosmology: CosmologySection, cell: np.ndarray, density: float) -> str:
    """Says what is given up where a large survey's cells are coarser than a small one's would be."""
    small = np.full(3, 64 * cell.max())
    gain = tracer_mesh(cosmology, small, density, periodic=False).max() / 64
    worth = gain > 1.1 and not request.keys & {"box.mesh", "bins.k_max"}
    return f": enough for the BAO; {gain:.1f} times as many would reach smaller scales" if worth else ""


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
