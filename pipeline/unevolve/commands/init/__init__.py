"""The settings that fit a file, each with the reason for it."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq

from unevolve.commands.init.calibration import set_calibration
from unevolve.commands.init.capacity import size_doubts
from unevolve.commands.init.catalog import for_catalog
from unevolve.commands.init.cosmology import for_cosmology
from unevolve.commands.init.f_nl import for_f_nl
from unevolve.commands.init.maps import for_maps
from unevolve.commands.init.mesh import for_mesh
from unevolve.commands.init.settings import CELL, Request, Settings, rounded, set_frame, tables_of
from unevolve.commands.init.shipped import as_shipped
from unevolve.commands.init.survey import for_survey
from unevolve.config import config_from_dict
from unevolve.config.data import DataSection
from unevolve.config.keys import read_section
from unevolve.config.load import apply_override
from unevolve.config.sections import BinsSection, BoxSection, CalibrationSection
from unevolve.config.spectra import CosmologySection
from unevolve.errors import InputError
from unevolve.io.columns import sky_frame
from unevolve.io.description import CatalogDescription, MeshDescription, PowerDescription
from unevolve.io.power import ABSURD, growth

_SECTIONS = (
    "box",
    "cosmology",
    "model",
    "truth",
    "data",
    "parameters",
    "priors",
    "halos",
    "estimator",
    "calibration",
    "optimizer",
    "bins",
)
_SHAPING = re.compile(r"\s*(box\.(size|mesh)|cosmology\.(?!free)|model\.redshift_space).*=\s*\S")


def settings_for(
    path: str | Path,
    found: PowerDescription | MeshDescription | CatalogDescription,
    overrides: Sequence[str] = (),
    goal: str = "bandpowers",
    turn: bool = False,
) -> Settings:
    """`overrides` are those of --set. They win, and the other settings are chosen to suit them."""
    settings: Settings = {section: {} for section in _SECTIONS}
    tables: dict[str, Any] = {}
    for override in overrides:
        apply_override(tables, override)
    base = {"box": {"size": 100.0, "mesh": 16}, "truth": {"solver": "model"}}
    given = config_from_dict(base, ".", filter(_SHAPING.match, overrides))
    given_keys = {f"{section}.{word}" for section, keys in tables.items() for word in keys} | tables.keys()
    small = read_section(CalibrationSection, "calibration", tables.get("calibration", {}), Path())
    estimated = tables.get("parameters", {}).get("estimate", ())
    turned = {word: value for word, value in tables.get("box", {}).items() if word == "rotation"}
    rotation = read_section(BoxSection, "box", {"size": 1.0, "mesh": 2, **turned}, Path()).rotation
    request = Request(given, given_keys, data_keys(overrides), estimated, small.size, goal, rotation, turn)
    if "bins.k_max" in given_keys:
        request = replace(request, k_max=read_section(BinsSection, "bins", tables["bins"], Path()).k_max)
    # The config is printed, so nothing is known of where it will be saved.
    absolute = os.path.abspath(path)
    count = float(found.count if isinstance(found, CatalogDescription) else 0)
    if isinstance(found, PowerDescription):
        set_frame(settings, request, request.size(np.full(3, 64 * CELL)), np.full(3, 64), "Mpc/h")
        settings["cosmology"] = {"power": (absolute, ""), **power_keys(found)}
    elif isinstance(found, MeshDescription):
        for_mesh(settings, request, absolute, found)
        count = found.summary.mean * float(np.prod(found.stored.array.shape))
    elif found.catalog.on_sky:
        found, shipped = as_shipped(request, found)
        count = for_survey(settings, request, absolute, found)
        settings["data"] |= shipped
    else:
        for_catalog(settings, request, absolute, found)
        if not request.data.coordinates and (frame := sky_frame(found.catalog.rows, found.catalog.keys)):
            advice = "CHECK: it also has angles and redshifts; for a survey, give `init` --randoms or --mask"
            settings["data"]["# coordinates"] = frame, advice
    if "origin" not in settings["box"]:
        set_calibration(settings, request)
        settings["optimizer"]["start"] = (
            "data",
            "fits start from the data's long waves, and stop within 0.1 sigma",
        )
    if goal == "cosmology":
        for_cosmology(settings, request, count)
        if "f_nl" in str(tables.get("cosmology", {}).get("free")):
            for_f_nl(settings, request, count)
    if goal == "maps":
        survey = found.catalog if isinstance(found, CatalogDescription) and found.catalog.on_sky else None
        for_maps(settings, request, count, survey)
    if overrides or goal != "bandpowers":
        _impose(settings, overrides)
    if turn and "origin" not in settings["box"]:
        raise InputError(f"--turn is for a survey on the sky, and {path} is not one: remove it")
    for doubt in size_doubts(settings):
        settings["box"][f"# {doubt}"] = None, f"CHECK: {doubt}"
    return {section: keys for section, keys in settings.items() if keys}


def data_keys(overrides: Sequence[str]) -> DataSection:
    """What --set says of the data."""
    tables: dict[str, Any] = {}
    for override in overrides:
        apply_override(tables, override)
    return read_section(DataSection, "data", tables.get("data", {}), Path())


def _impose(settings: Settings, overrides: Sequence[str]) -> None:
    """Put the overrides in, checked with the rest and with their paths made absolute."""
    tables = tables_of(settings)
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
    elif table.says_redshift is None and found.has_sigma8 and growth(planck, 1000) < ratio < 1 / ABSURD:
        guess = brentq(lambda z: growth(planck, z) - ratio, 0, 1000)
        keys["power_redshift"] = rounded(guess, 3), "CHECK: not in the file; a guess from its low σ8"
    return keys
