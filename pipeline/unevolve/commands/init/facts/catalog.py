"""The facts of a catalogue or a snapshot in a periodic box."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from unevolve.commands.init.draft import Draft, per_axis
from unevolve.commands.init.facts.cosmology import cosmology_of, write_cosmology
from unevolve.commands.init.facts.kinds import Facts, Matter, Tracers
from unevolve.commands.init.request import Request
from unevolve.commands.init.rules.scales import CELL, longest_side
from unevolve.config.data import DEFAULT_MASS_POWER
from unevolve.io.catalogs.catalog import Catalog, is_complete_snapshot
from unevolve.io.catalogs.columns import mass_column, possible_velocities, sky_frame
from unevolve.io.catalogs.doubts import count_doubts
from unevolve.io.description import CatalogDescription
from unevolve.io.header import unit_name
from unevolve.survey.audit.uniformity import gradient_in


def _enclosing(found: CatalogDescription) -> np.ndarray:
    """The roundest sides, in the file's unit, that points spread through a periodic box would nearly fill."""
    spans = np.maximum(found.high - found.low, 1e-3) / found.catalog.length
    slack = min(0.2, 20 / found.count + 1e-4)
    if spans.max() < spans.min() * (1 + slack):
        spans = np.full(3, spans.max())
    sides = []
    for span in spans.tolist():
        steps = 10.0 ** (math.floor(math.log10(span)) - np.arange(6))
        ends = np.ceil(span * (1 - 1e-6) / steps) * steps
        sides.append(ends[ends <= span * (1 + slack)][0])
    return np.array(sides)


def _in_h(found: CatalogDescription, h: float) -> CatalogDescription:
    """A file in Mpc or kpc was measured with Planck's h, and is now measured with this one."""
    ratio = h / found.catalog.h
    catalog = replace(found.catalog, length=found.catalog.length * ratio, h=h)
    return replace(found, catalog=catalog, low=found.low * ratio, high=found.high * ratio)


def _velocity_doubts(catalog: Catalog) -> Iterator[str]:
    """For redshift space. A bare table of positions can only be meant as it is."""
    if sum(catalog.rows.members.values()) == 3 and catalog.header.box is None:
        return
    names = possible_velocities(catalog.rows, catalog.columns)
    others = f", such as {', '.join(names[:6])}" if names else ""
    yield (
        f"No velocities were found in {catalog.path}, so its points are taken to be in redshift space "
        f"already. If they are not, set data.velocity to the velocities' columns{others}."
    )


def measure_catalog(draft: Draft, request: Request, path: str, found: CatalogDescription) -> Facts:
    catalog, data = found.catalog, draft["data"]
    if catalog.header.h is None and "cosmology.h" in request.keys and catalog.unit in ("Mpc", "kpc"):
        found = _in_h(found, request.cosmology.h)
        catalog = found.catalog
    size, source, length = catalog.box, "Mpc/h, by the file's header", catalog.length
    if size is None:
        size = _enclosing(found) * length
        source = "CHECK: Mpc/h; the file does not say, so this encloses its points"
        source += "; it is no cube, so is this only one slab?" * bool(np.ptp(size))
        if not catalog.length_known and size.max() > 2e4:
            size, length = size / 1000, 1e-3
    size = np.array(request.value("box.size", size))
    draft["box"]["size"] = per_axis(size), source
    write_cosmology(draft, request, catalog.header)

    data["catalog"] = path, f"{found.count} points"
    if not request.data.coordinates and (frame := sky_frame(catalog.rows, catalog.keys)):
        advice = "CHECK: it also has angles and redshifts; for a survey, give `init` --randoms or --mask"
        data["# coordinates"] = frame, advice
    if len(found.groups) > 1:
        data["dataset"] = catalog.columns.group, "of " + ", ".join(found.groups)
    if found.within_unit_cube and size.min() / length > 2:
        length = float(size.max())
        data["length_unit"] = "box", "the positions span one unit"
    elif catalog.header.length is None:
        data["length_unit"] = unit_name(length), "CHECK: the file does not say"
    elif catalog.unit in ("Mpc", "kpc"):
        check = "" if catalog.header.h else "; CHECK that cosmology.h is the simulation's"
        data["length_unit"] = catalog.unit, f"as the file says{check}"
    if catalog.columns.unexplained:
        data["# weight"] = 4, "CHECK: columns after the third have no names; see also the key velocity"
    if catalog.columns.velocity:
        draft["model"]["redshift_space"] = False, "true moves the points by their velocities"
        if request.model.redshift_space:
            advice = "CHECK: needed if the points are in redshift space already, or they move twice"
            data["# velocity"] = "none", advice
    elif request.model.redshift_space and not request.data.velocity:
        for doubt in _velocity_doubts(catalog):
            data.doubt(doubt)
    for doubt in count_doubts(path, found.count):
        data.doubt(doubt)
    complete = is_complete_snapshot(catalog, found.count, (0, 0, 0))
    side = round(found.count ** (1 / 3))
    shot = f"1/n = {np.prod(size) / found.effective_count:.4g} (Mpc/h)^3, in the noise model and in the mocks"
    data["shot_noise"] = (False, f"{side}^3 particles: a whole simulation") if complete else (True, shot)
    data["noise_power"] = 0.0, "no noise is added"

    cosmology = cosmology_of(request, catalog.header)
    if complete or catalog.particle_type is not None or "data.shot_noise" in request.keys:
        longest = min(longest_side(size, CELL), side if complete else math.inf)
        sides = [2 * next_fast_len(max(1, round(n / 2)), True) for n in size / size.max() * longest]
        mesh = np.array(request.value("box.mesh", sides))
        return Matter(request, cosmology, size, mesh, noise="none", particles=side if complete else None)
    if mass := mass_column(catalog.rows, catalog.columns.group):
        power = request.data.mass_power or DEFAULT_MASS_POWER
        data["mass"] = mass, f"weights by mass^{power:g} lower the noise; remove it to count each alike"
    footprint = request.keys & {"data.randoms", "data.selection", "data.mask", "data.templates"}
    if not footprint and (gradient := gradient_in(found, size.tolist(), length)):
        data["# randoms"] = "randoms.npy", f"CHECK: {gradient.sentence(path, request.data)}"
    density = found.count / float(np.prod(size))
    return Tracers(
        request, cosmology, size, request.mesh, density=density, has_masses=bool(mass), catalog=catalog
    )
