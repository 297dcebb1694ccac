"""The frame of a sky catalogue's redshifts, its groups, and its flux limit."""

import math
from dataclasses import replace

import numpy as np

from unevolve.commands.init.draft import Section
from unevolve.commands.init.facts.kinds import Reading
from unevolve.commands.init.request import Entry
from unevolve.config.data import DEFAULT_LUMINOSITY_POWER
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.io.catalogs.catalog import Catalog, open_catalog
from unevolve.io.catalogs.columns import single_columns
from unevolve.io.catalogs.depths import Depths, uneven_depth
from unevolve.io.catalogs.flux_limited import MOST_ROWS, refined
from unevolve.io.catalogs.sky_columns import sample
from unevolve.io.description import sample_of, stride
from unevolve.io.sky.coordinates import Observer
from unevolve.io.sky.luminosity import real_magnitudes
from unevolve.io.sky.masks import PixelCounts
from unevolve.io.tables.names import find_group, find_magnitude, find_redshifts, names_rest_frame
from unevolve.io.tables.rows import Column, label
from unevolve.survey.sky.flux_selection import flux_limit, selection_table

_SHELLS = 8
#: A shell that is so much denser or emptier than its selection shows that to be wrong: no structure is.
_MOST_CONTRAST = 2.0


def as_shipped(data: Section, catalog: Catalog, reading: Reading) -> tuple[Catalog, Depths | None]:
    """The catalogue as it will be read, by keys that are written to `data`; and flux limits that vary."""
    keys, chosen = catalog.keys, dict[str, Entry]()
    names = single_columns(catalog.rows, catalog.columns.group)
    name = label(catalog.rows, catalog.columns.position[2:])
    if not keys.position:
        name = next((n for n in find_redshifts(names, "cmb") if names_rest_frame(n) == "cmb"), name)
    if not keys.frame and (frame := names_rest_frame(name)):
        chosen["frame"] = frame, f"of the redshifts, by the name {name}"
    elif not keys.frame and reading.flux_limited:
        chosen["# frame"] = "heliocentric", f"CHECK: {name} is taken to be in the frame of the CMB"
    depths = uneven_depth(catalog, any_band=True) if reading.flux_limited else None
    if reading.flux_limited:
        chosen |= _flux_limited(catalog, names, depths)
    for word, entry in chosen.items():
        data[word] = entry
    keys = replace(keys, **{word: value for word, (value, _) in chosen.items() if not word.startswith("#")})
    if keys.magnitude and keys.luminosity_power is None:
        keys = replace(keys, luminosity_power=DEFAULT_LUMINOSITY_POWER)
    return open_catalog(catalog.path, keys, 1.0, catalog.rows), depths


def _flux_limited(catalog: Catalog, names: dict[str, Column], depths: Depths | None) -> dict[str, Entry]:
    keys, chosen = catalog.keys, dict[str, Entry]()
    if (catalog.count or 0) > MOST_ROWS or stride(catalog) > 1:
        return chosen
    magnitude = keys.magnitude or find_magnitude(names)
    column = catalog.columns.magnitude[0] if keys.magnitude else names.get(str(magnitude))
    values = real_magnitudes(sample(catalog.rows, [column])[:, 0]) if column else np.empty(0)
    if limit := flux_limit(values):
        limit = depths.common if depths and depths.name == magnitude else limit
        chosen["magnitude"] = magnitude, f"a flux limit of {limit:.2f}; galaxies are weighted by their light"
    if keys.groups:
        return chosen
    if group := find_group(names):
        chosen["groups"] = group, "members are put at their group's mean redshift; 0 is no group"
    elif "magnitude" in chosen:
        chosen["groups"] = "find", "members are put at their group's mean redshift"
    else:
        chosen["# groups"] = "find", "would collapse the fingers of God, for velocities"
    return chosen


def flux_limited_shells(
    catalog: Catalog, cosmology: CosmologySection, limits: tuple[float, float]
) -> tuple[tuple[np.ndarray, np.ndarray] | None, bool]:
    """`Survey.shells`, and whether the selection function of the magnitudes is to stand for n(z)."""
    catalog = replace(catalog, keys=replace(catalog.keys, redshift_range=limits))
    if flux_limit((galaxies := refined(catalog)).magnitude) is None:
        return None, False
    fiducial, pixels = Cosmology.of(cosmology), PixelCounts()
    placed = replace(catalog, observer=Observer(fiducial=fiducial, redshift_range=limits))
    points, weights = map(np.concatenate, zip(*(piece() for piece in sample_of(placed)), strict=True))
    pixels.add(points)
    distance = np.linalg.norm(points, axis=1)
    edges = np.quantile(distance, np.linspace(0, 1, 2 * _SHELLS + 1))
    volumes = 4 * math.pi / 3 * pixels.footprint().values.mean() * np.diff(edges[::2] ** 3)
    shells = edges[1::2] / fiducial.comoving_distance(cosmology.redshift), len(points) / _SHELLS / volumes
    if catalog.keys.randoms:
        return shells, False
    # Each point weighed by one over the selection adds up to its shell's volume, but for structure.
    weights = weights / selection_table(catalog, galaxies, fiducial)(distance)
    # The nearest shell is small enough to lie in a supercluster.
    density = (np.histogram(distance, edges[::2], weights=weights)[0] / volumes)[1:]
    return shells, bool(np.abs(np.log(density / np.median(density))).max() < math.log(_MOST_CONTRAST))
