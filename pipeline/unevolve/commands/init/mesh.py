"""The settings for a mesh or a map."""

import numpy as np

from unevolve.commands.init.settings import (
    CELL,
    SIDES,
    Request,
    Settings,
    rounded,
    set_cosmology,
    set_frame,
    set_mocks,
    set_weights,
)
from unevolve.commands.init.tracers import set_tracers
from unevolve.io.description import MeshDescription


def for_mesh(settings: Settings, request: Request, path: str, found: MeshDescription) -> None:
    stored, data = found.stored, settings["data"]
    flat = len(stored.array.shape) == 2
    shape = np.array([*stored.array.shape, stored.array.shape[0]][:3])
    size, source = shape * CELL, "CHECK: Mpc/h; the file does not say, so this is a placeholder"
    if stored.box_size is not None and np.all(np.isfinite(stored.box_size) & (stored.box_size > 0)):
        size, source = np.resize(stored.box_size, 3), "Mpc/h, by the file's header"
        size = size / (1000 if stored.header.length is None and size.max() > 2e4 else 1)
    size, raw = request.size(size), found.white_noise is None
    # A clean mesh is coarsened by a whole factor, down to cells of about the usual size.
    limit = min(CELL * 1.1 / float(np.max(size / shape)), shape.min() / SIDES[0]) if raw and not flat else 1
    factor = max(f for f in range(1, max(1, int(limit)) + 1) if not np.any(shape % f))
    noise = set_frame(settings, request, size, shape // factor, source)
    set_cosmology(settings, request, stored.header)
    if found.is_mask:
        data["mask"] = path, "only zeros and ones: taken for the mask of a simulated truth"
        data |= {"mask_dataset": (stored.name, "")} if found.others else {}
        return
    data["field"] = path, ""
    if found.others:
        data["dataset"] = stored.name, "the file also holds " + ", ".join(found.others)
    doubt = "CHECK: " * (found.quantity is None)
    data["quantity"] = found.quantity or "counts", f"{doubt}the mean is {found.summary.mean:.4g}"
    if flat:
        data["observable"] = "projection", "CHECK: a 2D map, so the box's depth is a placeholder"
        data["# kernel"] = "kernel.txt", "CHECK: needed; a table of distance into the box and weight"
        data["quantity"] = "delta", "a map is taken as it is"
    elif found.quantity == "counts":
        if found.summary.whole_numbers:
            data["assignment"] = "ngp", "whole numbers: taken for a histogram"
        data["shot_noise"] = True, "CHECK: false if these are not counts of sparse tracers"
    if found.summary.cells < found.seen:
        data["# mask"] = "mask.npy", "CHECK: the field has NaN, which a mask must cover"
    totals = stored.header.totals
    set_mocks(
        settings,
        request,
        round(totals.max() ** (1 / 3)) if totals is not None and not data.get("shot_noise") else None,
    )
    if flat:
        data["raw"] = True, "CHECK: ingest smooths the map and adds noise"
        data["noise_power"] = noise, "(Mpc/h)^2"
    elif found.white_noise is None:
        data["raw"] = True, "no floor of white noise was seen, so ingest smooths the field"
        set_weights(settings, request)
        if (
            found.quantity == "counts"
            and found.summary.whole_numbers
            and "data.shot_noise" not in request.keys
        ):
            set_tracers(settings, request, found.summary.mean * float(np.prod(shape / size)))
    else:
        data["raw"] = False, "white noise dominates the smallest scales, so it is smoothed and noisy already"
        measured = found.white_noise * float(np.prod(size / shape))
        data["noise_power"] = rounded(measured), "CHECK: (Mpc/h)^3, measured on those scales"
        settings["model"]["smoothing"] = settings["model"]["smoothing"][0], "CHECK: the field's own, in Mpc/h"
