"""The units that tables give their columns, and where a text table gives them."""

import re
from collections.abc import Sequence

from unevolve.io.formats.astropy_meta import ecsv_units

_SPELLINGS = {
    "degrees": r"(decimal)?deg(ree)?s?|°|d:m(:s)?|dms",
    "radians": r"rad(ian)?s?",
    "hours": r"(decimal)?h((ou)?rs?)?|hourangle|h:m(:s)?|hms",
    "arcmin": r"arcmin(ute)?s?",
    "arcsec": r"arcsec(ond)?s?",
    "sexagesimal": r"sexagesimal",
    "km/s": r"km(/s(ec)?|s-1)",
    "m/s": r"m(/s|s-1)",
    "length": r"(h-1)?[kmg]pc(/?(little)?h(-1)?)?",
}
_DASHES = re.compile(r"[-=_+:|,;\s]*")


def unit_named(text: str) -> str | None:
    """A key of `_SPELLINGS`."""
    text = re.sub(r"[\s\"'\[\]().*^{}]", "", text.lower())
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text)), None)


def is_decoration(cells: Sequence[str]) -> bool:
    """Whether a header line holds units or dashes, and so not the columns' names."""
    units = [cell for cell in cells if len(cell) > 1 and unit_named(cell)]
    return 2 * len(units) > sum(map(bool, cells)) or bool(_DASHES.fullmatch("".join(cells)))


def text_units(header: Sequence[str], names: Sequence[str], separator: str | None) -> list[str]:
    """Each named column's unit: from ECSV, from brackets after its name, or from a line of units."""
    ecsv, lines = ecsv_units(header), [line.lstrip("#%!") for line in reversed(header)]

    def bracketed(name: str) -> str:
        after = re.escape(name) + r"\s*[\[(]([^\])]*)"
        in_legend = rf"^\s*(?:column\s*)?\d*[\s):.]*{re.escape(name)}\s[^\[]*\[([^\]]*)\][^\[]*$"
        patterns = [rf"(?<!\w){after}"] + ([] if len(lines) < len(names) else [in_legend])
        found = (re.search(pattern, line, re.IGNORECASE) for pattern in patterns for line in lines if name)
        return next((match[1] for match in found if match and unit_named(match[1])), "")

    below = _line_of_units(lines, names, separator)
    return [ecsv.get(name) or bracketed(name) or below.get(i, "") for i, name in enumerate(names)]


def _line_of_units(lines: Sequence[str], names: Sequence[str], separator: str | None) -> dict[int, str]:
    """`lines` run upward, so the units come before the names."""
    named = next((i for i, line in enumerate(lines) if all(name in line for name in names)), 0)
    for line in lines[:named]:
        mark = "|" if line.startswith("|") else separator
        cells = line.removeprefix("|").split(mark) if mark and mark in line else line.split()
        if not any(map(unit_named, cells)):
            continue
        if len(cells) >= len(names) or (mark and mark in line):
            return dict(enumerate(cells))
        # Columns without a unit leave a blank, so each unit goes with the name that it stands under.
        places = [re.search(rf"(?<!\w){re.escape(name)}(?!\w)|$", lines[named]) for name in names]
        middles = [sum(place.span()) for place in places if place]
        return {
            min(range(len(names)), key=lambda i: abs(middles[i] - sum(cell.span()))): cell[0]
            for cell in re.finditer(r"\S+", line)
        }
    return {}
