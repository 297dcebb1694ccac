"""The settings for a catalogue or a snapshot in a periodic box."""

import math

import numpy as np
from scipy.fft import next_fast_len

from unevolve.commands.init.settings import (
    CELL,
    Request,
    Settings,
    cosmology_of,
    longest_side,
    set_cosmology,
    set_frame,
    set_mocks,
    set_weights,
)
from unevolve.commands.init.tracers import set_tracers, tracer_mesh
from unevolve.io.catalog import is_complete_snapshot
from unevolve.io.columns import mass_column
from unevolve.io.description import CatalogDescription
from unevolve.io.header import unit_name
from unevolve.survey.audit.uniformity import gradient_in


def _enclosing(found: CatalogDescription) -> np.ndarray:
    """The roundest sides that points spread through a periodic box would nearly fill."""
    spans = np.maximum(found.high - found.low, 1e-3)
    slack = min(0.2, 20 / found.count + 1e-4)
    if spans.max() < spans.min() * (1 + slack):
        spans = np.full(3, spans.max())
    sides = []
    for span in spans.tolist():
        steps = 10.0 ** (math.floor(math.log10(span)) - np.arange(6))
        ends = np.ceil(span * (1 - 1e-6) / steps) * steps
        sides.append(ends[ends <= span * (1 + slack)][0])
    return np.array(sides)


def for_catalog(settings: Settings, request: Request, path: str, found: CatalogDescription) -> None:
    catalog, data = found.catalog, settings["data"]
    size, source, length = catalog.box, "Mpc/h, by the file's header", catalog.length
    if size is None:
        size, source = _enclosing(found), "CHECK: Mpc/h; the file does not say, so this encloses its points"
        source += "; it is no cube, so is this only one slab?" * bool(np.ptp(size))
        if not catalog.length_known and size.max() > 2e4:
            size, length = size / 1000, 1e-3
    size, side = request.size(size), round(found.count ** (1 / 3))
    complete = is_complete_snapshot(catalog, found.count, (0, 0, 0))
    tracers = not complete and catalog.particle_type is None and "data.shot_noise" not in request.keys
    density = found.count / float(np.prod(size))
    set_cosmology(settings, request, catalog.header)
    longest = longest_side(size, CELL)
    longest = min(longest, side) if complete else longest
    mesh = np.array([2 * next_fast_len(max(1, round(n / 2)), True) for n in size / size.max() * longest])
    if tracers:
        mesh = tracer_mesh(cosmology_of(settings, request), size, density, k_max=request.reach)
    set_frame(settings, request, size, mesh, source)

    data["catalog"] = path, f"{found.count} points"
    if len(found.groups) > 1:
        data["dataset"] = catalog.columns.group, "of " + ", ".join(found.groups)
    if found.within_unit_cube and size.min() / length > 2:
        data["length_unit"] = "box", "the positions span one unit"
    elif catalog.header.length is None:
        data["length_unit"] = unit_name(length), "CHECK: the file does not say"
    if tracers and not request.keys & {"data.randoms", "data.selection", "data.mask", "data.templates"}:
        unit = float(size.max()) if data.get("length_unit", [""])[0] == "box" else length
        if gradient := gradient_in(found, size.tolist(), unit):
            data["# randoms"] = "randoms.npy", f"CHECK: {gradient.sentence(path, request.data)}"
    if catalog.columns.unexplained:
        data["# weight"] = 4, "CHECK: columns after the third have no names; see also the key velocity"
    if catalog.columns.velocity:
        settings["model"]["redshift_space"] = False, "true moves the points by their velocities"
        if request.value("model.redshift_space", False):
            data["# velocity"] = (
                "none",
                "CHECK: needed if the points are in redshift space already, or they move twice",
            )
    shot = f"1/n = {np.prod(size) / found.effective_count:.4g} (Mpc/h)^3, in the noise model and in the mocks"
    data["shot_noise"] = (
        not complete,
        f"{side}^3 particles: taken for a whole simulation" if complete else shot,
    )
    if tracers:
        if mass := mass_column(catalog.rows, catalog.columns.group):
            data["mass"] = mass, "weights by mass^0.8, which lowers the noise; remove it to count each alike"
        set_tracers(settings, request, density)
    else:
        set_weights(settings, request)
        set_mocks(settings, request, side if complete else None)
