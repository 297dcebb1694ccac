"""Where a tracer was observed and how densely: from a mask, a selection mesh or a random catalogue."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unevolve.config.data import DataSection
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError, counted
from unevolve.forward.sighted import blurred
from unevolve.io.catalogs.catalog import Catalog
from unevolve.io.catalogs.painting import paint_catalog
from unevolve.io.catalogs.randoms import open_like
from unevolve.io.meshes.fields import open_checked
from unevolve.io.meshes.resample import read_coarsened
from unevolve.mesh.algebra import mean
from unevolve.mesh.protocol import Mesh
from unevolve.parallel import together

#: A cell is observed if its selection is above this share of a typical tracer's. Randoms blur the edges.
_LEAST_SELECTION, _LEAST_RANDOMS = 1e-3, 0.1


@dataclass(frozen=True)
class Footprint:
    #: None where every cell is.
    observed: np.ndarray | None = None
    #: The expected density of tracers, 1 on average over the observed cells; None where it is even.
    selection: np.ndarray | None = None
    #: The number of randoms, of equal weight, in the observed cells.
    randoms: float | None = None
    #: How far they spread along each axis, in Mpc/h.
    spans: np.ndarray | None = None
    #: Where `selection` is the smoothed randoms: what the randoms have beyond it, in the same units.
    detail: np.ndarray | None = None

    def without_detail(self, mesh: Mesh, counts: np.ndarray) -> np.ndarray:
        """Counts n that give δ = (n − randoms) / selection.

        A cell that holds a few randoms cannot be divided by them. Subtracting them is unbiased however few
        they are, keeps the survey's sharp edges, and only adds their shot noise, which mocks are given too.
        """
        if self.detail is None:
            return counts
        return counts - self.detail * (mean(mesh, counts) / mean(mesh, self.selection + self.detail))


def read_cells(
    mesh: Mesh,
    path: str,
    dataset: str | None,
    flat_axis: int | None,
    convert: Callable[[np.ndarray], np.ndarray] = lambda values: values,
    dtype: np.dtype | None = None,
) -> tuple[np.ndarray, tuple[int, ...]]:
    """`convert` of a file's values, averaged into this rank's cells, and their own shape. Collective."""
    stored = open_checked(mesh, path, dataset, flat_axis, finer=flat_axis is None)
    dtype = mesh.dtype if dtype is None else dtype
    with together(mesh.comm), np.errstate(invalid="ignore"):
        if flat_axis is not None:
            return convert(stored.read(mesh.cells, dtype, flat_axis)).astype(dtype), mesh.box.shape
        return read_coarsened(stored, mesh.box, mesh.cells, dtype, convert), stored.array.shape


def refuse_cells(mesh: Mesh, bad: np.ndarray, flat_axis: int | None, fault: str, fix: str) -> None:
    """Raise on all ranks if any cell is `bad`, saying how many are and which is the first."""
    first = (
        np.add(np.unravel_index(bad.argmax(), bad.shape), mesh.cells.start).tolist() if bad.any() else None
    )
    found = [(place, count) for place, count in mesh.comm.allgather((first, int(bad.sum()))) if count]
    if found:
        count = sum(count for _, count in found) // (1 if flat_axis is None else mesh.box.shape[flat_axis])
        place = [index for axis, index in enumerate(min(found)[0]) if axis != flat_axis]
        raise InputError(
            f"{fault} in {counted(count, 'cell')} of the mesh, the first at {place}: {fix}"
        ).on_all_ranks()


def open_randoms(frame: Frame, tracer: DataSection) -> Catalog:
    return open_like(str(tracer.randoms), tracer, frame.cosmology.h).placed(
        frame.box, Cosmology.of(frame.cosmology)
    )


def read_footprint(mesh: Mesh, frame: Frame, tracer: DataSection, flat_axis: int | None) -> Footprint:
    observed = None if tracer.mask is None else _read_mask(mesh, tracer, flat_axis)
    if not (tracer.randoms or tracer.selection):
        return Footprint(observed)

    each_random = detail = None
    if tracer.randoms:
        with together(mesh.comm):
            randoms = open_randoms(frame, tracer)
        density, census = paint_catalog(mesh, randoms)
        each_random = census.weight / census.effective_count
        density, detail = split_randoms(mesh, density, tracer.randoms_smoothing)
    else:
        density = _read_selection(mesh, tracer, observed)
    density = density if observed is None else density * observed
    _require_cells(mesh, density > 0, tracer.footprint_name)
    least = (
        (_LEAST_RANDOMS if tracer.randoms else _LEAST_SELECTION)
        * mean(mesh, density**2)
        / mean(mesh, density)
    )
    found = selected(mesh, density, density > least, each_random, tracer.footprint_name, detail)
    return dataclasses.replace(found, spans=np.subtract(census.high, census.low)) if tracer.randoms else found


def split_randoms(
    mesh: Mesh, randoms: np.ndarray, radius: float | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Painted randoms under a Gaussian, if it has a radius; and the detail that this takes from them."""
    if not radius:
        return randoms, None
    smooth = blurred(mesh, randoms.astype(mesh.dtype), radius)
    return smooth, randoms - smooth


def selected(
    mesh: Mesh,
    density: np.ndarray,
    observed: np.ndarray,
    each_random: float | None,
    name: str,
    detail: np.ndarray | None = None,
) -> Footprint:
    """`density` is the expected one; if it is that of randoms, `each_random` is what one of them adds."""
    _require_cells(mesh, observed, name)
    density = density * observed
    kept = mean(mesh, density)
    count = None if each_random is None else kept * mesh.box.cells / each_random
    scale = mean(mesh, observed) / kept
    detail = None if detail is None else (detail * observed * scale).astype(mesh.dtype)
    return Footprint(observed, (density * scale).astype(mesh.dtype), count, detail=detail)


def _read_mask(mesh: Mesh, tracer: DataSection, flat_axis: int | None) -> np.ndarray:
    def unobserved(values: np.ndarray) -> np.ndarray:
        return np.where((values == 0) | (values == 1), 1 - values, np.nan)

    share, _ = read_cells(mesh, str(tracer.mask), tracer.mask_dataset, flat_axis, unobserved)
    fix = f"use 1 for observed and 0 for not; a completeness between them is a {tracer.section}.selection"
    refuse_cells(mesh, np.isnan(share), flat_axis, f"the mask {tracer.mask} is neither 0 nor 1", fix)
    # A cell of a coarser mesh is observed only if all that goes into it is.
    _require_cells(mesh, share == 0, f"the mask {tracer.mask}")
    return share == 0


def _read_selection(mesh: Mesh, tracer: DataSection, observed: np.ndarray | None) -> np.ndarray:
    def usable(values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), 0, np.where((values >= 0) & np.isfinite(values), values, np.nan))

    density, _ = read_cells(mesh, str(tracer.selection), tracer.selection_dataset, None, usable)
    density = density if observed is None else np.where(observed, density, 0)
    fault = f"the selection {tracer.selection} is negative or infinite"
    refuse_cells(mesh, np.isnan(density), None, fault, "give the expected density, and 0 where unobserved")
    return density.astype(float)


def _require_cells(mesh: Mesh, observed: np.ndarray, name: str) -> None:
    none = mean(mesh, observed) == 0
    with together(mesh.comm):
        if none:
            raise InputError(f"{name} leaves no cell observed: it must be above zero where there are data")
