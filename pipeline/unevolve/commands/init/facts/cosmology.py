"""The cosmology that a file's header states, or that a table of the linear power stands for."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from unevolve.commands.init.draft import Draft, per_axis, rounded
from unevolve.commands.init.facts.kinds import Matter
from unevolve.commands.init.request import Entry, Request
from unevolve.commands.init.rules.scales import CELL
from unevolve.config.spectra import CosmologySection
from unevolve.io.description import PowerDescription
from unevolve.io.header import Header
from unevolve.io.power import ABSURD, growth

_LIMITS = {"redshift": (0, 1000), "omega_m": (0.05, 1), "omega_b": (0.005, 0.2), "h": (0.3, 1.2)}


def _stated(header: Header) -> dict[str, float]:
    values = {word: value for word in _LIMITS if (value := getattr(header, word)) is not None}
    return {word: rounded(v, 6) for word, v in values.items() if _LIMITS[word][0] <= v <= _LIMITS[word][1]}


def cosmology_of(request: Request, header: Header) -> CosmologySection:
    stated = {word: request.value(f"cosmology.{word}", value) for word, value in _stated(header).items()}
    return replace(request.cosmology, **stated)


def write_cosmology(draft: Draft, request: Request, header: Header, **measured: Entry) -> None:
    stated = {word: (value, "by the file's header") for word, value in _stated(header).items()}
    for word, entry in {"redshift": (0.0, "CHECK: the file does not say"), **stated, **measured}.items():
        draft["cosmology"][word] = entry
    draft["cosmology"]["power"] = "camb", "Planck 2015 but for this section's keys; or a linear P(k) table"
    if (a := 1 / (1 + cosmology_of(request, header).redshift)) < 0.2:
        draft["truth"]["start"] = max(1e-3, rounded(a / 4)), "the scale factor at which mocks start"


def measure_power(draft: Draft, request: Request, path: str, found: PowerDescription) -> Matter:
    """For an analysis at z = 0 of data that are simulated from the table."""
    table, planck, keys = found.table, CosmologySection(), draft["cosmology"]
    keys["power"] = path, ""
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
    size = np.array(request.value("box.size", np.full(3, 64 * CELL)))
    mesh = np.array(request.value("box.mesh", np.full(3, 64)))
    draft["box"]["size"] = per_axis(size), "Mpc/h"
    return Matter(request, request.cosmology, size, mesh, noise="added", measured=False)
