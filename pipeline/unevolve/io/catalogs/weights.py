"""The columns of weights that surveys ship."""

import re
from collections.abc import Collection

import numpy as np

#: DESI's WEIGHT is the product of its three. FKP weights are left out: the likelihood does their job.
_BOSS = ("weight_systot", "weight_cp", "weight_noz")
_DESI = ("weight_comp", "weight_sys", "weight_zfail")
#: Not WISE's bands W1 to W4, nor a line's width W50.
_WEIGHT = re.compile(
    r".*weight.*|w_.*|.*_(w|wt|wg?h?t)|(wt|wg?h?t)(_.*)?|wfkp.*|w[csz]|(w|wt)?(sys(tot)?|noz|zfail|veto(_?flag)?)"
    r"|wt?(cp|fc|rf|col+|comp|tot(al)?|star|see(ing)?|fib(er|re)?|ang|spec|pip|iip)|fib(er|re)_?col+(isions?)?"
)


def survey_weights(names: Collection[str]) -> tuple[str, ...]:
    """The columns that make up the total weight of a catalogue that has none for it."""
    return next((found for kind in (_BOSS, _DESI) if (found := tuple(n for n in kind if n in names))), ())


def total_weight(names: tuple[str, ...], columns: np.ndarray) -> np.ndarray:
    """BOSS counts lost neighbours in whole numbers, which add. eBOSS's and DESI's weights multiply."""
    total = columns.prod(axis=1)
    if set(_BOSS[1:]) <= set(names):
        pairs, failures = (columns[:, names.index(name)] for name in _BOSS[1:])
        others = columns[:, [name not in _BOSS[1:] for name in names]].prod(axis=1)
        total = np.where((pairs % 1 == 0) & (failures % 1 == 0), others * (pairs + failures - 1), total)
    return total


def unused_weights(names: Collection[str], used: Collection[str]) -> list[str]:
    parts = {*_DESI} if "weight" in used else {"weight_star", "weight_seeing"} if _BOSS[0] in used else set()
    return [n for n in names if _WEIGHT.fullmatch(n) and n not in {*used, *parts}]
