"""From a tracer's file to its data vector, with what had to be assumed on the way."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from unevolve.config.data import DataSection
from unevolve.errors import InputError
from unevolve.forward.noise import Noise
from unevolve.io.fields import read_field
from unevolve.io.resample import noise_kept, window_correction
from unevolve.io.summary import Summary
from unevolve.mesh.algebra import mean, product
from unevolve.mesh.random import Seed
from unevolve.parallel import together
from unevolve.survey.emptiness import empty_regions
from unevolve.survey.observation import Survey
from unevolve.survey.source import CatalogSource, MeshSource


def measure(
    survey: Survey, seed: Seed, source: MeshSource | CatalogSource | None = None
) -> tuple[np.ndarray, list[str]]:
    """A file's smoothed and noisy δ, zero where masked; and what had to be assumed of it.

    The file is the tracer's data, unless `source` has a mock of them.
    """
    source = source or survey.source
    assert source is not None
    values = source.read()
    if isinstance(source, CatalogSource):
        return from_counts(survey, values, seed), list(_catalog_doubts(survey, source, values))
    return from_mesh(survey, replace(source.tracer, assignment=source.assignment), values, source.shape, seed)


def from_counts(survey: Survey, counts: np.ndarray, seed: Seed) -> np.ndarray:
    """The data vector of points that have been painted with CIC; `counts` is zero where masked."""
    return survey.observe(survey.smoothed(survey.contrast_of_counts(counts)), seed)


def from_mesh(
    survey: Survey, tracer: DataSection, values: np.ndarray, shape: tuple[int, ...], seed: Seed
) -> tuple[np.ndarray, list[str]]:
    """The data vector of a mesh of `shape` that `tracer` describes, given its averages over the cells."""
    mesh, summary = survey.mesh, summary_of(survey, values)
    quantity = quantity_of(survey, tracer, values, summary)
    doubts = list(_mesh_doubts(tracer, quantity, summary))
    if survey.flat_axis is None and not tracer.templates and summary.high > summary.low:
        count = survey.number_density * mesh.box.volume if survey.number_density else math.inf
        doubts += empty_regions(survey, values + (quantity == "delta"), count, str(tracer.field))
    if quantity == "counts" and tracer.raw:
        field = survey.contrast_of_counts(values)
    else:
        field = (values / (summary.mean if quantity == "counts" else 1) - (quantity != "delta")).astype(
            mesh.dtype
        )
        field = survey.contrast(field) if tracer.raw else field * (survey.noise.weight > 0)

    correction = window_correction(mesh.box, mesh.modes, shape, tracer.assignment)
    if correction is not None:
        field = mesh.c2r(product(mesh.r2c(field), correction.astype(mesh.dtype)))
    if tracer.raw:
        return survey.observe(survey.smoothed(field), seed), doubts
    if correction is not None or shape != mesh.box.shape:
        # The new window has damped the noise with the signal. Topping it up makes it white again.
        lost = np.maximum(1 - noise_kept(mesh.box, mesh.modes, shape, tracer.assignment), 0)
        field += mesh.c2r(product(mesh.r2c(survey.noise.draw(seed)), np.sqrt(lost).astype(mesh.dtype)))
    return field * (survey.noise.weight > 0), doubts


def summary_of(survey: Survey, values: np.ndarray) -> Summary:
    observed = survey.footprint.observed
    return sum(
        survey.mesh.comm.allgather(Summary.of(values if observed is None else values[observed])), Summary()
    )


def quantity_of(survey: Survey, tracer: DataSection, values: np.ndarray, summary: Summary) -> str:
    """What a mesh holds: by its key, or else by its values."""
    found: str | None = summary.quantity(whole_box=survey.footprint.observed is None)
    if survey.flat_axis is not None:
        found = "delta"
    elif tracer.templates:
        found = "density" if 0.5 < _level_under_templates(survey, values, summary) < 1.5 else "delta"
    quantity = found if tracer.quantity == "auto" else tracer.quantity
    # Part of a box, or a contaminant, can have any mean. Otherwise the mean tells δ from 1 + δ.
    checkable = survey.flat_axis is None and not tracer.templates
    wrong = (
        checkable and quantity in ("delta", "density") and abs(summary.mean - (quantity == "density")) > 0.5
    )
    with together(survey.mesh.comm):
        if quantity is None or wrong or (quantity == "counts" and summary.mean <= 0):
            raise InputError(
                f"{tracer.field} has the mean {summary.mean:.4g} and the least value {summary.low:.4g}, "
                f'which do not fit {tracer.section}.quantity = "{tracer.quantity}": set it to "delta" for a '
                'mean near 0, "density" near 1, or "counts"; mask any cells that hold a fill value'
            )
    return quantity


def _level_under_templates(survey: Survey, values: np.ndarray, summary: Summary) -> float:
    """The constant that is left in the data once the templates are fitted."""
    mesh, weight = survey.mesh, survey.noise.weight
    if "mean" in survey.tracer.templates:
        return summary.mean
    templates = [
        np.ones(values.shape, mesh.dtype),
        *(read_field(mesh, path) for path in survey.tracer.templates),
    ]
    # If the templates span a constant too, they take up whichever is chosen.
    with suppress(InputError):
        fit = Noise(mesh, weight, None, [np.where(weight > 0, template, 0) for template in templates])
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


def _catalog_doubts(survey: Survey, source: CatalogSource, counts: np.ndarray) -> Iterator[str]:
    tracer, where, mesh, census = survey.tracer, survey.tracer.section, survey.mesh, source.census
    path, columns = source.catalog.path, source.catalog.columns
    cube = round(census.count ** (1 / 3)) ** 3 == census.count or survey.number_density is None
    if tracer.counts_tracers and tracer.shot_noise is None and source.catalog.particle_type is None and cube:
        taken = "a sample, with" if survey.number_density else "a whole simulation, without"
        yield (
            f"The {census.count} points of {path} are taken for {taken} shot noise: set {where}.shot_noise "
            "to be sure."
        )
    if columns.unexplained and not (tracer.position or tracer.weight or tracer.velocity):
        yield (
            f"Only the first three columns of {path} are used, as x, y and z: see {where}.position, "
            f"{where}.weight and {where}.velocity."
        )
    if survey.config.model.redshift_space and not (source.shift or tracer.velocity or survey.sky):
        yield f"{path} has no velocities, so its points are taken to be in redshift space already."
    if survey.sky:
        yield from survey.sky.notes
    if survey.sky and columns.unused_weights and not tracer.weight:
        yield (
            f"These weights of {path} are not used: {', '.join(columns.unused_weights)}. To choose, set "
            f"{where}.weight."
        )
    lost = 1 - mean(mesh, counts) * mesh.box.cells / census.weight
    if survey.footprint.selection is not None and not tracer.mask and lost > 0.1:
        yield f"{lost:.0%} of {path} lies outside {tracer.randoms or tracer.selection}, and is left out."
    yield from empty_regions(survey, counts, census.effective_count * (1 - lost), path)
    hidden = 1 - survey.noise.observed_fraction
    if tracer.mask and not survey.sky and lost > max(0.5, 1 - (1 - hidden) / 2):
        yield (
            f"The mask {tracer.mask} hides {hidden:.0%} of the box but {lost:.0%} of {path}, so they may be "
            "in different frames: the mask's node (0, 0, 0) is at the position (0, 0, 0), and positions "
            "wrap around."
        )
    if (spans := survey.footprint.spans) is not None and census.count >= 100:
        ratio = spans / np.maximum(np.subtract(census.high, census.low), 1e-30)
        if np.abs(np.log(ratio)).min() > 0.1 and np.ptp(np.log(ratio)) < 0.2:
            yield (
                f"The randoms {tracer.randoms} spread {np.median(ratio):.2f} times as far as {path}, so "
                "their units may differ: give both in one unit."
            )
    cells = survey.noise.observed_fraction * mesh.box.cells
    if survey.footprint.randoms and survey.footprint.randoms < 3 * cells:
        yield (
            f"{tracer.randoms} has {survey.footprint.randoms / cells:.2g} points in a cell, which leaves "
            "false holes in the footprint and can bias the result: use ten or more."
        )
