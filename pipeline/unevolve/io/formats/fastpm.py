"""What FastPM and MP-Gadget add to Gadget's header."""

from collections.abc import Mapping
from typing import Any

from unevolve.io.arrays import scalar


def scale_factor(attrs: Mapping[str, Any]) -> float | None:
    return scalar(attrs, "ScalingFactor")


def velocity_unit(attrs: Mapping[str, Any]) -> str | None:
    """Velocities that are not peculiar are a times that."""
    peculiar = scalar(attrs, "UsePeculiarVelocity")
    return None if peculiar is None else "km/s" if peculiar else "momentum"


def shift_per_velocity(attrs: Mapping[str, Any]) -> float | None:
    """The displacement in redshift space for one unit of velocity, in the file's unit of length."""
    return scalar(attrs, "RSDFactor")


def may_be_subsample(attrs: Mapping[str, Any]) -> bool:
    """FastPM's subsamples keep the whole simulation's count in their header."""
    return "LibFastPMVersion" in attrs
