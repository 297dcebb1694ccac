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


def speed_in_km_per_s(attrs: Mapping[str, Any]) -> float | None:
    length, time = scalar(attrs, _LENGTH), scalar(attrs, "Unit time in cgs (U_t)")
    return length / time / 1e5 if length and time else None
