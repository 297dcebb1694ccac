"""The values of `estimator.statistics`, and how what they measure is stored."""

from collections.abc import Mapping

import numpy as np

from unevolve.config import plugins
from unevolve.config.statistics import KEY, block_name, plugin_of
from unevolve.errors import InputError
from unevolve.statistics import reconstructed, spectra
from unevolve.statistics.base import Block, Fields, Statistic
from unevolve.statistics.potential import Potential
from unevolve.statistics.tracer_summaries import TracerSummaries
from unevolve.store.schemas import BlockLabels

#: The block "scores" is not among these, as the fit itself gives it.
STATISTICS: dict[str, type[Statistic]] = {
    "tracer_summaries": TracerSummaries,
    "monopole": spectra.Monopole,
    "skew_spectra": spectra.SkewSpectra,
    "quadrupole": spectra.Quadrupole,
    "hexadecapole": spectra.Hexadecapole,
    "anisotropic_skew_spectrum": spectra.AnisotropicSkewSpectrum,
    "cross_spectra": spectra.CrossSpectra,
    "potential": Potential,
    "map_skew_spectra": spectra.MapSkewSpectra,
    "map_anisotropic_skew_spectrum": spectra.MapAnisotropicSkewSpectrum,
    "map_quadrupole": spectra.MapQuadrupole,
    "map_multipoles": reconstructed.MapMultipoles,
    "standard_multipoles": reconstructed.StandardMultipoles,
    "tuned_standard_multipoles": reconstructed.TunedStandardMultipoles,
    "galaxy_multipoles": reconstructed.GalaxyMultipoles,
}


def statistics_named(names: tuple[str, ...]) -> dict[str, Statistic]:
    """By the names of their blocks."""
    found = {}
    for name in names:
        named = plugin_of(name)
        kind = plugins.load(named, KEY) if named else STATISTICS[name]
        if not (isinstance(kind, type) and issubclass(kind, Statistic)):
            raise InputError(f"{KEY}: {named} must be a subclass of unevolve.Statistic")
        found[block_name(name)] = kind()
    return found


def measured(statistics: Mapping[str, Statistic], fields: Fields) -> dict[str, Block]:
    """Collective."""
    blocks = {name: statistic.measure(fields) for name, statistic in statistics.items()}
    for name, block in blocks.items():
        shaped = isinstance(block, Block) and np.shape(block.values) == (np.size(block.k),)
        if not (shaped and np.isfinite(block.values).all()):
            raise InputError(
                f"the statistic {name} did not give an unevolve.Block with one finite value for each k: "
                f"check the data and its `measure`, or leave it out of {KEY}"
            )
    return blocks


def labels_of(name: str, statistic: Statistic, block: Block, k_max: float) -> BlockLabels:
    """All that the estimator needs to know of a block, so that it runs none of the statistic's code."""
    nuisance = {}
    for word, (template, deviation) in statistic.nuisance(block).items():
        if np.shape(template) != np.shape(block.values) or not 0 < deviation < np.inf:
            raise InputError(
                f"{KEY}: the nuisance parameter {word} of {name} needs a template as long as its block, and "
                "a positive deviation: mend its `nuisance`"
            )
        nuisance[word] = np.asarray(template, float).tolist(), float(deviation)
    return BlockLabels(
        k=np.asarray(block.k, float).tolist(),
        reads_map=statistic.reads_map,
        needs_hod=statistic.needs_hod,
        replaces_below=statistic.replaces_below(k_max),
        nuisance=nuisance,
    )
