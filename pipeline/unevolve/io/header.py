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
from unevolve.io.arrays import lookup, scalar
from unevolve.io.formats import fastpm, gadget, swift
from unevolve.io.units import stated_unit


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
    #: For each group of halos.
    group_totals: Mapping[str, int]

    def length_in(self, h: float) -> float | None:
        """The file's unit in Mpc/h. `h` serves if the header has none."""
        return unit_length(self.length, self.h or h) if isinstance(self.length, str) else self.length

    def check_redshift(self, path: str | Path, cosmology: CosmologySection) -> None:
        if self.redshift is not None and abs(self.redshift - cosmology.redshift) > 2e-3 * (1 + self.redshift):
            raise InputError(
                f"{path} is at z = {self.redshift:.6g} by its header, but cosmology.redshift is "
                f"{cosmology.redshift:g}: set cosmology.redshift = {self.redshift:.6g}"
            )


def box_size(attrs: Mapping[str, Any]) -> np.ndarray | None:
    """The sides; a side of zero is how a simulation says that it has no box."""
    sides = lookup(attrs, "BoxSize", "box_size", "Lbox")
    return sides if sides is not None and sides.any() else None


def read_header(attrs: Mapping[str, Any]) -> Header:
    totals = lookup(attrs, "TotNumPart", "NumPart_Total")
    redshift = scalar(attrs, "Redshift")
    a = fastpm.scale_factor(attrs) or gadget.scale_factor(attrs)
    if redshift is None and a is not None and a > 0:
        redshift = 1 / a - 1
    if redshift is not None and abs(redshift) < 1e-6:
        redshift = 0.0
    box, omega_m = box_size(attrs), scalar(attrs, "OmegaM", "Omega_m", "Omega0") or None
    h = (scalar(attrs, "HubbleParam", "h") or 0) * gadget.h_in_units(attrs) or None
    return Header(
        box=box,
        length=_stated_length(attrs, h) or gadget.length_by_mass(attrs, box, totals, omega_m),
        redshift=redshift,
        omega_m=omega_m,
        omega_b=scalar(attrs, "OmegaB", "OmegaBaryon", "Omega_b") or None,
        h=h,
        totals=totals,
        files=int(scalar(attrs, "NumFilesPerSnapshot", "NumFiles") or 1),
        group_totals=gadget.group_totals(attrs),
    )


def _stated_length(attrs: Mapping[str, Any], h: float | None) -> float | str | None:
    if centimetres := gadget.length_in_cm(attrs) or swift.length_in_cm(attrs, h):
        length = centimetres / gadget.MPC_IN_CM
        # Codes round the parsec differently.
        return next((round_ for round_ in (1.0, 1e-3) if math.isclose(length, round_, rel_tol=1e-3)), length)
    word = stated_unit(attrs).lower()
    prefix = re.search(r"(m|k)pc", word)
    return f"{'M' if prefix[1] == 'm' else 'k'}pc{'/h' * ('h' in word)}" if prefix else None
