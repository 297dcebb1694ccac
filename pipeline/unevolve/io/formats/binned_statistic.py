"""Bandpowers in the JSON of nbodykit's BinnedStatistic, written without nbodykit."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from unevolve.config import Config
from unevolve.io.arrays import FORMAT_VERSION

_VARIABLES = {"k": "<f8", "power": "<f8", "error": "<f8", "fiducial": "<f8", "modes": "<i8"}


def _array(values: Any, dtype: str = "<f8") -> dict[str, Any]:
    return {"__dtype__": dtype, "__shape__": np.shape(values), "__data__": values}


def binned_statistic(result: Mapping[str, Any], config: Config) -> str:
    """The text that `BinnedStatistic.from_json` reads, for the content of a result.json."""
    edges = np.array(result["k_edges"])
    rows = list(zip(*(result[name] for name in _VARIABLES), strict=True))
    attrs = {
        "BoxSize": _array(config.box.size),
        "Nmesh": _array(config.box.mesh, "<i8"),
        "redshift": config.cosmology.redshift,
        "shotnoise": 0.0,  # the noise bias is already taken off
        "covariance": _array(result["covariance"]),
        "window": _array(result["window"]),
        "unevolve.format": FORMAT_VERSION,
    }
    state = {
        "dims": ["k"],
        "edges": [_array(edges.tolist())],
        "coords": [_array(((edges[1:] + edges[:-1]) / 2).tolist())],
        "data": {"__dtype__": list(_VARIABLES.items()), "__shape__": [len(rows)], "__data__": rows},
        "attrs": attrs,
    }
    return json.dumps(state, allow_nan=False) + "\n"
