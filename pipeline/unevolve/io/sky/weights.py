"""The columns of weights that surveys ship."""

from collections.abc import Collection

import numpy as np

#: DESI's WEIGHT is the product of its three. FKP weights are left out: the likelihood does their job.
_BOSS = ("weight_systot", "weight_cp", "weight_noz")
_DESI = ("weight_comp", "weight_sys", "weight_zfail")


def survey_weights(names: Collection[str]) -> tuple[str, ...]:
    """The columns that make up the total weight of a catalogue that has none for it."""
    return next((found for kind in (_BOSS, _DESI) if (found := tuple(n for n in kind if n in names))), ())


def total_weight(names: tuple[str, ...], columns: np.ndarray) -> np.ndarray:
    """BOSS counts lost neighbours in whole numbers, which add. eBOSS's and DESI's weights multiply."""
    total = columns.prod(axis=1)
    if set(_BOSS[1:]) <= set(names):
        pairs, failures = columns[:, -2:].T
        whole = (pairs % 1 == 0) & (failures % 1 == 0)
        total = np.where(whole, columns[:, :-2].prod(axis=1) * (pairs + failures - 1), total)
    return total


def unused_weights(names: Collection[str], used: Collection[str]) -> list[str]:
    parts = {*_DESI} if "weight" in used else {"weight_star", "weight_seeing"} if _BOSS[0] in used else set()
    return [n for n in names if (n.startswith(("weight", "w_", "wfkp"))) and n not in {*used, *parts}]
