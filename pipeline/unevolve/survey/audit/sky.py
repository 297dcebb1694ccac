"""The doubts about a survey's data: of their reading, their rows, and their fit to the selection."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from unevolve.cosmology.model import Cosmology
from unevolve.io.catalogs.catalog import Catalog
from unevolve.io.catalogs.doubts import angle_doubts, count_doubts, count_rows, row_doubts, scale_doubts
from unevolve.io.catalogs.painting import Census, rounds
from unevolve.io.sky.masks import FINEST_NSIDE, pixels_of, sampled
from unevolve.parallel import on_root, together
from unevolve.survey.audit import agreement
from unevolve.survey.audit.agreement import NSIDE, PATCHES, SHELLS, Counts
from unevolve.survey.sky.selection import Sky

#: Repeats are looked for among about this many points, which fill scattered pixels.
_SAMPLE = 2**17
#: Two rows are one galaxy if they are within an arcsecond; rounded ones must have one redshift too.
_SAME_ANGLE = math.radians(1 / 3600)
#: The share of repeats that is let pass; more where rounding makes galaxies alike.
_FEW_REPEATS, _FEW_IF_ROUNDED = 0.005, 0.05
#: Where the data give n(z), the randoms' only sets the weights, and may be out by this factor.
_ROUGH_NZ = 2.0


def survey_doubts(sky: Sky, catalog: Catalog, census: Census) -> Iterator[str]:
    """Collective."""
    comm, profile = sky.mesh.comm, sky.profile_of_mocks
    yield from sky.notes
    yield from count_doubts(catalog.path, census.count)
    if catalog.sky:
        with together(comm):
            own = count_rows(catalog, slice(comm.rank, None, comm.size))
        yield from row_doubts(catalog, sum(comm.allgather(own), Counter()))

    edges = np.interp(np.linspace(0, 1, SHELLS + 1), profile.below / profile.below[-1], profile.edges)
    edges[[0, -1]] = sky.near, sky.far
    counts, points, solid_angle = _count(sky, catalog, census, edges)
    gathered, coarse = comm.gather(points), bool(catalog.sky and catalog.sky.coarse)
    repeats = on_root(comm, lambda: _repeats(np.concatenate(gathered or []), coarse))
    if repeats > (_FEW_IF_ROUNDED if coarse else _FEW_REPEATS):
        yield (
            f"About {repeats:.1%} of the rows of {catalog.path} repeat another's position, and are counted "
            "twice: remove the duplicates, or narrow a pattern that matches the same galaxies in two files."
        )
    if (beyond := 1 - counts.cells.sum() / census.effective_count) > 0.05:
        yield (
            f"{beyond:.0%} of {catalog.path} lies beyond the redshifts of {_source_of_nz(sky)}, and is left "
            f"out: check that n(z), or set {sky.tracer.section}.redshift_range."
        )
    if counts.cells.sum() < 1:
        return
    misfits = list(_on_the_sky(sky, catalog, counts))
    yield from misfits
    if misfits or not sky.mask:  # a mask that fits vouches for the angles
        yield from angle_doubts(catalog, bool(misfits))
    yield from scale_doubts(catalog, counts.cells.sum() / counts.volume, sky.far, solid_angle)
    yield from _by_redshift(sky, catalog, counts, edges)


def _count(sky: Sky, catalog: Catalog, census: Census, edges: np.ndarray) -> tuple[Counts, np.ndarray, float]:
    """The counts, this rank's part of a sample of the points, and the footprint's solid angle."""
    comm = sky.mesh.comm
    expected = sky.randoms_by_pixel if sky.randoms else sampled(sky.completeness, NSIDE)
    area = sampled(lambda vectors: sky.completeness(vectors) > 0, NSIDE)
    expected = expected / max(expected.sum(), 1e-30)
    patches = agreement.patches_of(expected)
    found = np.zeros(len(expected))
    cells = np.zeros((PATCHES, SHELLS))
    chosen = [np.empty((0, 3))]
    for positions, weights in rounds(sky.mesh, catalog):
        positions = sky.placement.to_sky(positions)
        distance, fine = np.linalg.norm(positions, axis=1), pixels_of(positions, FINEST_NSIDE)
        # The multiples of the golden ratio spread evenly between 0 and 1.
        chosen.append(positions[fine * 0.6180339887498949 % 1 < _SAMPLE / census.count])
        within = (distance >= sky.near) & (distance <= sky.far)
        weights = within * (1.0 if weights is None else weights) * census.weight / census.squared_weight
        pixels = fine // (FINEST_NSIDE // NSIDE) ** 2
        found += np.bincount(pixels, weights, len(found))
        np.add.at(cells, (patches[pixels], np.searchsorted(edges[1:-1], distance)), weights)
    solid_angle = 4 * np.pi * max(area.mean(), 1 / len(area))
    volumes, randoms = solid_angle * np.diff(edges**3) / 3, sky.footprint.randoms or math.inf
    counts = Counts(comm.allreduce(found), expected, area, comm.allreduce(cells), volumes, randoms)
    return counts, np.concatenate(chosen), solid_angle


def _repeats(points: np.ndarray, coarse: bool) -> float:
    """The share of points that are second copies."""
    if len(points) < 2:
        return 0.0
    distinct = np.unique(points, axis=0)
    copies = float(len(points) - len(distinct))
    if not coarse:
        directions = distinct / np.linalg.norm(distinct, axis=1, keepdims=True)
        gaps = KDTree(directions).query(directions, [2], distance_upper_bound=_SAME_ANGLE)[0]
        copies += np.isfinite(gaps).sum() / 2
    return copies / len(points)


def _on_the_sky(sky: Sky, catalog: Catalog, counts: Counts) -> Iterator[str]:
    tracer = sky.tracer
    selection = tracer.footprint_name
    if empty := agreement.empty_sky(counts):
        yield (
            f"At least {empty[0]:.0%} of the footprint of {selection} holds no galaxy of {catalog.path}, "
            f"about {empty[1]}. That empty sky is taken for a void: cut the footprint to the sky that was "
            "observed, or add the galaxies that are missing."
        )
    elif step := agreement.density_step(counts):
        fix = (
            "give each cap or region the same number of randoms for each galaxy, or weight them so"
            if tracer.randoms
            else "check its completeness, and that both regions hold the same sample"
        )
        yield (
            f"For {selection}, {catalog.path} is {step[0]:.2f} times as dense about {step[1]} as about "
            f"{step[2]}. That is taken for a step in density: {fix}."
        )


def _source_of_nz(sky: Sky) -> str:
    if sky.tracer.nz in ("magnitudes", "data") and not sky.tracer.randoms:
        return f"the {sky.tracer.nz}"
    return f"the randoms {sky.tracer.randoms}" if sky.tracer.randoms else f"the table {sky.tracer.nz}"


def _by_redshift(sky: Sky, catalog: Catalog, counts: Counts, edges: np.ndarray) -> Iterator[str]:
    tracer, profile, fiducial = sky.tracer, sky.profile_of_mocks, Cosmology.of(sky.frame.cosmology)
    even = np.full(SHELLS, 1 / SHELLS)
    if tracer.nz != "data":
        run = agreement.radial_misfit(counts, even)
        fix = f'That is taken for structure: mend the n(z), or set {tracer.section}.nz = "data".'
    else:
        run = agreement.radial_misfit(counts, even, _ROUGH_NZ) if tracer.randoms else None
        fix = "The shot noise is then misjudged: give the randoms the redshifts of the data."
    if not run:
        return
    if not tracer.randoms:
        # Had the table held dN/dz, the weight in a step would be its value times the step in z.
        as_counts = profile.weight / np.diff(profile.edges**3) * np.diff(fiducial.redshift_at(profile.edges))
        shares = np.diff(np.interp(edges, profile.edges, np.append(0, np.cumsum(as_counts))))
        if not agreement.radial_misfit(counts, shares / shares.sum()):
            fix = "It fits as counts and not as a comoving density: if so, name its column dN/dz or counts."
    low, high = fiducial.redshift_at(edges[list(run)])
    yield (
        f"The n(z) of {_source_of_nz(sky)} puts {(run[1] - run[0]) / SHELLS:.0%} of the galaxies at "
        f"redshifts {low:.3g} to {high:.3g}, and {catalog.path} has "
        f"{counts.cells[:, slice(*run)].sum() / counts.cells.sum():.0%} there. {fix}"
    )
