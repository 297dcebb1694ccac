"""The edges of the k bins."""

import math

import numpy as np

from unevolve.config.sections import BinsSection
from unevolve.config.views import Frame
from unevolve.errors import InputError
from unevolve.mesh.box import Box

#: A mode that is on an edge, but for round-off, belongs to the bin above.
_NUDGE = 1 + 1e-9


def bin_of(edges: np.ndarray, k: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges, k * _NUDGE, side="right") - 1


def regular_edges(width: float, k_max: float) -> np.ndarray:
    return width * np.arange(math.floor(k_max / width + 1e-9) + 1)


def edges_of(frame: Frame, bins: BinsSection) -> np.ndarray:
    within = Box(frame.within.size, frame.within.mesh) if frame.within else None
    return occupied_edges(Box(frame.box.size, frame.box.mesh), bins.width, bins.k_max, within)


def occupied_bins(box: Box, edges: np.ndarray) -> np.ndarray:
    """Whether each bin holds a mode of the box. The edges start at 0."""
    kx, ky, kz = (np.unique(np.abs(box.wavenumbers(axis))) for axis in range(3))
    ky, kz = ky[ky < edges[-1]], kz[kz < edges[-1]]
    unseen = edges[:-1] <= box.k_range[1] * _NUDGE
    occupied = np.zeros_like(unseen)
    for k_plane in kx:
        if not (unseen & (edges[1:] > k_plane)).any():
            break
        k = np.sqrt(k_plane**2 + ky[:, None] ** 2 + kz**2)
        found = bin_of(edges, k[(k > 0) & (k * _NUDGE < edges[-1])])
        occupied[found], unseen[found] = True, False
    return occupied


def occupied_edges(box: Box, width: float, k_max: float, within: Box | None = None) -> np.ndarray:
    """Edges at multiples of `width`. An empty bin joins the next one, and empty last bins are dropped.

    The bins of a box that stands for a larger one, `within`, are unions of that one's.
    """
    edges = occupied_edges(within, width, k_max) if within else regular_edges(width, k_max)
    occupied = occupied_bins(box, edges)
    if not occupied.any():
        raise InputError(
            f"no mode of the box lies below bins.k_max = {k_max:g}: the lowest has "
            f"k = {box.k_range[0]:.3g} h/Mpc, so raise bins.k_max and bins.width, "
            "or check that box.size is in Mpc/h"
        )
    return np.concatenate([[0.0], edges[1:][occupied]])
