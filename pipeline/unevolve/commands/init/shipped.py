"""How a sky catalogue is read as it is shipped: its redshifts' frame, its groups and its magnitudes."""

from dataclasses import replace
from typing import Any

from unevolve.commands.init.settings import Request
from unevolve.config.data import DEFAULT_LUMINOSITY_POWER
from unevolve.io.catalog import Catalog, open_catalog
from unevolve.io.columns import single_columns
from unevolve.io.description import CatalogDescription, stride
from unevolve.io.rows import Column, label
from unevolve.io.sky.flux_limited import MOST_ROWS
from unevolve.io.sky.luminosity import real_magnitudes
from unevolve.io.sky.names import find_group, find_magnitude, find_redshifts, names_rest_frame
from unevolve.io.sky.reading import sample
from unevolve.survey.sky.flux_selection import flux_limit


def as_shipped(
    request: Request, found: CatalogDescription
) -> tuple[CatalogDescription, dict[str, tuple[Any, str]]]:
    """The catalogue as it will be read, and the keys of [data] that say so."""
    catalog, keys = found.catalog, found.catalog.keys
    names, chosen = single_columns(catalog.rows, catalog.columns.group), dict[str, tuple[Any, str]]()
    name = label(catalog.rows, catalog.columns.position[2:])
    if not keys.position:
        name = next((n for n in find_redshifts(names, "cmb") if names_rest_frame(n) == "cmb"), name)
    if not keys.frame and (frame := names_rest_frame(name)):
        chosen["frame"] = frame, f"of the redshifts, by the name {name}"
    elif not keys.frame and request.goal == "maps":
        chosen["# frame"] = "heliocentric", f"CHECK: {name} is taken to be in the frame of the CMB"
    if request.goal == "maps":
        chosen |= _flux_limited(catalog, names)
    keys = replace(keys, **{word: value for word, (value, _) in chosen.items() if not word.startswith("#")})
    if keys.magnitude and keys.luminosity_power is None:
        keys = replace(keys, luminosity_power=DEFAULT_LUMINOSITY_POWER)
    return replace(found, catalog=open_catalog(catalog.path, keys, 1.0, catalog.rows)), chosen


def _flux_limited(catalog: Catalog, names: dict[str, Column]) -> dict[str, tuple[Any, str]]:
    keys, chosen = catalog.keys, dict[str, tuple[Any, str]]()
    if (catalog.count or 0) > MOST_ROWS or stride(catalog) > 1:
        return chosen
    magnitude = keys.magnitude or find_magnitude(names)
    column = catalog.columns.magnitude[0] if keys.magnitude else names.get(str(magnitude))
    if column and (limit := flux_limit(real_magnitudes(sample(catalog.rows, [column])[:, 0]))):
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
