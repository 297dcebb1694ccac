"""Which columns of a table hold measured distances and their errors, and what kind of distance they are."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from unevolve.errors import InputError, suggest
from unevolve.io.catalogs.target_columns import listed, named_columns
from unevolve.io.tables.names import is_distance, is_of_group, plain_name
from unevolve.io.tables.rows import Rows
from unevolve.io.tables.units import unit_named
from unevolve.io.tables.whole import read_numbers

QUANTITIES = {
    "modulus": "distance moduli",
    "log-ratio": "log-distance ratios, log₁₀ (distance at the redshift / measured distance)",
    "mpc": "luminosity distances in Mpc",
}
_MODULUS = "(?:mu|dm|distmod|distancemodulus|mod|modulus|mminusm)"
_RATIO = "(?:logdist(?:ance)?(?:ratio)?|logdzdh|logdzd|eta)"
_METHOD = r"b?tfr?|fp|sn\w*|sbf\w*|trgb|ceph\w*|cal|mas\w*"
#: The likeliest first: a plain modulus; one that combines several methods; one method's; and a ratio.
_USUAL = (
    f"{_MODULUS}(obs|sh0es|0)?",
    f"{_MODULUS}(zp|av|avg|mean|corr)",
    f"{_MODULUS}({_METHOD})",
    f"{_RATIO}(corr)?",
)
_BEFORE, _AFTER = "(e|d|err|error|sig|sigma|unc)", "(e|err|error|sig|sigma|unc|uncertainty|std)"
_OF_VELOCITY = re.compile(
    f"({_BEFORE}{_MODULUS}|({_MODULUS}(sh0es)?|mbcorr){_AFTER})(vpec|pv|pec|pecvel)|{_MODULUS}vpec{_AFTER}"
)
#: HyperLEDA's and SNANA's moduli that come from the redshift, in whole or in part.
_FROM_REDSHIFT = re.compile(f"{_MODULUS}(z|best|model|ref)")
_WHOSE = re.compile(r"^(host|group|grp)|(host|group|grp|gr)$|group")


@dataclass(frozen=True)
class Distances:
    """A value for each row of the table, in magnitudes."""

    name: str
    #: For log-distance ratios η these are −5η, the moduli less those of the rows' redshifts.
    moduli: np.ndarray
    errors: np.ndarray | None
    relative: bool
    reading: str
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Wanted:
    """The user's options."""

    modulus: str | None = None
    error: str | None = None
    quantity: str | None = None
    #: With a covariance, a column of errors is not needed.
    needs_errors: bool = True
    #: Whether the fit adds errors of the velocities.
    adds_velocity_errors: bool = True


def _bare(name: str) -> str:
    """Without the words that say whose it is."""
    return _WHOSE.sub("", plain_name(name.replace("m-M", "mminusm").replace("μ", "mu").replace("/", "")))


def _rank(name: str) -> tuple[bool, int] | None:
    if re.search("(err|error|sig|sigma|unc|std)$", _bare(name)):
        return None
    kind = next((i for i, usual in enumerate(_USUAL) if re.fullmatch(usual, _bare(name))), None)
    return None if kind is None else (is_of_group(name), kind)


def _named(path: str, option: str, word: str, names: Collection[str]) -> str:
    found = [word] if word in names else [name for name in names if name.lower() == word.lower()]
    if len(found) != 1:
        raise InputError(f"{path} has no column {word!r}, which {option} names: {suggest(word, names)}")
    return found[0]


def _choose_modulus(path: str, names: Collection[str]) -> tuple[str, list[str]]:
    """The name of the likeliest column, and those of the others."""
    ranks = {name: rank for name in sorted(names) if (rank := _rank(name))}
    best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"{path} has several distances that could be meant, {listed(ranks)}: choose by --modulus"
        )
    if best:
        return best[0], [name for name in ranks if name not in best]
    if lengths := [name for name in names if is_distance(name) and len(name) > 1]:
        raise InputError(
            f"{path} has no distance modulus, but {listed(lengths)} may be a distance. If that is a "
            f"luminosity distance in Mpc, with its error in Mpc, add --modulus {lengths[0]} --quantity mpc"
        )
    raise InputError(
        f"{path} has no column that is plainly a distance modulus or a log-distance ratio (it has "
        f"{listed(names)}): name it by --modulus, and its error by --error"
    )


def _errors_of(value: str, names: Collection[str]) -> list[str]:
    """The names that are made of this column's, such as e_DMtf, DMtf_err and DM_err_tf."""
    whole = _bare(value)
    stem = re.match(f"{_MODULUS}|{_RATIO}|", whole)[0]  # type: ignore[index]
    forms = f"{_BEFORE}{whole}|{whole}{_AFTER}(diag|final|total)?|{stem}{_AFTER}{whole.removeprefix(stem)}"
    kin = [name for name in names if is_of_group(name) == is_of_group(value)]
    return [name for name in kin if re.fullmatch(forms, _bare(name))]


def _choose_error(path: str, value: str, names: Collection[str], is_only: bool) -> str:
    found = _errors_of(value, names)
    general = [name for name in names if re.fullmatch(f"{_BEFORE}{_MODULUS}|{_MODULUS}{_AFTER}", _bare(name))]
    # A table's only modulus may be mu, and its only error e_DM.
    found = found or (general if is_only else [])
    if len(found) == 1:
        return found[0]
    held = f"several could be meant, {listed(found)}" if found else f"it has {listed(names)}"
    raise InputError(
        f"{path} has no column that is plainly the error of {value} ({held}): name it by --error"
    )


def _quantity_of(rows: Rows, name: str, unit: str, values: np.ndarray) -> str:
    known = values[np.isfinite(values) & (values != 0) & (np.abs(values) < 99)]
    typical = float(np.median(known)) if known.size else np.inf
    if re.match(_RATIO, _bare(name)) and abs(typical) < 0.5:
        return "log-ratio"
    is_length = unit_named(unit) == "length" or (is_distance(name) and not _rank(name))
    if (20 < typical < 50 and not is_length) or not np.isfinite(values).any():
        return "modulus"
    seems = "seems to be a distance" if is_length else f"is typically {np.nanmedian(values):.3g}"
    raise InputError(
        f"{rows.files[0]}: {name} {seems}, and so is no distance modulus. Add --quantity mpc for "
        f"{QUANTITIES['mpc']}, or --quantity log-ratio for {QUANTITIES['log-ratio']}"
    )


def read_distances(rows: Rows, group: str, wanted: Wanted) -> Distances:
    path, named = str(rows.files[0]), named_columns(rows, group)

    def numbers(name: str) -> np.ndarray:
        return read_numbers(rows, [named[name]])[:, 0]

    if wanted.modulus:
        name, others = _named(path, "--modulus", wanted.modulus, named), list[str]()
    else:
        name, others = _choose_modulus(path, named)
    values = numbers(name)
    quantity = wanted.quantity or _quantity_of(rows, name, rows.unit(named[name]), values)
    reading = f"{name} is read as {QUANTITIES[quantity]}"
    doubts = []
    if _FROM_REDSHIFT.fullmatch(_bare(name)):
        doubts.append(
            f"{path}: {name} seems to be computed from the redshift, so it cannot measure velocities."
        )

    errors = None
    if wanted.error or wanted.needs_errors:
        is_only = not any(_rank(other) for other in named if other != name) and quantity == "modulus"
        if wanted.error:
            error = _named(path, "--error", wanted.error, named)
        else:
            error = _choose_error(path, name, named, is_only)
        errors = numbers(error)
        reading += f", with the errors {error}"
        parts = [each for each in named if _OF_VELOCITY.fullmatch(plain_name(each)) and each != error]
        if wanted.adds_velocity_errors and "raw" not in error.lower() and quantity == "modulus":
            if len(parts) == 1 and np.mean(numbers(parts[0]) > errors) < 0.05:
                errors = np.sqrt(np.maximum(errors**2 - np.nan_to_num(numbers(parts[0])).clip(0) ** 2, 0))
                reading += f". Their part {parts[0]} is taken out, since the fit adds the velocities' errors"
            elif parts := parts or [each for each in named if plain_name(each) == "vpecerr"]:
                doubts.append(
                    f"{path} has {listed(parts)}, so {error} may hold an error of the velocity, which the "
                    "fit adds again. If it does, name an error without that by --error, or add --scatter 0."
                )
    reading += f". It also has {listed(others)}: --modulus takes another." if others else "."

    # Such values mark a row that has no distance.
    if quantity == "log-ratio":
        values, factor = -5 * np.where(np.abs(values) < 3, values, np.nan), 5.0
    elif quantity == "mpc":
        values = np.where(values > 0, values, np.nan)
        values, factor = 25 + 5 * np.log10(values), 5 / np.log(10) / values
    else:
        values, factor = np.where((values > 20) & (values < 50), values, np.nan), 1.0
    errors = None if errors is None else errors * factor
    return Distances(name, values, errors, quantity == "log-ratio", reading, doubts)
