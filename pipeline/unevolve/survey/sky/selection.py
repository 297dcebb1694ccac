"""A survey's selection, from randoms or from an angular mask and n(z)."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from unevolve.config.data import DataSection
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.forward.dynamics import lattice
from unevolve.io.catalogs.catalog import Catalog, Points, open_catalog
from unevolve.io.catalogs.overlap import FEW_OUTSIDE, check_mask, count_within, elsewhere
from unevolve.io.catalogs.painting import Canvas, require_room, rounds
from unevolve.io.catalogs.plane import PlaneCut, mask_of
from unevolve.io.sky.coordinates import Mask, lengths
from unevolve.io.sky.masks import FINEST_NSIDE, CellMask, PixelCounts, pixel_directions, sampled
from unevolve.io.sky.placement import Placement
from unevolve.mesh.algebra import mean
from unevolve.mesh.box import refined
from unevolve.mesh.protocol import Mesh
from unevolve.parallel import together
from unevolve.survey.audit.agreement import NSIDE
from unevolve.survey.footprint import Footprint, open_randoms, selected, split_randoms
from unevolve.survey.sky.flux_selection import nz_table
from unevolve.survey.sky.radial import Profile

#: A cell is left out if the survey covers less of it, or expects less in it, than these shares of the usual.
_LEAST_COVERAGE, _LEAST_SELECTION = 0.15, 0.04
#: The rim of a list of cells is dropped if it has less than this share of the density within.
_FULL_RIM = 0.9
#: The distances, in Mpc/h, by which points are counted.
_STEP, _STEPS = 0.5, 14000
_COARSE_NSIDE = 128


def outline(mask: Mask, near: float, far: float) -> tuple[np.ndarray, float]:
    """Points all over a survey's near and far ends, as the observer sees them; and its solid angle."""
    pixels = pixel_directions(_COARSE_NSIDE)
    seen = mask(pixels) > 0
    return np.concatenate([pixels[seen] * distance for distance in (near, far)]), 4 * np.pi * float(
        seen.mean()
    )


class Sky:
    """Making one is collective, and so is the first use of `window`, `coverage` and `footprint`."""

    def __init__(self, mesh: Mesh, frame: Frame, tracer: DataSection, placement: Placement) -> None:
        self.mesh, self.frame, self.tracer, self.origin = mesh, frame, tracer, np.array(placement.origin)
        #: Masks and the completeness are equatorial, and all that is on a mesh is along the box's axes.
        self.placement = placement
        #: What was decided on the way, for the user.
        self.notes: list[str] = []
        fiducial = Cosmology.of(frame.cosmology)
        #: The mask that points are cut by.
        self.mask: Mask | None = mask_of(tracer, mesh.comm)
        self.notes += [self.mask.note] if isinstance(self.mask, PlaneCut) and self.mask.note else []
        with together(mesh.comm):
            data = open_catalog(tracer.catalog, tracer, frame.cosmology.h) if tracer.catalog else None
            randoms = open_randoms(frame, tracer) if tracer.randoms else None
        table = nz_table(tracer, data, fiducial, mesh.comm)
        self.notes += [table.note] if table and table.note else []
        if data and self.mask:
            self._check_mask(data.placed(frame.box, fiducial), self.mask)
        data = data and data.placed(frame.box, fiducial, self.mask)
        #: The data's weight by distance, within the mask.
        self.profile = self._count(data) if data else None
        self.randoms = randoms = randoms and randoms.placed(frame.box, fiducial, self.mask)

        self._radial: Callable[[np.ndarray], np.ndarray] | None = None
        if randoms:
            # All that is needed of the randoms is taken in one reading.
            pixels, canvas = PixelCounts(), Canvas(mesh, randoms)
            by_pixel = np.zeros(12 * NSIDE**2)

            def take(points: Points, vectors: np.ndarray) -> None:
                canvas.add(points)
                coarse = pixels.add(vectors) // (FINEST_NSIDE // NSIDE) ** 2
                by_pixel[:] += np.bincount(coarse, points[1], len(by_pixel))

            profile = self._count(randoms, take)
            self.completeness: Mask = pixels.footprint(mesh.comm)
            #: The randoms' weight in each of the audit's pixels.
            self.randoms_by_pixel = mesh.comm.allreduce(by_pixel)
            if data:
                self._check_randoms(data, randoms)
            self._painted = canvas.finished()
            self.near, self.far = profile.limits
        else:
            assert self.mask is not None
            self.completeness, source = self.mask, table or self.profile
            assert source is not None
            near, far = fiducial.comoving_distance(tracer.redshift_range or (0, np.inf))
            self.near, self.far = max(near, source.limits[0]), min(far, source.limits[1])
            ends = self.placement.to_box(outline(self.mask, self.near, self.far)[0])
            low, high = ends.min(0, initial=np.inf), ends.max(0, initial=-np.inf)
            with together(mesh.comm):
                require_room(mesh.box, low, high, tracer.footprint_name)
            self._radial = radial = source.smooth_density() if isinstance(source, Profile) else source
            edges = np.linspace(self.near, self.far, 501)
            profile = Profile(edges, np.diff(edges**3) * radial((edges[1:] + edges[:-1]) / 2))
        self.profile_of_mocks = profile
        self.fine = mesh.resized(refined(mesh.box.shape, 2))

    @property
    def window(self) -> np.ndarray:
        """The completeness about each node of a mesh, `fine`, that is twice as fine."""
        return self._integrals[0]

    @cached_property
    def coverage(self) -> np.ndarray:
        """What the window gives, when it is read at 2³ points in each of its cells and painted.

        Along an axis, that gives the fine nodes at 0, ±1 and ±2 the weights 26, 16 and 3 in 64. So does
        painting the nodes themselves at ±3/8 of a fine cell, which saves the readouts.
        """
        return np.divide(sum(self._painted_at(offsets, self.window) for offsets in self._corners(3 / 8)), 8)

    @cached_property
    def _integrals(self) -> tuple[np.ndarray, np.ndarray]:
        """The window; and without randoms, the expected density. Both from 2³ points in each fine cell."""
        fine, dtype = self.fine, self.mesh.dtype
        window, expected = np.zeros(fine.cells.shape, dtype), np.zeros(self.mesh.cells.shape)
        nodes = [
            (fine.cells.indices(a) * fine.box.cell_size[a] + self.origin[a]).astype(dtype) for a in range(3)
        ]
        for offsets in self._corners(1 / 4):
            x, y, z = (each + offset for each, offset in zip(nodes, offsets, strict=True))
            across = np.stack(np.meshgrid(0.0, y, z, indexing="ij"), -1).reshape(-1, 3) @ self.placement.axes
            density = np.zeros_like(window) if self._radial else None
            for i, depth in enumerate(x):  # a plane stays in the cache
                distance = np.sqrt(depth**2 + y[:, None] ** 2 + z**2).ravel()
                inside = np.flatnonzero((distance > self.near) & (distance <= self.far))
                if not inside.size:
                    continue
                values = self.completeness(across.take(inside, 0) + depth * self.placement.axes[0])
                window[i].ravel()[inside] += values / 8
                if self._radial and density is not None:
                    density[i].ravel()[inside] = values * self._radial(distance[inside])
            if density is not None:
                expected += self._painted_at(offsets, density)
        return window, expected

    def _corners(self, step: float) -> np.ndarray:
        """The eight offsets of ± `step` fine cells along each axis, in Mpc/h."""
        steps = list(itertools.product((-step, step), repeat=3))
        return np.multiply(steps, self.fine.box.cell_size).astype(self.mesh.dtype)

    def _painted_at(self, offsets: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Values on the fine nodes, moved by `offsets` and painted on the mesh."""
        still = lattice(self.fine, [np.zeros(values.shape, values.dtype)] * 3)
        origin = [each + offset for each, offset in zip(still.origin, offsets, strict=True)]
        return self.mesh.route(replace(still, origin=origin), "cic").paint(values)

    @cached_property
    def footprint(self) -> Footprint:
        def above(field: np.ndarray, share: float) -> np.ndarray:
            return field * mean(self.mesh, field) > share * mean(self.mesh, field**2)

        density, each_random = self._integrals[1], None
        if self.randoms:
            density, census = self._painted
            each_random = census.weight / census.effective_count
        density, detail = split_randoms(self.mesh, density, self.tracer.randoms_smoothing)
        observed = above(self.coverage, _LEAST_COVERAGE) & above(density, _LEAST_SELECTION)
        return selected(self.mesh, density, observed, each_random, self.tracer.footprint_name, detail)

    def _seen_from_here(self, catalog: Catalog) -> Iterator[np.ndarray]:
        return (self.placement.to_sky(positions) for positions, _ in rounds(self.mesh, catalog))

    def _count(self, catalog: Catalog, also: Callable[[Points, np.ndarray], None] | None = None) -> Profile:
        """A catalogue's weight by distance. `also` is given each piece, and its equatorial positions."""
        weight = np.zeros(_STEPS)
        for points in rounds(self.mesh, catalog):
            vectors = self.placement.to_sky(points[0])
            steps = np.minimum(lengths(vectors) / _STEP, _STEPS - 1).astype(int)
            weight += np.bincount(steps, points[1], _STEPS)
            if also:
                also(points, vectors)
        weight = self.mesh.comm.allreduce(weight)
        with together(self.mesh.comm):
            if not weight.any():
                raise InputError(
                    f"no point of {catalog.path} is left: check {self.tracer.section}.redshift_range and mask"
                )
        return Profile(_STEP * np.arange(_STEPS + 1), weight)

    def _check_randoms(self, data: Catalog, randoms: Catalog) -> None:
        """Galaxies that the randoms miss would otherwise be blamed on the box."""

        def stray(positions: np.ndarray) -> np.ndarray:
            beyond = np.abs(self.placement.to_box(positions) / self.mesh.box.size - 0.5).max(axis=1) > 0.5
            return beyond & (self.completeness(positions) == 0)

        points, comm = partial(self._seen_from_here, data), self.mesh.comm
        total, kept, strays = count_within(points, [self.completeness, stray], comm)
        with together(comm):
            if kept < 0.1 * total or (strays and kept < (1 - FEW_OUTSIDE) * total):
                raise InputError(elsewhere(data, randoms, self.completeness, 1 - kept / total))

    def _check_mask(self, data: Catalog, mask: Mask) -> None:
        """A mask in another frame loses the points. The rim of a list of cells is often partly covered."""
        inner = mask.interior() if isinstance(mask, CellMask) else mask
        points, comm = partial(self._seen_from_here, data), self.mesh.comm
        total, kept, within = count_within(points, [mask, inner], comm)
        check_mask(data, points, total, kept, comm)
        if kept < (1 - FEW_OUTSIDE) * total:
            self.notes.append(
                f"{1 - kept / total:.0%} of {data.path} lies outside the mask, and is left out."
            )
        if inner is mask or not within or self.tracer.randoms:
            return
        whole, interior = (sampled(m, _COARSE_NSIDE).sum() for m in (mask, inner))
        if (rim := (kept - within) / within * interior / (whole - interior)) < _FULL_RIM:
            self.mask = inner
            self.notes.append(
                f"The cells on the rim of the mask have {rim:.0%} of the density within, and are left out."
            )
