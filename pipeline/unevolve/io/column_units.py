"""The unit of a length or a velocity, as a column's own attributes state it: in numbers or in words."""

import math
import re
from typing import NamedTuple

from unevolve.io.arrays import Attributes, scalar

MPC_IN_CM = 3.085678e24
#: The factor to CGS, and the powers of h and of the scale factor: SWIFT and SOAP, EAGLE, Arepo and Gadget-4.
_CONVERSIONS = (
    (
        (
            "Conversion factor to CGS (not including cosmological corrections)",
            "Conversion factor to CGS (without cosmological corrections)",
        ),
        "h-scale exponent",
        "a-scale exponent",
    ),
    (("CGSConversionFactor",), "h-scale-exponent", "aexp-scale-exponent"),
    (("to_cgs",), "h_scaling", "a_scaling"),
)
_PARSECS = {"": 1e-6, "k": 1e-3, "kilo": 1e-3, "m": 1.0, "mega": 1.0, "g": 1e3, "giga": 1e3}
_LENGTH = re.compile(r"(?P<physical>\bp(?=[kmg]pc))?(?P<size>kilo|mega|giga|[kmg]|\b)(?:pc|parsec)")
_PER_H = re.compile(r"(?<![a-z])(little)?h(?![a-z])|hinv|pc(cm|per|over)?h\b|\bh[kmg]pc")
_SPEED = re.compile(r"(?P<length>km|m|cm)(/s(ec)?|s-1)")
_SPEEDS = {"km": 1.0, "m": 1e-3, "cm": 1e-5}


class Length(NamedTuple):
    """A comoving length of `size` h^`h_power` (1 + z)^`z_power` Mpc/h. A physical Mpc has both powers 1."""

    size: float
    h_power: float = 0.0
    z_power: float = 0.0


class Speed(NamedTuple):
    """A peculiar velocity of `size` a^`a_power` km/s. The power is None where it is not stated."""

    size: float
    a_power: float | None = None


def in_mpc(centimetres: float) -> float:
    """Codes round the parsec differently."""
    length = centimetres / MPC_IN_CM
    return next((round_ for round_ in (1.0, 1e-3) if math.isclose(length, round_, rel_tol=1e-3)), length)


def length_named(text: str) -> Length | None:
    """Such as "h^-1 Mpc", "ckpc/h", "Mpccm" or "physical kpc". It is comoving unless it says otherwise."""
    text = text.lower()
    if not (found := _LENGTH.search(text)):
        return None
    size, physical = _PARSECS[found["size"]], bool(found["physical"] or re.search("physical|proper", text))
    if re.search(r"h_?\{?70", text):  # h₇₀ = h / 0.7
        return Length(0.7 * size, 0.0, float(physical))
    return Length(size, 0.0 if _PER_H.search(text) else 1.0, float(physical))


def stated_length(attrs: Attributes, words: str) -> Length | None:
    """`words` are the column's unit as text."""
    if not (conversion := _conversion(attrs)):
        return length_named(words)
    centimetres, h_power, a_power = conversion
    return Length(in_mpc(centimetres), 1 + h_power, 0.0 if a_power is None else 1 - a_power)


def stated_speed(attrs: Attributes, words: str) -> Speed | None:
    if conversion := _conversion(attrs):
        return Speed(conversion[0] / 1e5, conversion[2])
    found = _SPEED.fullmatch(re.sub(r"[\s\[\]().*^{}]", "", words.lower()))
    return Speed(_SPEEDS[found["length"]]) if found else None


def _conversion(attrs: Attributes) -> tuple[float, float, float | None] | None:
    """The factor and the two powers with which a value is physical, and in CGS."""
    for factors, h_power, a_power in _CONVERSIONS:
        if factor := scalar(attrs, *factors):
            # SOAP keeps a quantity's usual power of a even where it has applied it.
            physical = scalar(attrs, "Value stored as physical")
            return factor, scalar(attrs, h_power) or 0.0, 0.0 if physical else scalar(attrs, a_power)
    return None
