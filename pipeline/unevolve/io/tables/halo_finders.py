"""What the text lists of Rockstar, Consistent Trees and AHF say of their simulation, and others like them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unevolve.errors import InputError
from unevolve.io.arrays import Attributes

_TEXT_ATTRIBUTES = {
    "BoxSize": r"\b(?:box[ _]?size|lbox)",
    "Redshift": r"\b(?:redshift|z(?= *=))",
    "ScalingFactor": r"#\s*a",
    "OmegaM": r"\b(?:om|omega_?m)",
    "HubbleParam": r"[#;,]\s*h0?",
}


def header_attributes(header: str) -> Attributes:
    """Lines such as Rockstar's "#Box size: 250.0 Mpc/h", and a unit beside the label of x."""
    attrs: Attributes = {}
    for name, word in _TEXT_ATTRIBUTES.items():
        found = re.search(word + r" *[=:] *(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)", header, re.IGNORECASE)
        if found:
            attrs[name] = float(found[1].replace(",", "."))
    if found := re.search(r"\b(?:for|at) redshift +(\d+\.\d+)", header):
        attrs["Redshift"] = float(found[1])
    if attrs.get("HubbleParam", 0) > 20:  # H0
        attrs["HubbleParam"] /= 100
    unit = re.search(r"(?:\b|_)(?:x|position)\s*[\[(]([^\])]*pc[^\])]*)", header, re.IGNORECASE)
    unit = unit or re.search(r"Positions in ([Mk]pc(?: ?/ ?h)?)", header)
    return attrs | ({"unit": unit[1]} if unit else {})


def tree_attributes(path: Path, scales: np.ndarray) -> Attributes:
    """Consistent Trees gives the scale factor in each row."""
    if np.ptp(scales) > 0:
        raise InputError(
            f"{path} holds halos of several scale factors, as a merger tree does: give one hlist file"
        )
    return {"ScalingFactor": float(scales.flat[0])}


def ahf_attributes(path: Path, labels: Sequence[str]) -> Attributes:
    """AHF has Xc, Yc and Zc in kpc/h, and the redshift in the file's name."""
    if not {"Xc", "VXc", "npart"} <= set(labels):
        return {}
    redshift = re.search(r"\.z(\d+\.\d+)\.AHF_halos", path.name)
    return {"unit": "kpc/h"} | ({"Redshift": float(redshift[1])} if redshift else {})
