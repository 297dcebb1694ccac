"""SWIFT: Gadget's layout, but lengths without 1/h and velocities that are peculiar."""

from collections.abc import Mapping
from typing import Any

from unevolve.io.arrays import scalar

_LENGTH = "Unit length in cgs (U_L)"


def length_in_cm(attrs: Mapping[str, Any], h: float | None) -> float | None:
    """The unit of length, in cm/h."""
    return (scalar(attrs, _LENGTH) or 0) * (h or 0) or None


def velocity_unit(attrs: Mapping[str, Any], group: str) -> str | None:
    return "km/s" if group.startswith("PartType") and scalar(attrs, _LENGTH) else None
