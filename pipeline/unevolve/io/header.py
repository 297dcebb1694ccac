"""What a file's header says of its simulation, whichever code wrote it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.config.spectra import CosmologySection
from unevolve.errors import InputError
from unevolve.io.arrays import lookup

_MPC_IN_CM = 3.085678e24
#: In 10¹⁰ M☉/h for each (Mpc/h)³.
_CRITICAL_DENSITY = 27.7537


def unit_length(unit: str, h: float) -> float:
    """One of the words of `length_unit`, in Mpc/h."""
    return (1e-3 if unit.startswith("k") else 1.0) * (1.0 if unit.endswith("/h") else h)


def unit_name(length: float) -> str:
    known = (name for name in ("Mpc/h", "kpc/h") if math.isclose(length, unit_length(name, 1), rel_tol=1e-4))
    return next(known, f"{length:.6g} Mpc/h")


@dataclass(frozen=True)
class Header:
    """None stands for what the file does not say."""

    #: One or more sides, in the file's unit of length.
    box: np.ndarray | None
    #: That unit in Mpc/h, or its name.
    length: float | str | None
    redshift: float | None
    omega_m: float | None
    omega_b: float | None
    h: float | None
    #: For each of Gadget's particle types.
    totals: np.ndarray | None
    files: int

    def length_in(self, h: float) -> float | None:
        """The file's unit in Mpc/h. `h` serves if the header has none."""
        return unit_length(self.length, self.h or h) if isinstance(self.length, str) else self.length

    def check_redshift(self, path: str | Path, cosmology: CosmologySection) -> None:
        if self.redshift is not None and abs(self.redshift - cosmology.redshift) > 2e-3 * (1 + self.redshift):
            raise InputError(
                f"{path} is at z = {self.redshift:.6g} by its header, but cosmology.redshift is "
                f"{cosmology.redshift:g}: set cosmology.redshift = {self.redshift:.6g}"
            )


def scalar(attrs: Mapping[str, Any], *names: str) -> float | None:
    values = lookup(attrs, *names)
    return float(values[0]) if values is not None and np.isfinite(values[0]) else None


def box_size(attrs: Mapping[str, Any]) -> np.ndarray | None:
    """The sides; a side of zero is how a simulation says that it has no box."""
    sides = lookup(attrs, "BoxSize", "box_size", "Lbox")
    return sides if sides is not None and sides.any() else None


def read_header(attrs: Mapping[str, Any]) -> Header:
    totals = lookup(attrs, "TotNumPart", "NumPart_Total")
    redshift = scalar(attrs, "Redshift")
    # Only a snapshot's Time is known to be the scale factor.
    a = scalar(attrs, "ScalingFactor", *["Time"] * (lookup(attrs, "MassTable") is not None))
    if redshift is None and a is not None and a > 0:
        redshift = 1 / a - 1
    if redshift is not None and abs(redshift) < 1e-6:
        redshift = 0.0
    box, omega_m = box_size(attrs), scalar(attrs, "OmegaM", "Omega_m", "Omega0") or None
    h = scalar(attrs, "HubbleParam", "h") or None
    return Header(
        box=box,
        length=_stated_length(attrs, h) or _length_by_mass(attrs, box, totals, omega_m),
        redshift=redshift,
        omega_m=omega_m,
        omega_b=scalar(attrs, "OmegaB", "OmegaBaryon", "Omega_b") or None,
        h=h,
        totals=totals,
        files=int(scalar(attrs, "NumFilesPerSnapshot") or 1),
    )


def _stated_length(attrs: Mapping[str, Any], h: float | None) -> float | str | None:
    centimetres = scalar(attrs, "UnitLength_in_cm")
    swift = scalar(attrs, "Unit length in cgs (U_L)")  # whose lengths, unlike Gadget's, carry no 1/h
    if centimetres or (swift and h):
        length = (centimetres or (swift or 0) * (h or 0)) / _MPC_IN_CM
        # Codes round the parsec differently.
        return next((round_ for round_ in (1.0, 1e-3) if math.isclose(length, round_, rel_tol=1e-3)), length)
    word = next((attrs[name] for name in ("unit", "units", "Unit", "Units") if name in attrs), "")
    word = (word.decode(errors="replace") if isinstance(word, bytes) else str(word)).lower()
    prefix = re.search(r"(m|k)pc", word)
    return f"{'M' if prefix[1] == 'm' else 'k'}pc{'/h' * ('h' in word)}" if prefix else None


def _length_by_mass(
    attrs: Mapping[str, Any], box: np.ndarray | None, totals: np.ndarray | None, omega_m: float | None
) -> float | None:
    """The unit in which the particles' masses add up to Ω_m. The two usual ones differ in that by 10⁹."""
    masses = lookup(attrs, "MassTable")
    if box is None or totals is None or masses is None or not omega_m or masses.size != totals.size:
        return None
    for length in (1.0, 1e-3):
        if 0.01 < masses @ totals / (_CRITICAL_DENSITY * omega_m * (box[0] * length) ** 3) < 2:
            return length
    return None
