"""The settings that fit a file, each with the reason for it."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from scipy.fft import next_fast_len
from scipy.optimize import brentq

from unevolve.commands.choices import weights_for
from unevolve.config import Config, config_from_dict
from unevolve.config.data import DEFAULT_NOISE_POWER
from unevolve.config.load import apply_override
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
#: A simulation with at most this many particles for each cell's side is copied by the mocks, not refined.
_COARSE = 2
_SHAPING = re.compile(r"\s*(box\.|cosmology\.|model\.redshift_space).*=\s*\S")


def settings_for(
    path: str | Path,
    found: PowerDescription | MeshDescription | CatalogDescription,
    overrides: Sequence[str] = (),
) -> Settings:
    """`overrides` are those of --set. They win, and the other settings are chosen to suit them."""
    settings: Settings = {section: {} for section in _SECTIONS}
    tables: dict[str, Any] = {}
    for override in overrides:
        apply_override(tables, override)
    base = {"box": {"size": 100.0, "mesh": 16}, "truth": {"solver": "model"}}
    given = config_from_dict(base, ".", filter(_SHAPING.match, overrides))
    given_keys = {f"{section}.{word}" for section, keys in tables.items() for word in keys}
    request = _Request(given, given_keys)
    # The config is printed, so nothing is known of where it will be saved.
    absolute = os.path.abspath(path)
    if isinstance(found, PowerDescription):
        _frame(settings, request, request.size(np.full(3, 64 * CELL)), np.full(3, 64), "Mpc/h")
        settings["cosmology"] = {"power": (absolute, ""), **power_keys(found)}
    elif isinstance(found, MeshDescription):
        _for_mesh(settings, request, absolute, found)
    else:
        _for_catalog(settings, request, absolute, found)
    if overrides:
        _impose(settings, overrides)
    return {section: keys for section, keys in settings.items() if keys}


@dataclass(frozen=True)
class _Request:
    """The keys of --set, and a config that holds those on which other choices depend."""

    config: Config
    keys: set[str]

    def value(self, name: str, otherwise: Any) -> Any:
        return attrgetter(name)(self.config) if name in self.keys else otherwise

    def size(self, otherwise: np.ndarray) -> np.ndarray:
        return np.array(self.value("box.size", otherwise))


def _impose(settings: Settings, overrides: Sequence[str]) -> None:
    """Put the overrides in, checked with the rest and with their paths made absolute."""
    tables = {
        section: {word: value for word, (value, _) in keys.items() if not word.startswith("#")}
        for section, keys in settings.items()
    }
    for override in overrides:
        apply_override(tables, override)
    checked = config_from_dict(tables).to_dict()
    for section, keys in tables.items():
        before = settings.get(section, {})
        kept = {
            word: entry for word, entry in before.items() if word.startswith("#") and word[2:] not in keys
        }
        asked = {
            name.partition("=")[0].strip().split(".")[1]
            for name in overrides
            if name.strip().startswith(f"{section}.")
        }
        for word, value in keys.items():
            if word not in asked:
                kept[word] = before[word]
            else:
                kept[word] = (
                    checked[section].get(word, value) if isinstance(value, str | list) else value,
                    "by --set",
                )
        settings[section] = kept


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


def _frame(settings: Settings, request: _Request, size: np.ndarray, mesh: np.ndarray, source: str) -> float:
    """Set the box, and the smoothing and bins for noisy data. Returns the noise power that suits them."""
    mesh = np.array(request.value("box.mesh", mesh))
    cell = float(np.max(size / mesh))
    settings["box"] = {"size": (_per_axis(size), source), "mesh": (_per_axis(mesh), "cells along each axis")}
    settings["model"]["smoothing"] = _rounded(6 * cell / CELL), "Gaussian radius in Mpc/h, about one cell"
    _bins(settings, size, 0.4 * CELL / cell)
    return _rounded(DEFAULT_NOISE_POWER * (cell / CELL) ** 3)


def _bins(settings: Settings, size: np.ndarray, k_max: float) -> None:
    least = max(7.5 / float(size.min()), k_max / 41)
    unit = 10.0 ** math.floor(math.log10(least))
    width = _rounded(math.ceil(least / unit - 1e-6) * unit)
    bins = max(1, round(k_max / width))
    settings["bins"] = {"width": (width, "h/Mpc"), "k_max": (_rounded(bins * width, 6), "")}


def _without_added_noise(settings: Settings, request: _Request) -> None:
    """Weights and bins for data that ingest smooths."""
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    stated = {
        word: v for word, (v, _) in settings["cosmology"].items() if f"cosmology.{word}" not in request.keys
    }
    cosmology = replace(request.config.cosmology, **stated)
    weights = weights_for(cosmology, float(np.max(size / mesh)), request.value("model.redshift_space", False))
    settings["model"]["smoothing"] = _rounded(weights.smoothing), "Gaussian radius in Mpc/h"
    settings["model"]["error_power"] = _rounded(weights.error_power), "(Mpc/h)^3: a weight, not noise"
    settings["data"]["noise_power"] = 0.0, "no noise is added"
    _bins(settings, size, weights.k_max)


def _mocks(settings: Settings, request: _Request, particles: int | None) -> None:
    """`particles` is the side of the data's simulation, where that is known."""
    truth = settings["truth"]
    if request.keys & {"truth.particles", "truth.solver", "data.mocks", "estimator.mock_function"}:
        return
    if particles and particles <= _COARSE * np.max(settings["box"]["mesh"][0]):
        truth["particles"] = particles, "a side, as in the data: CHECK that force_mesh and steps match too"
        return
    doubt = "" if particles else "; for data from a coarse simulation, give its `particles` instead"
    truth["converge"] = True, f"finer mocks correct the cheap ones{doubt}"
    truth["steps"] = 5, "of the cheap mocks"


def _cosmology(settings: Settings, request: _Request, header: Header) -> None:
    keys = settings["cosmology"]
    limits = {"redshift": (0, 1000), "omega_m": (0.05, 1), "omega_b": (0.005, 0.2), "h": (0.3, 1.2)}
    for word, (low, high) in limits.items():
        value = getattr(header, word)
        if value is not None and low <= value <= high:
            keys[word] = _rounded(value, 6), "by the file's header"
    keys.setdefault("redshift", (0.0, "CHECK: the file does not say"))
    keys["power"] = "camb", "Planck 2015 but for the keys above; or the path of a linear P(k) table"
    a = 1 / (1 + request.value("cosmology.redshift", keys["redshift"][0]))
    if a < 0.2:
        settings["truth"]["start"] = max(1e-3, _rounded(a / 4)), "the scale factor at which mocks start"


def _for_mesh(settings: Settings, request: _Request, path: str, found: MeshDescription) -> None:
    stored, data = found.stored, settings["data"]
    flat = len(stored.array.shape) == 2
    shape = np.array([*stored.array.shape, stored.array.shape[0]][:3])
    size, source = shape * CELL, "CHECK: Mpc/h; the file does not say, so this is a placeholder"
    if stored.box_size is not None and np.all(np.isfinite(stored.box_size) & (stored.box_size > 0)):
        size, source = np.resize(stored.box_size, 3), "Mpc/h, by the file's header"
        size = size / (1000 if stored.header.length is None and size.max() > 2e4 else 1)
    size, raw = request.size(size), found.white_noise is None
    # A clean mesh is coarsened by a whole factor, down to cells of about the usual size.
    limit = min(CELL * 1.1 / float(np.max(size / shape)), shape.min() / _SIDES[0]) if raw and not flat else 1
    factor = max(f for f in range(1, max(1, int(limit)) + 1) if not np.any(shape % f))
    noise = _frame(settings, request, size, shape // factor, source)
    _cosmology(settings, request, stored.header)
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
    _mocks(
        settings,
        request,
        round(totals.max() ** (1 / 3)) if totals is not None and not data.get("shot_noise") else None,
    )
    if flat:
        data["raw"] = True, "CHECK: ingest smooths the map and adds noise"
        data["noise_power"] = noise, "(Mpc/h)^2"
    elif found.white_noise is None:
        data["raw"] = True, "no floor of white noise was seen, so ingest smooths the field"
        _without_added_noise(settings, request)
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


def _for_catalog(settings: Settings, request: _Request, path: str, found: CatalogDescription) -> None:
    catalog, data = found.catalog, settings["data"]
    size, source, length = catalog.box, "Mpc/h, by the file's header", catalog.length
    if size is None:
        size, source = _enclosing(found), "CHECK: Mpc/h; the file does not say, so this encloses its points"
        if not catalog.length_known and size.max() > 2e4:
            size, length = size / 1000, 1e-3
    size, side = request.size(size), round(found.count ** (1 / 3))
    complete = is_complete_snapshot(catalog, found.count, (0, 0, 0))
    longest = np.clip(size.max() / CELL, *_SIDES)
    longest = min(longest, side) if complete else longest
    mesh = np.array([2 * next_fast_len(max(1, round(n / 2)), True) for n in size / size.max() * longest])
    _frame(settings, request, size, mesh, source)
    _cosmology(settings, request, catalog.header)
    data["catalog"] = path, f"{found.count} points"
    if len(found.groups) > 1:
        data["dataset"] = catalog.columns.group, "of " + ", ".join(found.groups)
    if catalog.header.length is None:
        data["length_unit"] = unit_name(length), "CHECK: the file does not say"
    if catalog.columns.unexplained:
        data["# weight"] = 4, "CHECK: columns after the third have no names; see also the key velocity"
    _without_added_noise(settings, request)
    _mocks(settings, request, side if complete else None)
    if catalog.columns.velocity:
        settings["model"]["redshift_space"] = False, "true moves the points by their velocities"
    if complete:
        data["shot_noise"] = False, f"{side}^3 particles: taken for a whole simulation"
    else:
        power = np.prod(size) / found.effective_count
        data["shot_noise"] = True, f"1/n = {power:.4g} (Mpc/h)^3, in the noise model and in the mocks"
        settings["parameters"]["bias"] = 1.0, "CHECK: the tracers' linear bias, which halos have above 1"
