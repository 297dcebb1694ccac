"""The settings for several samples in one volume: catalogues of their own, or one that is split by mass."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unevolve.commands.init.compose import reviewed, settings_for
from unevolve.commands.init.draft import Settings, tables_of
from unevolve.commands.init.facts.masses import masses_of
from unevolve.commands.init.request import Entry, Request
from unevolve.config import config_from_dict
from unevolve.errors import InputError
from unevolve.io.catalogs.columns import mass_column
from unevolve.io.description import CatalogDescription, examine

#: Each sample adds a dozen parameters and twenty statistics.
MOST_SAMPLES = 4


def for_samples(
    paths: Sequence[str], mass_bins: int | None, request: Request, goal: str, randoms: Sequence[str] = ()
) -> Settings:
    """`randoms` has one catalogue for all the `paths`, or one for each."""
    if mass_bins is not None and len(paths) > 1:
        raise InputError("--mass-bins splits one catalogue, and --with adds others: keep one of them")
    if not 2 <= (len(paths) if mass_bins is None else mass_bins) <= MOST_SAMPLES:
        raise InputError(f"--with and --mass-bins make 2 to {MOST_SAMPLES} samples: change their number")
    if len(randoms) not in (0, 1, len(paths)):
        raise InputError("--randoms needs one catalogue for all samples, or one for each, in their order")
    for override in request.overrides:
        if re.match(r"\s*(tracers|halos)\.", override):
            raise InputError(f"--set {override} cannot go with --with or --mass-bins: edit the config")
    # Halo mocks keep the heaviest halos, which is only one of the samples.
    # [bao_fit] also takes one sample.
    request = request.implying({}, "halos.particles=", "bao_fit.box=")
    each_randoms = randoms if len(randoms) > 1 else [next(iter(randoms), "")] * len(paths)
    own = [request.implying({"data.randoms": (path, "")}) for path in each_randoms]
    found = [_described(path, asked) for path, asked in zip(paths, own, strict=True)]
    densest = max(range(len(paths)), key=lambda i: found[i].count)
    settings = settings_for(paths[densest], found[densest], own[densest], goal)
    if "fit" not in settings["parameters"]:
        raise InputError(f"{paths[densest]} holds no halos or galaxies: leave out the other samples")
    if mass_bins:
        cuts = _mass_cuts(found[0], mass_bins)
        kept = list(settings["data"].get("keep", [()])[0])
        sections = {
            f"mass{number}": _uncounted(settings["data"])
            | {"keep": ([*kept, *cut], "bins of mass with equal numbers")}
            for number, cut in enumerate(cuts, 1)
        }
    else:
        # The others are read into the densest one's volume.
        frame = {"box.size": settings["box"]["size"]}
        if "redshift_range" in settings["data"]:
            frame = {"data.redshift_range": settings["data"]["redshift_range"]}
        sections = {
            name: settings_for(path, each, asked.implying(frame), goal)["data"]
            for name, path, each, asked in zip(_names(paths), paths, found, own, strict=True)
        }
    return reviewed(_with_tracers(settings, sections))


def _described(path: str, request: Request) -> CatalogDescription:
    if not isinstance(found := examine(path, request.data), CatalogDescription):
        raise InputError(f"{path} is not a catalogue: write a [tracers.NAME] for each mesh by hand")
    return found


def _names(paths: Sequence[str]) -> list[str]:
    """The files' own, if those can name tracers."""
    names = [re.sub(r"\W", "_", Path(path).name.partition(".")[0], flags=re.A) for path in paths]
    usable = len(set(names)) == len(names) and all(re.fullmatch(r"[A-Za-z]\w{0,31}", name) for name in names)
    return names if usable else [f"sample{number}" for number in range(1, len(paths) + 1)]


def _uncounted(keys: dict[str, Entry]) -> dict[str, Entry]:
    """Without the comments that describe the whole catalogue."""
    return keys | {word: (keys[word][0], "") for word in ("catalog", "shot_noise") if word in keys}


def _mass_cuts(found: CatalogDescription, bins: int) -> list[list[str]]:
    """The tests of the key `keep` for each bin, from light to heavy."""
    catalog = found.catalog
    name = catalog.keys.mass or mass_column(catalog.rows, catalog.columns.group)
    if not isinstance(name, str):
        raise InputError(
            f"--mass-bins needs a named column of masses in {catalog.path}: give --set data.mass=NAME"
        )
    masses = masses_of(catalog, name)
    edges = [f"{edge:.6g}" for edge in np.nanquantile(masses, np.arange(1, bins) / bins)]
    if not np.histogram(masses, [-np.inf, *np.sort(np.array(edges, float)), np.inf])[0].all():
        raise InputError(
            f"{catalog.path} has too few distinct values of {name} for {bins} bins: lower --mass-bins"
        )
    return [
        [f"{name} {test} {edge}" for test, edge in ((">=", low), ("<", high)) if edge]
        for low, high in zip(["", *edges], [*edges, ""], strict=True)
    ]


def _with_tracers(settings: Settings, sections: Settings) -> Settings:
    """Each tracer gets its own parameters and priors, and noise that is correlated with the one before."""
    fit, why = settings["parameters"]["fit"]
    names, priors = list(sections), settings["priors"]
    fitted = [f"{name}.{word}" for name in names for word in fit]
    settings["parameters"]["fit"] = [*fitted, *(f"{name}.noise_correlation" for name in names[1:])], why
    own = {f"{name}.{word}": entry for name in names for word, entry in priors.items() if word in fit}
    settings["priors"] = own | {word: entry for word, entry in priors.items() if word.lstrip("# ") not in fit}
    del settings["data"]
    settings |= {f"tracers.{name}": keys for name, keys in sections.items()}
    config_from_dict(tables_of(settings))
    return settings
