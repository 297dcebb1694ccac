"""The settings for a survey of several regions and redshift bins."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from unevolve.commands.init.compose import completed, measure, reviewed
from unevolve.commands.init.draft import Draft, Settings
from unevolve.commands.init.facts.kinds import Survey
from unevolve.commands.init.regions import Region
from unevolve.commands.init.request import Request
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.description import CatalogDescription, examine, sample_of

#: A collaboration's bin is kept if it holds this fraction of the galaxies, and its bins if they hold that.
_LEAST_IN_BIN, _LEAST_IN_BINS = 0.02, 0.5
#: These stay with their part even where all agree, as whoever edits one part will look for them there.
_OWN = ("box.", "data.catalog", "data.randoms", "data.mocks", "data.redshift_range", "cosmology.redshift")


def request_of(region: Region, request: Request, limits: Sequence[float] | None) -> Request:
    """With a region's own files, and the limits of a redshift bin."""
    return request.implying(
        {
            "data.randoms": (region.randoms, ""),
            "data.mask": (region.mask, ""),
            "data.mocks": (region.name and region.mocks, ""),
            "data.redshift_range": (limits, "points outside it are left out"),
        }
    )


def settings_of_parts(
    regions: Sequence[Region], redshifts: Sequence[float], request: Request, goal: str
) -> dict[str, Settings]:
    """By name. `redshifts` are the limits of the bins, if the user has chosen some."""
    found = [_described(region, request) for region in regions]
    chosen = request.data.redshift_range
    if chosen and redshifts:
        raise InputError("--redshifts and data.redshift_range both choose the redshifts: keep one")
    bins = [chosen] if chosen else [*itertools.pairwise(redshifts)] or _usual_bins(regions[0], found)

    def measured(limits: Sequence[float] | None) -> Iterator[tuple[Draft, Survey]]:
        for region, described in zip(regions, found, strict=True):
            draft = Draft()
            facts = measure(draft, request_of(region, request, limits), region.catalog, described, goal)
            yield draft, cast(Survey, facts)

    if not bins:  # the redshifts that all regions reach
        lows, highs = zip(*(facts.redshift_range for _, facts in measured(None)), strict=True)
        if max(lows) >= min(highs):
            raise InputError("the regions have no redshift in common: check --from, or give --redshifts")
        bins = [(max(lows), min(highs))]
    parts = {}
    for number, limits in enumerate(bins, 1):
        alike = list(measured(limits))
        # Regions of one bin are to measure the distance to one redshift.
        mean = np.average([facts.cosmology.redshift for _, facts in alike], weights=[f.count for f in found])
        shared = {"cosmology.redshift": (round(float(mean), 3), "the same for all regions of the bin")}
        for region, (draft, facts) in zip(regions, alike, strict=True):
            name = [region.name, f"z{number}" if len(bins) > 1 or not region.name else ""]
            part = replace(facts, request=facts.request.implying(shared), is_part=True)
            parts["_".join(filter(None, name))] = reviewed(completed(draft, part, goal))
    return parts


def _described(region: Region, request: Request) -> CatalogDescription:
    found = examine(region.catalog, request_of(region, request, None).data)
    if not (isinstance(found, CatalogDescription) and found.catalog.on_sky):
        raise InputError(f"{region.catalog} is not a catalogue on the sky: only a survey has parts")
    return found


def _usual_bins(region: Region, found: Sequence[CatalogDescription]) -> list[tuple[float, float]]:
    if not region.usual_bins:
        return []
    distances = [np.linalg.norm(piece()[0], axis=1) for each in found for piece in sample_of(each.catalog)]
    edges = Cosmology().comoving_distance(region.usual_bins)  # `examine` has placed the points by the default
    fractions = np.sum([np.histogram(each, edges)[0] for each in distances], 0) / sum(map(len, distances))
    bins = zip(itertools.pairwise(region.usual_bins), fractions, strict=True)
    return [limits for limits, held in bins if held > _LEAST_IN_BIN and fractions.sum() > _LEAST_IN_BINS]


def merged(parts: dict[str, Settings]) -> Settings:
    """The sections of one config: what all parts agree on, and then each part's own keys."""
    shared: Settings = {}
    for section, keys in next(iter(parts.values())).items():
        for word, (value, _) in keys.items():
            entries = [own[section][word] for own in parts.values() if word in own.get(section, {})]
            same = [entry[0] for entry in entries] == [value] * len(parts)
            if same and not f"{section}.{word}".startswith(_OWN):
                comments = dict.fromkeys(entry[1] for entry in entries)
                shared.setdefault(section, {})[word] = value, " | ".join(comments)
    return shared | {
        f"parts.{name}": {
            (f"# {section}.{word[2:]}" if word.startswith("#") else f"{section}.{word}"): entry
            for section, keys in own.items()
            for word, entry in keys.items()
            if word not in shared.get(section, {})
        }
        for name, own in parts.items()
    }
