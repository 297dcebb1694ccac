"""Maps of a survey's conditions on the sky, such as dust, seeing or stars, as templates for its data."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from unevolve.config.keys import split_column
from unevolve.errors import InputError
from unevolve.forward.dynamics import lattice
from unevolve.io.formats.detect import open_container
from unevolve.io.meshes.fields import check_field_header
from unevolve.io.sky.healpix import Pixels, open_healpix
from unevolve.io.sky.masks import FINEST_NSIDE, HealpixMask
from unevolve.io.sky.placement import Placement
from unevolve.mesh.algebra import mean
from unevolve.mesh.box import Box
from unevolve.parallel import Intracomm, together
from unevolve.survey.selection import Window

#: HEALPix marks a pixel without a value by −1.6375e30.
_UNSEEN = -1e29
#: The share of the footprint in which a map may have no value. It is taken to have its mean there.
_MOST_MISSING = 0.05
#: A map is scrambled if the other ordering has under this fraction of its roughness, in so many pixels.
_SMOOTHER, _SAMPLE = 0.6, 5000


def open_sky_map(box: Box, template: str) -> Pixels | None:
    """A survey's template if it is a HEALPix map; None if it is a mesh that fits the box. Quick."""
    path, column = split_column(template)
    try:
        check_field_header(box, path, column, None)
        return None
    except InputError as as_mesh:
        try:
            found = open_healpix(open_container(Path(path)), column, "templates")
        except InputError as as_map:
            raise InputError(
                f"the template {path} is neither a HEALPix map ({as_map}) nor a mesh for this box ({as_mesh})"
            ) from None
    if len(found.columns) > 1 and not column:
        raise InputError(
            f"the template {path} holds {', '.join(found.columns)}: name one, as {path}:{found.columns[0]}"
        )
    return found


def in_cells(window: Window, placement: Placement, pixels: Pixels, path: str) -> np.ndarray:
    """The map's mean over the observed part of each cell, less its mean over the survey. Collective."""
    mesh, fine, sky = window.mesh, window.fine, _read(pixels, window.mesh.comm)
    _check_order(sky, pixels, path, mesh.comm)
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


def _check_order(sky: HealpixMask, pixels: Pixels, path: str, comm: Intracomm) -> None:
    """Refuse a map that is far smoother in the other ordering. Nothing else would show it scrambled."""
    if pixels.nside.bit_count() != 1:
        return
    other = replace(pixels, order="ring" if pixels.order == "nested" else "nested")
    scrambled = _roughness(_read(other, comm)) < _SMOOTHER * _roughness(sky)
    with together(comm):
        if scrambled:
            raise InputError(
                f"the template {path} is taken for {pixels.order.upper()}, and is far smoother as "
                f"{other.order.upper()}: set ORDERING in its FITS header, or reorder it"
            )


def _roughness(sky: HealpixMask) -> float:
    """The mean absolute difference of neighbouring pixels, over that of any two."""
    from astropy_healpix import neighbours

    known = np.flatnonzero(np.isfinite(sky.values))
    some = np.random.default_rng(0).choice(known, _SAMPLE) if known.size else known
    with np.errstate(invalid="ignore"):  # a few pixels have only seven
        around = neighbours(some, math.isqrt(len(sky.values) // 12), sky.order)
    steps = np.abs(sky.values[around] - sky.values[some])
    steps, spread = steps[np.isfinite(steps) & (around >= 0)], np.abs(np.diff(sky.values[some]))
    return steps.mean() / spread.mean() if steps.size and spread.any() else math.nan


def _read(found: Pixels, comm: Intracomm) -> HealpixMask:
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
