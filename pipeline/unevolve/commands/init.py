"""The settings that fit a file, each with the reason for it."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy.fft import next_fast_len
from scipy.optimize import brentq

from unevolve.config.data import DEFAULT_NOISE_POWER
from unevolve.config.spectra import CosmologySection
from unevolve.io.catalog import is_complete_snapshot
from unevolve.io.description import CatalogDescription, MeshDescription, PowerDescription
from unevolve.io.header import Header, unit_name
from unevolve.io.power import ABSURD, growth

#: By section and key: a value and a comment. A key that starts with # is only a suggestion.
Settings = dict[str, dict[str, tuple[Any, str]]]
#: The cell of the paper's analysis, in Mpc/h. Smoothing, noise and bins are scaled from it.
CELL = 750 / 128
_SIDES = (16, 256)
_SECTIONS = ("box", "cosmology", "model", "truth", "data", "parameters", "bins")


def settings_for(
    path: str | Path, found: PowerDescription | MeshDescription | CatalogDescription
) -> Settings:
    settings: Settings = {section: {} for section in _SECTIONS}
    # The config is printed, so nothing is known of where it will be saved.
    absolute = os.path.abspath(path)
    if isinstance(found, PowerDescription):
        _frame(settings, np.full(3, 64 * CELL), np.full(3, 64), "Mpc/h")
        settings["cosmology"] = {"power": (absolute, ""), **power_keys(found)}
    elif isinstance(found, MeshDescription):
        _for_mesh(settings, absolute, found)
    else:
        _for_catalog(settings, absolute, found)
    return {section: keys for section, keys in settings.items() if keys}


def _rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _per_axis(values: np.ndarray) -> Any:
    plain = [_rounded(v, 10) if isinstance(v, float) else v for v in values.tolist()]
    return plain[0] if len(set(plain)) == 1 else plain


def power_keys(found: PowerDescription) -> dict[str, tuple[Any, str]]:
    """The keys that a table needs in an analysis at z = 0."""
    table, planck = found.table, CosmologySection()
    keys: dict[str, tuple[Any, str]] = {}
    if table.looks_logarithmic:
        keys["power_log10"] = True, "k is negative, so the columns are taken for log10 k and log10 P"
    if table.says_per_mpc:
        keys["power_k_unit"] = "1/Mpc", "by the table's header; converted with cosmology.h"
    ratio = found.spectrum.sigma8() / planck.sigma8
    if table.says_redshift:
        keys["power_redshift"] = table.says_redshift, "by the table's header"
    elif table.says_redshift is None and growth(planck, 1000) < ratio < 1 / ABSURD:
        guess = brentq(lambda z: growth(planck, z) - ratio, 0, 1000)
        keys["power_redshift"] = _rounded(guess, 3), "CHECK: not in the file; a guess from its low σ8"
    return keys


def _frame(settings: Settings, size: np.ndarray, mesh: np.ndarray, source: str) -> float:
    """Set the box, and the smoothing and bins that suit it. Returns the noise power that does."""
    cell = float(np.max(size / mesh))
    settings["box"] = {"size": (_per_axis(size), source), "mesh": (_per_axis(mesh), "cells along each axis")}
    settings["model"]["smoothing"] = _rounded(6 * cell / CELL), "Gaussian radius in Mpc/h, about one cell"
    k_max = 0.4 * CELL / cell
    width = _rounded(max(7.5 / float(size.min()), k_max / 40), 1)
    bins = max(1, round(k_max / width))
    settings["bins"] = {"width": (width, "h/Mpc"), "k_max": (_rounded(bins * width, 6), "")}
    return _rounded(DEFAULT_NOISE_POWER * (cell / CELL) ** 3)


def _cosmology(settings: Settings, header: Header) -> None:
    keys = settings["cosmology"]
    limits = {"redshift": (0, 1000), "omega_m": (0.05, 1), "omega_b": (0.005, 0.2), "h": (0.3, 1.2)}
    for word, (low, high) in limits.items():
        value = getattr(header, word)
        if value is not None and low <= value <= high:
            keys[word] = _rounded(value, 6), "by the file's header"
    keys.setdefault("redshift", (0.0, "CHECK: the file does not say"))
    keys["power"] = "camb", "Planck 2015 but for the keys above; or the path of a linear P(k) table"
    a = 1 / (1 + keys["redshift"][0])
    if a < 0.2:
        settings["truth"]["start"] = max(1e-3, _rounded(a / 4)), "the scale factor at which mocks start"


def _for_mesh(settings: Settings, path: str, found: MeshDescription) -> None:
    stored, data = found.stored, settings["data"]
    flat = len(stored.array.shape) == 2
    shape = np.array([*stored.array.shape, stored.array.shape[0]][:3])
    size, source = shape * CELL, "CHECK: Mpc/h; the file does not say, so this is a placeholder"
    if stored.box_size is not None and np.all(np.isfinite(stored.box_size) & (stored.box_size > 0)):
        size, source = np.resize(stored.box_size, 3), "Mpc/h, by the file's header"
        size = size / (1000 if stored.header.length is None and size.max() > 2e4 else 1)
    raw = found.white_noise is None
    # A clean mesh is coarsened by a whole factor, down to cells of about the usual size.
    limit = min(CELL * 1.1 / float(np.max(size / shape)), shape.min() / _SIDES[0]) if raw and not flat else 1
    factor = max(f for f in range(1, max(1, int(limit)) + 1) if not np.any(shape % f))
    noise = _frame(settings, size, shape // factor, source)
    _cosmology(settings, stored.header)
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
    if found.white_noise is None:
        data["raw"] = True, "no floor of white noise was seen, so ingest smooths the field and adds noise"
        data["noise_power"] = noise, "(Mpc/h)^3"
    else:
        data["raw"] = False, "white noise dominates the smallest scales, so it is smoothed and noisy already"
        measured = found.white_noise * float(np.prod(size / shape))
        data["noise_power"] = _rounded(measured), "CHECK: (Mpc/h)^3, measured on those scales"
        settings["model"]["smoothing"] = settings["model"]["smoothing"][0], "CHECK: the field's own, in Mpc/h"


def _enclosing(found: CatalogDescription) -> np.ndarray:
    """The roundest sides that points spread through a periodic box would nearly fill."""
    spans = np.maximum(found.high - found.low, 1e-3)
    slack = min(0.2, 20 / found.count + 1e-4)
    if spans.max() < spans.min() * (1 + slack):
        spans = np.full(3, spans.max())
    sides = []
    for span in spans.tolist():
        steps = 10.0 ** (math.floor(math.log10(span)) - np.arange(6))
        rounded = np.ceil(span * (1 - 1e-6) / steps) * steps
        sides.append(rounded[rounded <= span * (1 + slack)][0])
    return np.array(sides)


def _for_catalog(settings: Settings, path: str, found: CatalogDescription) -> None:
    catalog, data = found.catalog, settings["data"]
    size, source, length = catalog.box, "Mpc/h, by the file's header", catalog.length
    if size is None:
        size, source = _enclosing(found), "CHECK: Mpc/h; the file does not say, so this encloses its points"
        if not catalog.length_known and size.max() > 2e4:
            size, length = size / 1000, 1e-3
    side = round(found.count ** (1 / 3))
    complete = is_complete_snapshot(catalog, found.count, (0, 0, 0))
    longest = np.clip(size.max() / CELL, *_SIDES)
    longest = min(longest, side) if complete else longest
    mesh = np.array([2 * next_fast_len(max(1, round(n / 2)), True) for n in size / size.max() * longest])
    noise = _frame(settings, size, mesh, source)
    _cosmology(settings, catalog.header)
    data["catalog"] = path, f"{found.count} points"
    if len(found.groups) > 1:
        data["dataset"] = catalog.columns.group, "of " + ", ".join(found.groups)
    if catalog.header.length is None:
        data["length_unit"] = unit_name(length), "CHECK: the file does not say"
    if catalog.columns.unexplained:
        data["# weight"] = 4, "CHECK: columns after the third have no names; see also the key velocity"
    data["noise_power"] = noise, "(Mpc/h)^3 of white noise, added after smoothing"
    if catalog.columns.velocity:
        settings["model"]["redshift_space"] = False, "true moves the points by their velocities"
    if complete:
        data["shot_noise"] = False, f"{side}^3 particles: taken for a whole simulation"
        capped = "; the data have more, and matching them is safer at high k" * bool(side > 2 * mesh.max())
        settings["truth"]["particles"] = min(side, 2 * int(mesh.max())), "a side, in each mock" + capped
    else:
        power = np.prod(size) / found.effective_count
        data["shot_noise"] = True, f"1/n = {power:.4g} (Mpc/h)^3, in the noise model and in the mocks"
        settings["parameters"]["bias"] = 1.0, "CHECK: the tracers' linear bias, which halos have above 1"
