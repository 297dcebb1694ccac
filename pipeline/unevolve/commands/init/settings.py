"""What `init --from` sets for any kind of data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from unevolve.commands.init.weights import weights_for
from unevolve.config import Config
from unevolve.config.data import DEFAULT_NOISE_POWER, DataSection
from unevolve.config.spectra import CosmologySection
from unevolve.io.header import Header

#: By section and key: a value and a comment. A key that starts with # is only a suggestion.
Settings = dict[str, dict[str, tuple[Any, str]]]
#: The cell of the paper's analysis, in Mpc/h. Smoothing, noise and bins are scaled from it.
CELL = 750 / 128
SIDES = (16, 256)
#: In Mpc/h: cells whose bins reach k = 0.3 h/Mpc, where BOSS's and DESI's fits of the BAO end.
_BAO_CELL = 7.0
#: A simulation with at most this many particles for each cell's side is copied by the mocks, not refined.
_COARSE = 2
#: The share of the bandpowers' reach in k that a tracer's cosmology uses. At z = 0.5 that is k = 0.25 h/Mpc,
#: about where one-loop analyses of the power spectrum stop.
COSMOLOGY_REACH = 0.8


@dataclass(frozen=True)
class Request:
    """The keys of --set, and a config that holds those on which other choices depend."""

    config: Config
    keys: set[str]
    data: DataSection
    estimated: Sequence[str]
    calibration_size: float | None
    #: That of --for.
    goal: str
    #: That of --set box.rotation; and whether --turn asks for the best one.
    rotation: tuple[float, float, float] | None = None
    turn: bool = False
    #: That of --set bins.k_max.
    k_max: float = math.inf

    @property
    def reach(self) -> float:
        """The wavenumber beyond which a tracer's cells need not be fine, before the goal coarsens them."""
        return self.k_max / (COSMOLOGY_REACH if self.goal == "cosmology" else 1)

    def value(self, name: str, otherwise: Any) -> Any:
        return attrgetter(name)(self.config) if name in self.keys else otherwise

    def size(self, otherwise: np.ndarray) -> np.ndarray:
        return np.array(self.value("box.size", otherwise))


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def longest_side(size: np.ndarray, cell: float) -> float:
    """The cells along a box's longest side. A large box has coarser ones, but keeps the BAO."""
    return float(np.clip(size.max() / cell, SIDES[0], max(SIDES[1], size.max() / _BAO_CELL)))


def tables_of(settings: Settings) -> dict[str, dict[str, Any]]:
    """Without the comments and the suggestions."""
    return {
        section: {word: value for word, (value, _) in keys.items() if not word.startswith("#")}
        for section, keys in settings.items()
    }


def per_axis(values: np.ndarray) -> Any:
    plain = [rounded(v, 10) if isinstance(v, float) else v for v in values.tolist()]
    return plain[0] if len(set(plain)) == 1 else plain


def set_frame(settings: Settings, request: Request, size: np.ndarray, mesh: np.ndarray, source: str) -> float:
    """Set the box, and the smoothing and bins for noisy data. Returns the noise power that suits them."""
    mesh = np.array(request.value("box.mesh", mesh))
    cell = float(np.max(size / mesh))
    settings["box"] = {"size": (per_axis(size), source), "mesh": (per_axis(mesh), "cells along each axis")}
    settings["model"]["smoothing"] = rounded(6 * cell / CELL), "Gaussian radius in Mpc/h, about one cell"
    set_bins(settings, size, 0.4 * CELL / cell)
    return rounded(DEFAULT_NOISE_POWER * (cell / CELL) ** 3)


def set_bins(settings: Settings, size: np.ndarray, k_max: float) -> None:
    least = max(7.5 / float(size.min()), k_max / 41)
    unit = 10.0 ** math.floor(math.log10(least))
    width = rounded(math.ceil(least / unit - 1e-6) * unit)
    bins = max(1, round(k_max / width))
    settings["bins"] = {"width": (width, "h/Mpc"), "k_max": (rounded(bins * width, 6), "")}


def cosmology_of(settings: Settings, request: Request) -> CosmologySection:
    stated = {
        word: v for word, (v, _) in settings["cosmology"].items() if f"cosmology.{word}" not in request.keys
    }
    return replace(request.config.cosmology, **stated)


def set_weights(settings: Settings, request: Request) -> None:
    """Weights and bins for data that ingest smooths."""
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    cosmology = cosmology_of(settings, request)
    weights = weights_for(cosmology, float(np.max(size / mesh)), request.value("model.redshift_space", False))
    settings["model"]["smoothing"] = rounded(weights.smoothing), "Gaussian radius in Mpc/h"
    settings["model"]["error_power"] = rounded(weights.error_power), "(Mpc/h)^3: a weight, not noise"
    settings["data"]["noise_power"] = 0.0, "no noise is added"
    set_bins(settings, size, weights.k_max)


def set_mocks(settings: Settings, request: Request, particles: int | None) -> None:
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


def set_cosmology(settings: Settings, request: Request, header: Header) -> None:
    keys = settings["cosmology"]
    limits = {"redshift": (0, 1000), "omega_m": (0.05, 1), "omega_b": (0.005, 0.2), "h": (0.3, 1.2)}
    for word, (low, high) in limits.items():
        value = getattr(header, word)
        if value is not None and low <= value <= high:
            keys[word] = rounded(value, 6), "by the file's header"
    keys.setdefault("redshift", (0.0, "CHECK: the file does not say"))
    keys["power"] = "camb", "Planck 2015 but for the keys above; or the path of a linear P(k) table"
    a = 1 / (1 + request.value("cosmology.redshift", keys["redshift"][0]))
    if a < 0.2:
        settings["truth"]["start"] = max(1e-3, rounded(a / 4)), "the scale factor at which mocks start"
