"""How a sky catalogue is read as it is shipped: its redshifts' frame, its groups and its magnitudes."""

from dataclasses import replace
from typing import Any

from unevolve.commands.init.settings import Request
from unevolve.config.data import DEFAULT_LUMINOSITY_POWER
from unevolve.io.catalog import open_catalog
from unevolve.io.columns import single_columns
from unevolve.io.description import CatalogDescription
from unevolve.io.rows import label
from unevolve.io.sky.names import find_redshifts, names_rest_frame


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
    keys = replace(keys, **{word: value for word, (value, _) in chosen.items() if not word.startswith("#")})
    if keys.magnitude and keys.luminosity_power is None:
        keys = replace(keys, luminosity_power=DEFAULT_LUMINOSITY_POWER)
    return replace(found, catalog=open_catalog(catalog.path, keys, 1.0, catalog.rows)), chosen
