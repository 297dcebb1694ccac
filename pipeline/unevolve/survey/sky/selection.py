"""A survey's selection, from randoms or from an angular mask and n(z)."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from unevolve.config.data import DataSection
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.forward.dynamics import as_observed, sublattices
from unevolve.io.catalogs.catalog import Catalog, open_catalog
from unevolve.io.catalogs.overlap import FEW_OUTSIDE, check_mask, count_within, elsewhere
from unevolve.io.catalogs.painting import paint_catalog, require_room, rounds
from unevolve.io.catalogs.plane import PlaneCut, mask_of
from unevolve.io.sky.coordinates import Mask
from unevolve.io.sky.masks import CellMask, PixelCounts, pixel_directions, sampled
from unevolve.io.sky.placement import Placement
from unevolve.mesh.algebra import combine, mean
from unevolve.mesh.box import refined
from unevolve.mesh.protocol import Mesh, Particles
from unevolve.parallel import together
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
    """Making one is collective."""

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

        each_random, radial = None, None
        if randoms:
            pixels = PixelCounts()
            profile = self._count(randoms, pixels)
            self.completeness: Mask = pixels.footprint(mesh.comm)
            if data:
                self._check_randoms(data, randoms)
            density, census = paint_catalog(mesh, randoms)
            each_random = census.weight / census.effective_count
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
            radial = source.smooth_density() if isinstance(source, Profile) else source
            edges = np.linspace(self.near, self.far, 501)
            profile = Profile(edges, np.diff(edges**3) * radial((edges[1:] + edges[:-1]) / 2))
        self.profile_of_mocks = profile
        self.fine = mesh.resized(refined(mesh.box.shape, 2))
        #: The completeness about each node of a mesh that is twice as fine.
        self.window, expected = self._integrate(radial)
        #: What the same gives, when read at evenly spread particles and painted.
        self.coverage = combine(
            [(1 / 8, mesh.route(p, "cic").paint(self.seen(p))) for p in sublattices(self.fine)]
        )
        self.footprint = self._footprint(density if randoms else expected, each_random)

    def seen(self, particles: Particles) -> np.ndarray:
        """The completeness at each particle. It changes smoothly as they move, which injections need."""
        return self.fine.route(particles, "cic").readout(self.window)

    def _integrate(self, radial: Callable[[np.ndarray], np.ndarray] | None) -> tuple[np.ndarray, np.ndarray]:
        window, expected = np.zeros(self.fine.cells.shape, self.mesh.dtype), np.zeros(self.mesh.cells.shape)
        for part in sublattices(self.fine):
            axes = as_observed(part, self.origin)
            distance = np.sqrt(axes[0] ** 2 + axes[1] ** 2 + axes[2] ** 2)
            inside, values = (distance > self.near) & (distance <= self.far), np.zeros_like(window)
            values[inside] = self.completeness(
                np.transpose([axis[inside] for axis in axes]) @ self.placement.axes
            )
            window += values / 8
            if radial:
                values[inside] *= radial(distance[inside])
                expected += self.mesh.route(part, "cic").paint(values)
        return window, expected

    def _footprint(self, density: np.ndarray, each_random: float | None) -> Footprint:
        def above(field: np.ndarray, share: float) -> np.ndarray:
            return field * mean(self.mesh, field) > share * mean(self.mesh, field**2)

        density, detail = split_randoms(self.mesh, density, self.tracer.randoms_smoothing)
        observed = above(self.coverage, _LEAST_COVERAGE) & above(density, _LEAST_SELECTION)
        return selected(self.mesh, density, observed, each_random, self.tracer.footprint_name, detail)

    def _seen_from_here(self, catalog: Catalog) -> Iterator[np.ndarray]:
        return (self.placement.to_sky(positions) for positions, _ in rounds(self.mesh, catalog))

    def _count(self, catalog: Catalog, pixels: PixelCounts | None = None) -> Profile:
        """A catalogue's weight by distance. Its points are added to `pixels`."""
        weight = np.zeros(_STEPS)
        for positions, weights in rounds(self.mesh, catalog):
            positions = self.placement.to_sky(positions)
            steps = np.minimum(np.linalg.norm(positions, axis=1) / _STEP, _STEPS - 1).astype(int)
            weight += np.bincount(steps, weights, _STEPS)
            if pixels:
                pixels.add(positions)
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
