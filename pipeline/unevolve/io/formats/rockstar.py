"""The comment lines at the top of Rockstar's halo lists, and of text catalogues like them."""

import re
from typing import Any

_TEXT_ATTRIBUTES = {
    "BoxSize": r"\b(?:box[ _]?size|lbox)",
    "Redshift": r"\b(?:redshift|z(?= *=))",
    "ScalingFactor": r"#\s*a",
    "OmegaM": r"\b(?:om|omega_?m)",
    "HubbleParam": r"[#;,]\s*h",
}


def header_attributes(header: str) -> dict[str, Any]:
    """Lines such as Rockstar's "#Box size: 250.0 Mpc/h", and a unit beside the label of x."""
    attrs: dict[str, Any] = {}
    for name, word in _TEXT_ATTRIBUTES.items():
        found = re.search(word + r" *[=:] *(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)", header, re.IGNORECASE)
        if found:
            attrs[name] = float(found[1].replace(",", "."))
    unit = re.search(r"(?:\b|_)x\s*[\[(]([^\])]*pc[^\])]*)", header, re.IGNORECASE)
    return attrs | ({"unit": unit[1]} if unit else {})
