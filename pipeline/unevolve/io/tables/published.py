"""The text formats in which distances are published, as copies that the reader of plain tables takes.

Columns keep their places, so they can be given by number too.
"""

import csv
import re
import warnings
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.config.text import open_text, read_text
from unevolve.errors import InputError
from unevolve.io.arrays import reading
from unevolve.io.unpacked import as_utf8, copy_of

#: The first column of an SNANA table, which holds only the key of each row, such as "SN:".
SNANA_KEY = "VARNAMES"
_SNANA_NAMES = re.compile(rf"^[ \t]*{SNANA_KEY}:", re.MULTILINE)
_SNANA_ROW = ("SN:", "ROW:", "GAL:")
_DESCRIPTION = re.compile(
    r"^[ \t]*Byte-by-byte Description(?: of files?:(.*))?", re.MULTILINE | re.IGNORECASE
)
_HEADER_CHARACTERS = 2**18


def plain_table(path: Path) -> Path:
    """A text table in UTF-8: `path` itself, or a copy."""
    plain = as_utf8(path)
    with reading(path, "text"), plain.open("rb") as file:
        start = open_text(file).read(_HEADER_CHARACTERS)
    if _SNANA_NAMES.search(start):
        return copy_of(path, f"{path.name}.csv", partial(_from_snana, path, plain))
    if _DESCRIPTION.search(start):
        return copy_of(path, f"{path.name}.ecsv", partial(_from_cds, path, plain, None))
    if readme := _readme_of(path):
        return copy_of(path, f"{path.name}.ecsv", partial(_from_cds, path, plain, readme))
    return plain


def _from_snana(path: Path, plain: Path, to: Path) -> None:
    """Line for line. sncosmo's reader needs an NVAR line, which SNANA no longer writes."""
    names: list[str] = []
    with plain.open("rb") as source, to.open("w", encoding="utf-8", newline="") as target:
        table = csv.writer(target, lineterminator="\n")
        for number, line in enumerate(open_text(source), 1):
            key, *cells = re.sub(r"(^|\s)#.*", "", line.replace("\ufeff", "")).split() or [""]
            if key == f"{SNANA_KEY}:" and not names:
                names = cells
                table.writerow([SNANA_KEY, *names])
            elif key in _SNANA_ROW and names and len(cells) == len(names):
                table.writerow([key, *cells])
            elif not (key and names) or _is_snana_keyword(key, cells, names):
                target.write("#\n" if line.strip() else "\n")
            else:
                raise InputError(
                    f"{path}, line {number} ({line.strip()[:70]!r}): a row of this SNANA table must be SN: "
                    f"and then {len(names)} values, one for each of its first {SNANA_KEY}; mend the line, or "
                    'put "# " before it'
                )


def _is_snana_keyword(key: str, cells: list[str], names: list[str]) -> bool:
    """Such as END: or NVAR:. Files that were joined repeat their names."""
    if key == f"{SNANA_KEY}:":
        return cells == names
    return key.endswith(":") and key not in _SNANA_ROW and len(cells) != len(names)


def _readme_of(path: Path) -> Path | None:
    """The CDS keeps the description of a table's bytes in a ReadMe beside it."""
    if not (readme := path.with_name("ReadMe")).is_file():
        return None
    described = re.split(r"[,\s]+", " ".join(_DESCRIPTION.findall(read_text(readme))))
    return readme if any(fnmatch(path.name.removesuffix(".gz"), name) for name in described) else None


def _from_cds(path: Path, plain: Path, readme: Path | None, to: Path) -> None:
    from astropy.io import ascii as astropy_text

    with reading(path, "a byte-by-byte table"), warnings.catch_warnings(action="ignore"):
        if readme:
            table = astropy_text.read(str(plain.absolute()), format="cds", readme=str(readme.absolute()))
        else:
            with plain.open("rb") as file:
                lines = open_text(file).read().replace("\ufeff", "").rstrip().split("\n")
            table = astropy_text.read(lines, format="cds", guess=False)
        _join_angles(table)
        table.meta.clear()
        for column in list(table.itercols()):
            column.description = "heliocentric" if "helio" in (column.description or "").lower() else None
            # In a plain table, brackets hold a unit.
            column.name = re.sub(r"[()\[\]]", "", column.name)
        table.write(to, format="ascii.ecsv", delimiter=",")


def _join_angles(table: Any) -> None:
    """Adds RAdeg and DEdeg, if the angles are split as RAh RAm RAs and DE- DEd DEm DEs."""
    if not {"RAh", "RAm", "DE-", "DEd", "DEm"} <= set(table.colnames) or "RAdeg" in table.colnames:
        return

    def joined(whole: str, minutes: str, seconds: str) -> np.ndarray:
        value = np.ma.filled((table[whole].data + table[minutes].data / 60), np.nan)
        return value + (np.ma.filled(table[seconds].data, 0) / 3600 if seconds in table.colnames else 0)

    sign = np.where(np.ma.filled(table["DE-"].data, "+") == "-", -1, 1)
    table["RAdeg"] = 15 * joined("RAh", "RAm", "RAs")
    table["DEdeg"] = sign * joined("DEd", "DEm", "DEs")
    table["RAdeg"].unit = table["DEdeg"].unit = "deg"
