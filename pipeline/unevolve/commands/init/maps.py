"""The settings for the best field, in place of bandpowers. docs/maps.md has how they were chosen."""

import math
from dataclasses import replace

import numpy as np

from unevolve.commands.init.settings import Request, Settings, cosmology_of, per_axis, rounded
from unevolve.commands.init.weights import linear_scales
from unevolve.config.fidelity import even_side
from unevolve.config.rules.surveys import ENOUGH_FOR_MAPS
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.mass_function import heaviest_halos
from unevolve.cosmology.model import Cosmology
from unevolve.io.catalog import Catalog
from unevolve.io.description import sample_of
from unevolve.io.power import growth
from unevolve.io.sky.coordinates import Observer
from unevolve.io.sky.flux_limited import refined
from unevolve.io.sky.masks import PixelCounts
from unevolve.survey.sky.flux_selection import flux_limit, selection_table

_SAMPLES = 8
#: A cell's side over the tracers' spacing; and the most cells, unless bandpowers would have more.
_CELL, _MOST_CELLS = 0.5, 128**3
#: At z = 0, in (Mpc/h)³. On mocks, velocities are as good from 50 to 2000; densities are better with less.
_MODEL_ERROR = 100.0
#: These set the mocks' power. The rest of the tracer model matters to bandpowers alone.
_FITTED = ("bias", "bias_laplacian", "stochasticity", "fingers_of_god")
_SHELLS = 8
#: A shell that is so much denser or emptier than its selection shows that to be wrong: no structure is.
_MOST_CONTRAST = 2.0
#: What satellites add to the bias of halos as rare as the galaxies: on mocks, 0.24 to 0.31 at any depth.
_SATELLITES = 0.3


def for_maps(settings: Settings, request: Request, count: float, catalog: Catalog | None) -> None:
    """`count` tracers would fill the box. `catalog` is a survey's."""
    settings["sampling"] = {
        "count": (_SAMPLES, "they give the maps' errors"),
        "only": (True, "no mocks or response rows, and so no bandpowers"),
    }
    for section in ("estimator", "calibration", "halos"):
        settings[section] = {}
    settings["parameters"].pop("estimate", None)
    if settings["truth"].pop("converge", None):
        settings["truth"].pop("particles", None)
    if "fit" in settings["parameters"]:
        fit = [name for name in settings["parameters"]["fit"][0] if name in _FITTED]
        settings["parameters"]["fit"] = fit, "to the data, at the spectrum of [cosmology]"
        settings["priors"] = {name: prior for name, prior in settings["priors"].items() if name in fit}
    if catalog:
        _for_survey(settings, request, count, catalog)


def _for_survey(settings: Settings, request: Request, count: float, catalog: Catalog) -> None:
    size, mesh = (np.resize(settings["box"][word][0], 3) for word in ("size", "mesh"))
    cosmology, model = cosmology_of(settings, request), settings["model"]
    cell = max(_CELL * (size.prod() / count) ** (1 / 3), (size.prod() / _MOST_CELLS) ** (1 / 3))
    if "box.mesh" not in request.keys:
        mesh = np.maximum(mesh, [even_side(side) for side in size / cell])
        settings["box"]["mesh"] = per_axis(mesh), "cells along each axis"
    if "particles" in settings["truth"]:
        settings["truth"]["particles"] = per_axis(mesh), "of the mocks"
    del model["prior_k_min"]  # the longest waves carry the flows
    model["smoothing"] = 0.0, "shot noise alone limits the fit"
    allowance = _MODEL_ERROR * growth(cosmology, cosmology.redshift) ** 2
    model["error_power"] = rounded(allowance), "(Mpc/h)^3: a weight, not noise"
    settings["optimizer"]["start"] = "data", "fits start from the data's long waves"
    settings["optimizer"]["max_evaluations"] = ENOUGH_FOR_MAPS, "after which a map gains little"
    if catalog.keys.magnitude:
        _for_flux_limit(settings, request, catalog)


def _for_flux_limit(settings: Settings, request: Request, catalog: Catalog) -> None:
    cosmology, limits = cosmology_of(settings, request), tuple(settings["data"]["redshift_range"][0])
    catalog = replace(catalog, keys=replace(catalog.keys, redshift_range=limits))
    if flux_limit((galaxies := refined(catalog)).magnitude) is None:
        return
    fiducial, pixels = Cosmology.of(cosmology), PixelCounts()
    placed = replace(catalog, observer=Observer(fiducial=fiducial, redshift_range=limits))
    points, weights = map(np.concatenate, zip(*(piece() for piece in sample_of(placed)), strict=True))
    pixels.add(points)
    distance = np.linalg.norm(points, axis=1)
    edges = np.quantile(distance, np.linspace(0, 1, 2 * _SHELLS + 1))

    if not request.data.randoms:
        # Each point weighed by one over the selection adds up to its shell's volume, but for structure.
        found = np.histogram(
            distance, edges[::2], weights=weights / selection_table(catalog, galaxies, fiducial)(distance)
        )[0]
        # The nearest shell is small enough to lie in a supercluster.
        density = (found / np.diff(edges[::2] ** 3))[1:]
        if np.abs(np.log(density / np.median(density))).max() < math.log(_MOST_CONTRAST):
            settings["data"]["nz"] = "magnitudes", 'which keeps the radial modes that "data" would lose'
    if "parameters.bias_slope" not in request.keys:
        volumes = 4 * math.pi / 3 * pixels.footprint().values.mean() * np.diff(edges[::2] ** 3)
        depths = edges[1::2] / fiducial.comoving_distance(cosmology.redshift)
        settings["parameters"]["bias_slope"] = (
            _bias_slope(cosmology, depths, len(points) / _SHELLS / volumes),
            "d ln b / d ln distance: only bright galaxies are seen far away",
        )


def _bias_slope(cosmology: CosmologySection, depths: np.ndarray, densities: np.ndarray) -> float:
    """From the heaviest halos at each density. The power law is right at a depth of 1, where `bias` is."""
    power = linear_scales(cosmology)[0]
    biases = [heaviest_halos(power, cosmology.omega_m, density)[1] + _SATELLITES for density in densities]
    x, y = np.log(depths), np.log(biases)
    nearer = np.minimum(x, 0) if x[0] < 0 else x  # where the data are strong
    return round(float(nearer @ (y - np.interp(0, x, y)) / (nearer @ nearer)), 2)
