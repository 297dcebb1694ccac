"""The settings for a survey of several regions and redshift bins."""

import itertools
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from unevolve.commands.init import data_keys, settings_for
from unevolve.commands.init.regions import Region
from unevolve.commands.init.settings import Settings
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.description import CatalogDescription, examine, sample_of

#: A collaboration's bin is kept if it holds this share of the galaxies, and its bins if they hold that one.
_LEAST_IN_BIN, _LEAST_IN_BINS = 0.02, 0.5
#: These stay with their part even where all agree, as whoever edits one part will look for them there.
_OWN = ("box.", "data.catalog", "data.randoms", "data.mocks", "data.redshift_range", "cosmology.redshift")


def overrides_of(region: Region, overrides: Sequence[str]) -> list[str]:
    files = {"randoms": region.randoms, "mask": region.mask}
    files |= {"mocks": list(region.mocks)} if region.name else {}  # type: ignore[dict-item]
    own = [f"data.{word}={json.dumps(value, ensure_ascii=False)}" for word, value in files.items() if value]
    return [*overrides, *own]


def settings_of_parts(
    regions: Sequence[Region], redshifts: Sequence[float], overrides: Sequence[str], goal: str, turn: bool
) -> dict[str, Settings]:
    """By name. `redshifts` are the limits of the bins, if the user has chosen some."""
    found = []
    for region in regions:
        described = examine(region.catalog, data_keys(overrides_of(region, overrides)))
        if not (isinstance(described, CatalogDescription) and described.catalog.on_sky):
            raise InputError(
                f"{region.catalog} is not a catalogue on the sky: only a survey has regions and bins"
            )
        found.append(described)
    placed = any(re.match(r"\s*box\.(size|origin|rotation)\b", item) for item in overrides)
    turn = turn or not (placed or goal == "maps")
    chosen = data_keys(overrides).redshift_range
    if chosen and redshifts:
        raise InputError("--redshifts and data.redshift_range both choose the redshifts: keep one")
    bins = [chosen] if chosen else [*itertools.pairwise(redshifts)] or _usual_bins(regions[0], found)

    def of(region: Region, described: CatalogDescription, limits: Sequence[float] | None) -> Settings:
        cut = [f"data.redshift_range={list(limits)}"] if limits else []
        own = settings_for(region.catalog, described, overrides_of(region, [*overrides, *cut]), goal, turn)
        for word in ("randoms", "mask", "mocks", "redshift_range"):
            if word in own["data"]:
                own["data"][word] = own["data"][word][0], ""
        return own

    if not bins:  # the redshifts that all regions reach
        ranges = np.array(
            [of(*each, None)["data"]["redshift_range"][0] for each in zip(regions, found, strict=True)]
        )
        bins = [(float(ranges[:, 0].max()), float(ranges[:, 1].min()))]
        if bins[0][0] >= bins[0][1]:
            raise InputError("the regions have no redshift in common: check --from, or give --redshifts")
    parts = {}
    for number, limits in enumerate(bins, 1):
        alike = [of(*each, limits) for each in zip(regions, found, strict=True)]
        # Regions of one bin are to measure the distance to one redshift.
        mean = np.average(
            [own["cosmology"]["redshift"][0] for own in alike], weights=[f.count for f in found]
        )
        for region, own in zip(regions, alike, strict=True):
            own["cosmology"]["redshift"] = round(float(mean), 3), "the bin's effective redshift"
            parts[
                "_".join(
                    filter(None, [region.name, f"z{number}" if len(bins) > 1 or not region.name else ""])
                )
            ] = own
    return parts


def _usual_bins(region: Region, found: Sequence[CatalogDescription]) -> list[tuple[float, float]]:
    if not region.usual_bins:
        return []
    distances = [np.linalg.norm(piece()[0], axis=1) for each in found for piece in sample_of(each.catalog)]
    edges = Cosmology().comoving_distance(region.usual_bins)  # `examine` has placed the points by the default
    shares = sum(np.histogram(each, edges)[0] for each in distances) / sum(map(len, distances))
    bins = zip(itertools.pairwise(region.usual_bins), np.asarray(shares), strict=True)
    return (
        [limits for limits, share in bins if share > _LEAST_IN_BIN] if np.sum(shares) > _LEAST_IN_BINS else []
    )


def merged(parts: dict[str, Settings]) -> Settings:
    """The sections of one config: what all parts agree on, and then each part's own keys."""
    first = next(iter(parts.values()))

    def is_shared(section: str, word: str, entry: tuple[Any, str]) -> bool:
        others = [own.get(section, {}).get(word) for own in parts.values()]
        same = all(
            other and (other == entry if entry[0] is None else other[0] == entry[0]) for other in others
        )
        return same and not f"{section}.{word}".startswith(_OWN)

    shared = {
        section: {word: entry for word, entry in keys.items() if is_shared(section, word, entry)}
        for section, keys in first.items()
    }
    return {section: keys for section, keys in shared.items() if keys} | {
        f"parts.{name}": {
            (f"# {section}.{word[2:]}" if word.startswith("#") else f"{section}.{word}"): entry
            for section, keys in own.items()
            for word, entry in keys.items()
            if word not in shared.get(section, {})
        }
        for name, own in parts.items()
    }
