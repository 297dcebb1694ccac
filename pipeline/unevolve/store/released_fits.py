"""Names the statistics of the fits and rows that a release stored as plain lists."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from unevolve.config.views import FitSettings
from unevolve.store.schemas import BlockLabels

#: The blocks in their stored order, with how many spectra each holds. Those of `spectra` were stored one
#: tracer after another, and followed by the cross spectra and by f_NL's; the MAP's were in `field`.
_OF_TRACER = {
    "monopole": 1, "skew_spectra": 3, "quadrupole": 1, "hexadecapole": 1, "anisotropic_skew_spectrum": 1,
}  # fmt: skip
_OF_MAP = {"map_skew_spectra": 3, "map_anisotropic_skew_spectrum": 1, "map_quadrupole": 1}


def with_blocks(record: Mapping, settings: FitSettings, mock: Mapping | None = None) -> Any:
    """The record as it is stored now. A row has no wavenumbers, and so needs a `mock` of its own box."""
    if "occupations" in record:
        return {**record, "occupations": [with_blocks(fit, settings) for fit in record["occupations"]]}
    if "blocks" in record:
        return record
    blocks = {"tracer_summaries": record["summaries"]} if "summaries" in record else {}
    labels = {}
    if "spectra" in record:
        tracers = len(settings.scene.tracers)
        sizes = (
            {name: len(values) for name, values in mock["blocks"].items()}
            if mock
            else _sizes(record["reach"], len(record["spectra"]), settings.statistics, tracers)
        )
        own = [name for name in _OF_TRACER for _ in range(sizes.get(name, 0) // tracers)]
        rest = [name for name in ("cross_spectra", "potential", *_OF_MAP) for _ in range(sizes.get(name, 0))]
        names = np.array(own * tracers + rest)
        for name in dict.fromkeys(own + rest):
            blocks[name] = np.compress(names == name, record["spectra"] + record["field"]).tolist()
            labels[name] = BlockLabels(
                k=np.compress(names == name, record["reach"]).tolist() if "reach" in record else [],
                reads_map=name in _OF_MAP,
                needs_hod="anisotropic" in name,
                replaces_below=min(0.02, 0.2 * settings.bins.k_max) if name == "potential" else 0.0,
                nuisance={},
            )
    return {**record, "blocks": blocks, "labels": labels}


def _sizes(k: Sequence[float], count: int, names: Sequence[str], tracers: int) -> dict[str, int]:
    """The length of each block, from the `k` of each value. The first `count` are not the MAP's."""
    sizes = {"potential": 1 + 3 * tracers} if "potential" in names else {}
    for blocks, own, times in ((_OF_TRACER, k[:count], tracers), (_OF_MAP, k[count:], 1)):
        spectra = iter(np.split(own, np.flatnonzero(np.diff(own) <= 0) + 1))  # k rises within each
        for name in (name for name in blocks if name in names):
            sizes[name] = times * sum(len(next(spectra)) for _ in range(blocks[name]))
    return sizes | {"cross_spectra": len(k) - sum(sizes.values())}
