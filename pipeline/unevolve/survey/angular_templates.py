"""Maps of a survey's conditions on the sky, such as dust, seeing or stars, as templates for its data."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from unevolve.errors import InputError
from unevolve.forward.dynamics import lattice
from unevolve.io.fields import check_field_header
from unevolve.io.formats.detect import open_container
from unevolve.io.sky.healpix import Pixels, open_healpix
from unevolve.io.sky.masks import FINEST_NSIDE, HealpixMask
from unevolve.io.sky.placement import Placement
from unevolve.mesh.algebra import mean
from unevolve.mesh.box import Box
from unevolve.parallel import together
from unevolve.survey.selection import Window

#: HEALPix marks a pixel without a value by −1.6375e30.
_UNSEEN = -1e29
#: The share of the footprint in which a map may have no value. It is taken to have its mean there.
_MOST_MISSING = 0.05


def open_sky_map(box: Box, path: str) -> Pixels | None:
    """A survey's template if it is a HEALPix map; None if it is a mesh that fits the box. Quick."""
    try:
        check_field_header(box, path, None, None)
        return None
    except InputError as as_mesh:
        try:
            container = open_container(Path(path))
            found = open_healpix(container, None)
        except InputError as as_map:
            raise InputError(
                f"the template {path} is neither a HEALPix map ({as_map}) nor a mesh for this box ({as_mesh})"
            ) from None
    maps = [name for name, array in container.arrays.items() if array.dtype.kind == "f" and array.shape]
    if len(maps) > 1:
        raise InputError(f"the template {path} holds {', '.join(maps)}: write each map to a file of its own")
    return found


def in_cells(window: Window, placement: Placement, pixels: Pixels, path: str) -> np.ndarray:
    """The map's mean over the observed part of each cell, less its mean over the survey. Collective."""
    mesh, fine, sky = window.mesh, window.fine, _read(pixels, window.mesh.comm)
    nodes = lattice(fine, [np.zeros(fine.cells.shape, fine.dtype) for _ in range(3)])
    inside, values = window.completeness > 0, np.zeros(fine.cells.shape)
    places = np.transpose([q[index] for q, index in zip(nodes.origin, np.nonzero(inside), strict=True)])
    values[inside] = sky(placement.to_sky(places) + 1e-6) if len(places) else 0
    weight = (window.completeness * np.isfinite(values)).astype(fine.dtype)
    missing = 1 - mean(fine, weight) / mean(fine, window.completeness)
    with together(mesh.comm):
        if missing > _MOST_MISSING:
            raise InputError(
                f"the template {path} has no value in {missing:.0%} of the footprint: check its ORDERING and "
                "COORDSYS, or fill it in"
            )
    values = np.where(weight > 0, values, 0)
    values -= fine.comm.allreduce(float(np.sum(weight * values))) / (mean(fine, weight) * fine.box.cells)
    routed = mesh.route(nodes, "cic")
    return routed.paint((weight * values).astype(fine.dtype)) / np.maximum(routed.paint(weight), 1e-6)


def _read(found: Pixels, comm: Any) -> HealpixMask:
    """At `FINEST_NSIDE` or coarser, and NaN where the map has no value. Unlike a mask, it may be negative."""
    from astropy_healpix import HEALPix

    nside = found.nside
    merged = (nside // FINEST_NSIDE) ** 2 if nside > FINEST_NSIDE and nside.bit_count() == 1 else 1
    sums = np.zeros((2, 12 * nside**2 // merged))
    with together(comm):
        for piece in found.pieces[comm.rank :: comm.size]:
            pixels, own = piece()
            known = np.isfinite(own) & (own > _UNSEEN)
            pixels = pixels[known]
            if merged > 1 and found.order == "ring":
                pixels = HEALPix(nside).ring_to_nested(pixels)
            np.add.at(sums[0], pixels // merged, own[known])
            np.add.at(sums[1], pixels // merged, 1)
    total, count = comm.allreduce(sums)
    values = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
    return HealpixMask(values, "nested" if merged > 1 else found.order, found.galactic)
