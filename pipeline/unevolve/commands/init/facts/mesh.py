"""The facts of a mesh or a map."""

import numpy as np

from unevolve.commands.init.draft import Draft, Section, per_axis, rounded
from unevolve.commands.init.facts.cosmology import cosmology_of, write_cosmology
from unevolve.commands.init.facts.kinds import Facts, Matter, Tracers
from unevolve.commands.init.request import Request
from unevolve.commands.init.rules.scales import CELL, SIDES
from unevolve.config.data import DEFAULT_NOISE_POWER
from unevolve.io.description import MeshDescription


def measure_mesh(draft: Draft, request: Request, path: str, found: MeshDescription) -> Facts:
    stored, data = found.stored, draft["data"]
    flat = len(stored.array.shape) == 2
    shape = np.array([*stored.array.shape, stored.array.shape[0]][:3])
    size, source = shape * CELL, "CHECK: Mpc/h; the file does not say, so this is a placeholder"
    if stored.box_size is not None and np.all(np.isfinite(stored.box_size) & (stored.box_size > 0)):
        size, source = np.resize(stored.box_size, 3), "Mpc/h, by the file's header"
        size = size / (1000 if stored.header.length is None and size.max() > 2e4 else 1)
    size = np.array(request.value("box.size", size))
    draft["box"]["size"] = per_axis(size), source
    write_cosmology(draft, request, stored.header)
    # A clean mesh is coarsened by a whole factor, down to cells of about the usual size.
    clean = found.white_noise is None and not flat
    limit = min(CELL * 1.1 / float(np.max(size / shape)), shape.min() / SIDES[0]) if clean else 1
    factor = max(f for f in range(1, max(1, int(limit)) + 1) if not np.any(shape % f))
    mesh = np.array(request.value("box.mesh", shape // factor))
    frame = request, cosmology_of(request, stored.header), size, mesh
    if found.is_mask:
        data["mask"] = path, "only zeros and ones: taken for the mask of a simulated truth"
        if found.others:
            data["mask_dataset"] = stored.name, ""
        return Matter(*frame, uniform=False, noise="added", measured=False)

    _write_field(data, path, found, flat)
    counts = found.quantity == "counts" and not flat
    uniform = found.summary.cells == found.seen and not flat
    totals = None if counts else stored.header.totals
    particles = None if totals is None else round(totals.max() ** (1 / 3))
    if flat:
        data["raw"] = True, "CHECK: ingest smooths the map and adds noise"
        data["noise_power"] = rounded(DEFAULT_NOISE_POWER * (np.max(size / mesh) / CELL) ** 3), "(Mpc/h)^2"
        return Matter(*frame, uniform=uniform, noise="added", particles=particles)
    if found.white_noise is not None:
        data["raw"] = False, "white noise dominates the smallest scales, so it is smoothed and noisy already"
        measured = found.white_noise * float(np.prod(size / shape))
        data["noise_power"] = rounded(measured), "CHECK: (Mpc/h)^3, measured on those scales"
        return Matter(*frame, uniform=uniform, noise="own", particles=particles)
    data["raw"] = True, "no floor of white noise was seen, so ingest applies model.smoothing"
    data["noise_power"] = 0.0, "no noise is added"
    if counts and found.summary.whole_numbers and "data.shot_noise" not in request.keys:
        density = found.summary.mean * float(np.prod(shape / size))
        return Tracers(*frame, uniform=uniform, density=density, in_cells=True)
    return Matter(*frame, uniform=uniform, noise="none", particles=particles)


def _write_field(data: Section, path: str, found: MeshDescription, flat: bool) -> None:
    data["field"] = path, ""
    if found.others:
        data["dataset"] = found.stored.name, "the file also holds " + ", ".join(found.others)
    if flat:
        data["quantity"] = "delta", "a map is taken as it is"
        data["observable"] = "projection", "CHECK: a 2D map, so the box's depth is a placeholder"
        data["# kernel"] = "kernel.txt", "CHECK: needed; a table of distance into the box and weight"
    else:
        doubt = "CHECK: " * (found.quantity is None)
        data["quantity"] = found.quantity or "counts", f"{doubt}the mean is {found.summary.mean:.4g}"
    if found.quantity == "counts" and not flat:
        if found.summary.whole_numbers:
            data["assignment"] = "ngp", "whole numbers: taken for a histogram"
        data["shot_noise"] = True, "CHECK: false if these are not counts of sparse tracers"
    if found.summary.cells < found.seen:
        data["# mask"] = "mask.npy", "CHECK: the field has NaN, which a mask must cover"
