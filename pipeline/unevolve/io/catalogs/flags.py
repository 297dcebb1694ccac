"""Rows that are not galaxies: the flags by which surveys mark them, and a count of them."""

import operator
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from unevolve.config.data import CONDITION
from unevolve.io.tables.rows import Column

_COMPARISONS = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt,
    ">=": operator.ge,
}  # fmt: skip
_FAILED, _REPEATED = "failed redshifts", "repeated spectra (duplicates)"
#: Names, the test that a good row passes, and what the others are. Of each kind, the first that is found
#: counts: for BOSS's galaxies that is ZWARNING_NOQSO. The qualities are those of 2dF, 6dF, GAMA and DEEP2.
_FLAGS = (
    (r"z_?warn(ing)?_noqso", "== 0", _FAILED),
    (r"z_?warn(ing)?s?(_rr)?", "== 0", _FAILED),
    (r"n?q|qop|q(ual(ity)?)?_?c?z|c?z_?q(op)?|((c?z|redshift)_?)?qual(ity)?", ">= 3", _FAILED),
    (r"(z_?)?(good|ok)_?z?|good_spec", "> 0", _FAILED),
    (r"((zcat|main|spec|science)_?)?primary", "> 0", _REPEATED),
)
_REDSHIFT = r"(c?z|redshift|h?rv|v|vel)_?(h|hel|helio|cmb|obs|spec|sp|best|rad)?"
#: Flags whose meaning differs from survey to survey. VizieR calls a column's flag f_ and its quality q_.
UNKNOWN_FLAG = re.compile(
    rf"{_REDSHIFT}_?(fla?gs?|conf|status|qual(ity)?(_?fla?g)?)|(fla?g_?|qual(ity)?_?|[fq]_){_REDSHIFT}"
    r"|q(ual(ity)?)?_?(fla?g|code)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Condition:
    """Such as "ZWARN == 0". A missing value fails it."""

    text: str
    column: Column

    def passes(self, values: np.ndarray) -> np.ndarray:
        _, comparison, number = parts_of(self.text)
        return _COMPARISONS[comparison](values, float(number)) & ~np.isnan(values)

    @property
    def marks(self) -> str | None:
        """What the rows that fail are, if this is a known flag."""
        name = parts_of(self.text)[0].lower()
        return next((kind for pattern, _, kind in _FLAGS if re.fullmatch(pattern, name)), None)


def parts_of(condition: str) -> tuple[str, ...]:
    """A column's name, a comparison and a number."""
    found = CONDITION.fullmatch(condition)
    assert found
    return found.groups()


def known_flags(columns: Mapping[str, Column]) -> list[Condition]:
    found: dict[str, Condition] = {}
    for pattern, test, kind in _FLAGS:
        for name in (name for name in columns if re.fullmatch(pattern, name.lower())):
            found.setdefault(kind, Condition(f"{name} {test}", columns[name]))
    return list(found.values())


def tally(tables: Iterable[tuple[np.ndarray, np.ndarray]], conditions: list[Condition]) -> Counter:
    """The number of "rows", of those with a "redshift", and of these that fail each condition.

    Each table says which rows have a redshift, and has a column for each condition.
    """
    counts: Counter = Counter()
    for real, values in tables:
        counts.update(rows=len(real), redshift=int(real.sum()))
        counts.update(
            {c: int((real & ~c.passes(v)).sum()) for c, v in zip(conditions, values.T, strict=True)}
        )
    return counts
