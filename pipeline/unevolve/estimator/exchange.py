"""D_M/r_d, D_H/r_d and fσ8, in the text files that cobaya's BAO likelihoods read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

MEAN_FILE, COVARIANCE_FILE = "bao_mean.txt", "bao_cov.txt"
#: cobaya's word for each, in the order of DESI's files.
_WORDS = {"DM_over_rd": "DM_over_rs", "DH_over_rd": "DH_over_rs", "f_sigma8": "f_sigma8"}


def distances_of(result: Mapping[str, Any]) -> dict[str, Any] | None:
    """A survey's `redshift`, `names`, `parameters` and `covariance`: from all its statistics, or its BAO."""
    if found := (result.get("cosmology") or {}).get("distances"):
        return found
    if not (found := result.get("dilation")):
        return None
    names = ["DM_over_rd", "DH_over_rd"]
    return {
        "redshift": found["redshift"],
        "names": names,
        "parameters": {name: found[name] for name in (*names, "alpha_parallel", "alpha_perpendicular")},
        "covariance": np.flip(found["distance_covariance"]),
    }


def bao_files(
    bins: Sequence[Mapping[str, Any]], covariance: Any, result: Mapping[str, Any]
) -> dict[str, bytes]:
    """`bins` are as from `distances_of`, and `covariance` is that of all their names in turn.

    The files travel without their `result`, so they repeat its warnings, and its notes on the distances.
    """
    warnings = [*result["warnings"], *(note for note in result["notes"] if "distances" in note)]
    head = [
        f"unevolve distances, format 1, for cobaya's bao.generic. Their covariance is in {COVARIANCE_FILE}.",
        *(f"WARNING: {' '.join(warning.split())}" for warning in warnings),
        "[z] [value at z] [quantity]",
    ]
    means = [
        f"{own['redshift']:.6f} {own['parameters'][name]['value']:.8e} {_WORDS[name]}"
        for own in bins
        for name in own["names"]
    ]
    texts = {
        MEAN_FILE: [*(f"# {line}" for line in head), *means],
        COVARIANCE_FILE: [" ".join(f"{x: .10e}" for x in row) for row in covariance],
    }
    return {name: "\n".join([*lines, ""]).encode() for name, lines in texts.items()}


def exchange_files(result: Mapping[str, Any]) -> dict[str, bytes]:
    """Those of one run; none unless it has measured distances."""
    found = distances_of(result)
    return bao_files([found], found["covariance"], result) if found else {}
