"""What a file's header says of its simulation, whichever code wrote it. Most follow Gadget's conventions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from unevolve.config.spectra import CosmologySection
from unevolve.errors import InputError
from unevolve.io.arrays import Attributes, lookup, scalar, stated_unit
from unevolve.io.column_units import MPC_IN_CM, Length, in_mpc, length_named

#: In 10¹⁰ M☉/h for each (Mpc/h)³.
_CRITICAL_DENSITY = 27.7537
LENGTH_UNITS = ("Mpc/h", "kpc/h", "Mpc", "kpc")
_SWIFT_LENGTH = "Unit length in cgs (U_L)"
_TOTALS = {
    "Group": ("Ngroups_Total",),
    "Subhalo": ("Nsubhalos_Total", "Nsubgroups_Total"),
    "FOFGroups": ("NumFOFGroupsTotal",),
}


def unit_length(unit: str, h: float) -> float:
    """One of the words of `length_unit`, in Mpc/h."""
    return (1e-3 if unit.startswith("k") else 1.0) * (1.0 if unit.endswith("/h") else h)


def unit_name(length: float, h: float = 1.0) -> str:
    """A length in Mpc/h, as a word of `length_unit` if it has one."""
    known = (name for name in LENGTH_UNITS if math.isclose(length, unit_length(name, h), rel_tol=1e-4))
    return next(known, f"{length:.6g} Mpc/h")


@dataclass(frozen=True)
class Header:
    """None stands for what the file does not say."""

    #: One or more sides, in the file's unit of length.
    box: np.ndarray | None
    unit: Length | None
    redshift: float | None
    omega_m: float | None
    omega_b: float | None
    h: float | None
    #: For each of Gadget's particle types.
    totals: np.ndarray | None
    files: int
    #: For each group of halos.
    group_totals: Mapping[str, int]
    #: The unit of velocity, in km/s.
    speed: float
    #: FastPM's and MP-Gadget's velocities are peculiar, or else a times that.
    peculiar: float | None
    #: FastPM's displacement in redshift space for one unit of velocity, in the file's unit of length.
    shift_per_velocity: float | None
    is_swift: bool

    def velocity_unit(self, array: str) -> str | None:
        """A word of the key `velocity_unit`, for the array or group of this name.

        Gadget's particles have the peculiar velocity over √a, groups have it times a, subhalos as it is.
        """
        if self.peculiar is not None:
            return "km/s" if self.peculiar else "momentum"
        if array.startswith("PartType"):
            return "km/s" if self.is_swift else "gadget"
        return "momentum" if array.endswith("GroupVel") else None

    @property
    def length(self) -> float | None:
        """The file's unit in comoving Mpc/h, with h = 1 if the header has none."""
        return self.length_in(1.0)

    def length_in(self, h: float) -> float | None:
        """The file's unit in comoving Mpc/h. `h` serves if the header has none."""
        if self.unit is None:
            return None
        size, h_power, z_power = self.unit
        return size * (self.h or h) ** h_power * (1 + (self.redshift or 0)) ** z_power

    def with_unit(self, unit: Length, attrs: Attributes, h: float) -> "Header":
        """With the unit that a column states in its `attrs`. The box is turned into that unit."""
        size = unit.size * _h_in_units(attrs) ** (1 - unit.h_power)
        own = replace(self, unit=unit._replace(size=size))
        # A box is comoving even where the positions are not.
        of_box = self if self.unit and not self.unit.z_power else replace(own, redshift=0.0)
        ratio = (of_box.length_in(h) or 1) / (own.length_in(h) or 1)
        return replace(own, box=None if self.box is None else self.box * ratio)

    def check_redshift(self, path: str | Path, cosmology: CosmologySection) -> None:
        if self.redshift is not None and abs(self.redshift - cosmology.redshift) > 2e-3 * (1 + self.redshift):
            raise InputError(
                f"{path} is at z = {self.redshift:.6g} by its header, but cosmology.redshift is "
                f"{cosmology.redshift:g}: set cosmology.redshift = {self.redshift:.6g}"
            )


def read_header(attrs: Attributes) -> Header:
    totals = lookup(attrs, "TotNumPart", "NumPart_Total")
    masses = lookup(attrs, "MassTable")
    redshift = scalar(attrs, "Redshift")
    # Only a snapshot's Time is known to be the scale factor.
    a = scalar(attrs, "ScalingFactor") or (scalar(attrs, "Time") if masses is not None else None)
    if redshift is None and a is not None and a > 0:
        redshift = 1 / a - 1
    if redshift is not None and abs(redshift) < 1e-6:
        redshift = 0.0
    box = lookup(attrs, "BoxSize", "box_size", "Lbox")
    box = box if box is not None and box.any() else None  # a side of zero says that there is no box
    omega_m = scalar(attrs, "OmegaM", "Omega_m", "Omega0") or None
    h = (scalar(attrs, "HubbleParam", "h") or 0) * _h_in_units(attrs) or None
    groups = {group: scalar(attrs, *names) for group, names in _TOTALS.items()}
    return Header(
        box=box,
        unit=_stated_length(attrs) or _length_by_mass(masses, totals, box, omega_m),
        redshift=redshift,
        omega_m=omega_m,
        omega_b=scalar(attrs, "OmegaB", "OmegaBaryon", "Omega_b") or None,
        h=h,
        totals=totals,
        files=int(scalar(attrs, "NumFilesPerSnapshot", "NumFiles") or 1),
        group_totals={group: int(total) for group, total in groups.items() if total is not None},
        speed=_speed(attrs),
        peculiar=scalar(attrs, "UsePeculiarVelocity"),
        shift_per_velocity=scalar(attrs, "RSDFactor"),
        is_swift=bool(scalar(attrs, _SWIFT_LENGTH)),
    )


def _speed(attrs: Attributes) -> float:
    length = scalar(attrs, _SWIFT_LENGTH)
    time = scalar(attrs, "Unit time in cgs (U_t)")
    return (length / time if length and time else scalar(attrs, "UnitVelocity_in_cm_per_s") or 1e5) / 1e5


def _h_in_units(attrs: Attributes) -> float:
    """The h that Gadget-4 leaves out of its units with HubbleParam = 1 and another Hubble."""
    hubble = scalar(attrs, "Hubble")
    length = scalar(attrs, "UnitLength_in_cm")
    if not hubble or not length or scalar(attrs, "HubbleParam") != 1:
        return 1.0
    return round(hubble * _speed(attrs) / (length / MPC_IN_CM) / 100, 5)


def _stated_length(attrs: Attributes) -> Length | None:
    """Gadget's unit is in cm/h, and SWIFT's in cm."""
    if gadget := scalar(attrs, "UnitLength_in_cm"):
        return Length(in_mpc(gadget * _h_in_units(attrs)))
    if swift := scalar(attrs, _SWIFT_LENGTH):
        return Length(in_mpc(swift), h_power=1.0)
    return length_named(stated_unit(attrs))


def _length_by_mass(
    masses: np.ndarray | None, totals: np.ndarray | None, box: np.ndarray | None, omega_m: float | None
) -> Length | None:
    """The unit in which the particles' masses add up to Ω_m. The two usual ones differ in that by 10⁹."""
    if box is None or totals is None or masses is None or not omega_m or masses.size != totals.size:
        return None
    fraction = masses @ totals / (_CRITICAL_DENSITY * omega_m * box[0] ** 3)
    return next((Length(length) for length in (1.0, 1e-3) if 0.01 < fraction / length**3 < 2), None)
