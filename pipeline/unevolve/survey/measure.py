"""From a tracer's file to its data vector, with what had to be assumed on the way."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.forward.likelihoods.gaussian import Noise
from unevolve.io.catalogs.randoms import weight_doubts
from unevolve.io.meshes.resample import noise_kept, window_correction
from unevolve.io.meshes.summary import Summary
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.random import Seed
from unevolve.parallel import together
from unevolve.survey.audit.emptiness import density_doubts
from unevolve.survey.audit.sky import survey_doubts
from unevolve.survey.footprint import open_randoms
from unevolve.survey.neighbours import weighted_by_neighbours
from unevolve.survey.probe import Probe
from unevolve.survey.source import CatalogSource, MeshSource


def measure(probe: Probe, source: MeshSource | CatalogSource, seed: Seed) -> tuple[np.ndarray, list[str]]:
    """The smoothed and noisy δ of the data or of a mock, zero where masked; and what had to be assumed."""
    values = source.read()
    if isinstance(source, CatalogSource):
        doubts = list(_catalog_doubts(probe, source, values))
        if strength := source.tracer.neighbour_weight:
            points = weighted_by_neighbours(
                probe.mesh, probe.geometry, *source.points(), strength, probe.selection
            )
            values = paint_points(probe.mesh, *points) * probe.seen
        return from_counts(probe, probe.footprint.without_detail(probe.mesh, values), seed), doubts
    return from_mesh(probe, replace(source.tracer, assignment=source.assignment), values, source.shape, seed)


def from_counts(probe: Probe, counts: np.ndarray, seed: Seed) -> np.ndarray:
    """The data vector of points that have been painted with CIC; `counts` is zero where masked."""
    return probe.observe(probe.smoothed(probe.contrast_of_counts(counts)), seed)


def from_mesh(
    probe: Probe, tracer: DataSection, values: np.ndarray, shape: tuple[int, ...], seed: Seed
) -> tuple[np.ndarray, list[str]]:
    """The data vector of a mesh of `shape` that `tracer` describes, given its averages over the cells."""
    mesh, summary = probe.mesh, summary_of(probe, values)
    quantity = quantity_of(probe, tracer, values, summary)
    doubts = list(_mesh_doubts(tracer, quantity, summary))
    if probe.flat_axis is None and not tracer.templates and summary.high > summary.low:
        count = probe.number_density * mesh.box.volume if probe.number_density else math.inf
        doubts += density_doubts(probe, values + (quantity == "delta"), count, str(tracer.field))
    if quantity == "counts" and tracer.raw:
        field = probe.contrast_of_counts(values)
    else:
        field = (values / (summary.mean if quantity == "counts" else 1) - (quantity != "delta")).astype(
            mesh.dtype
        )
        field = probe.contrast(field) if tracer.raw else field * probe.seen

    correction = window_correction(mesh.box, mesh.modes, shape, tracer.assignment)
    if correction is not None:
        field = mesh.c2r(product(mesh.r2c(field), correction.astype(mesh.dtype)))
    if tracer.raw:
        return probe.observe(probe.smoothed(field), seed), doubts
    if correction is not None or shape != mesh.box.shape:
        # The new window has damped the noise with the signal. Topping it up makes it white again.
        lost = np.maximum(1 - noise_kept(mesh.box, mesh.modes, shape, tracer.assignment), 0)
        field += mesh.c2r(product(mesh.r2c(probe.white_noise(seed)), np.sqrt(lost).astype(mesh.dtype)))
    return field * probe.seen, doubts


def summary_of(probe: Probe, values: np.ndarray) -> Summary:
    observed = probe.footprint.observed
    return sum(
        probe.mesh.comm.allgather(Summary.of(values if observed is None else values[observed])), Summary()
    )


def quantity_of(probe: Probe, tracer: DataSection, values: np.ndarray, summary: Summary) -> str:
    """What a mesh holds: by its key, or else by its values."""
    found: str | None = summary.quantity(whole_box=probe.footprint.observed is None)
    if probe.flat_axis is not None:
        found = "delta"
    elif tracer.templates:
        found = "density" if 0.5 < _level_under_templates(probe, tracer, values, summary) < 1.5 else "delta"
    quantity = found if tracer.quantity == "auto" else tracer.quantity
    # Part of a box, or a contaminant, can have any mean. Otherwise the mean tells δ from 1 + δ.
    checkable = probe.flat_axis is None and not tracer.templates
    wrong = (
        checkable and quantity in ("delta", "density") and abs(summary.mean - (quantity == "density")) > 0.5
    )
    with together(probe.mesh.comm):
        if quantity is None or wrong or (quantity == "counts" and summary.mean <= 0):
            raise InputError(
                f"{tracer.field} has the mean {summary.mean:.4g} and the least value {summary.low:.4g}, "
                f'which do not fit {tracer.section}.quantity = "{tracer.quantity}": set it to "delta" for a '
                'mean near 0, "density" near 1, or "counts"; mask any cells that hold a fill value'
            )
    return quantity


def _level_under_templates(probe: Probe, tracer: DataSection, values: np.ndarray, summary: Summary) -> float:
    """The constant that is left in the data once the templates are fitted."""
    mesh, templates = probe.mesh, [probe.template(path) for path in ("mean", *tracer.templates)]
    # If the templates span a constant too, they take up whichever is chosen.
    with suppress(InputError):
        fit = Noise(mesh, templates[0], None, templates)
        return float(fit.fit_templates(mesh.r2c(values.astype(mesh.dtype)))[0])
    return summary.mean


def _mesh_doubts(tracer: DataSection, quantity: str, summary: Summary) -> Iterator[str]:
    where = tracer.section
    if quantity != "counts":
        return
    if tracer.quantity == "auto":
        yield (
            f"{tracer.field} has the mean {summary.mean:.4g} and is divided by it. If it counts sparse "
            f'tracers, set {where}.quantity = "counts", which puts their shot noise into the mocks.'
        )
    if summary.whole_numbers and not (tracer.raw and tracer.assignment == "ngp"):
        yield (
            f"{tracer.field} holds whole numbers, as a histogram does: if it is one, set "
            f'{where}.raw = true and {where}.assignment = "ngp".'
        )


def _catalog_doubts(probe: Probe, source: CatalogSource, counts: np.ndarray) -> Iterator[str]:
    tracer, where, mesh, census = source.tracer, probe.tracer.section, probe.mesh, source.census
    path, columns = source.catalog.path, source.catalog.columns
    on_sky, own = probe.geometry.placement is not None, path == probe.tracer.catalog
    cube = round(census.count ** (1 / 3)) ** 3 == census.count or probe.number_density is None
    if tracer.counts_tracers and tracer.shot_noise is None and source.catalog.particle_type is None and cube:
        taken = "a sample, with" if probe.number_density else "a whole simulation, without"
        yield (
            f"The {census.count} points of {path} are taken for {taken} shot noise: set {where}.shot_noise "
            "to be sure."
        )
    if columns.unexplained and not (tracer.position or tracer.weight or tracer.velocity):
        taken = "two angles and a redshift" if source.catalog.sky else "x, y and z"
        yield (
            f"Only the first three columns of {path} are used, as {taken}: see {where}.position, "
            f"{where}.weight and {where}.velocity."
        )
    if probe.frame.redshift_space and not (source.shift or tracer.velocity or on_sky):
        yield f"{path} has no velocities, so its points are taken to be in redshift space already."
    if own and probe.sky:  # too slow for each mock, as it needs the randoms
        yield from survey_doubts(probe.sky, source.catalog, census)
    if on_sky and columns.unused_weights and not tracer.weight:
        yield (
            f"These weights of {path} are not used: {', '.join(columns.unused_weights)}. To choose, set "
            f"{where}.weight to one, or to a list whose product is the weight."
        )
    if own and tracer.randoms and tracer.weight:
        with together(mesh.comm):
            randoms = open_randoms(probe.frame, probe.tracer)
        yield from weight_doubts(source.catalog, randoms)
    lost = 1 - mean(mesh, counts) * mesh.box.cells / census.weight
    if probe.footprint.selection is not None and not tracer.mask and lost > 0.1:
        yield f"{lost:.0%} of {path} lies outside {tracer.footprint_name}, and is left out."
    yield from density_doubts(probe, counts, census.effective_count * (1 - lost), path)
    hidden = 1 - probe.observed_fraction
    if tracer.mask and not on_sky and lost > max(0.5, 1 - (1 - hidden) / 2):
        yield (
            f"The mask {tracer.mask} hides {hidden:.0%} of the box but {lost:.0%} of {path}, so they may be "
            "in different frames: the mask's node (0, 0, 0) is at the position (0, 0, 0), and positions "
            "wrap around."
        )
    if (spans := probe.footprint.spans) is not None and census.count >= 100:
        ratio = spans / np.maximum(np.subtract(census.high, census.low), 1e-30)
        if np.abs(np.log(ratio)).min() > 0.1 and np.ptp(np.log(ratio)) < 0.2:
            yield (
                f"The randoms {tracer.randoms} spread {np.median(ratio):.2f} times as far as {path}, so "
                "their units may differ: give both in one unit."
            )
    cells = probe.observed_fraction * mesh.box.cells
    if probe.footprint.randoms and probe.footprint.randoms < 3 * cells and not tracer.randoms_smoothing:
        yield (
            f"{tracer.randoms} has {probe.footprint.randoms / cells:.2g} points in a cell, which leaves "
            "false holes in the footprint and can bias the result: use ten or more, or set "
            f"{where}.randoms_smoothing to the size of a cell."
        )
