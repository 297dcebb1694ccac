"""The [data] section, which is also the form of each [tracers.NAME]."""

import dataclasses
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unevolve.config.keys import (
    Check,
    choice,
    flag,
    key,
    list_of,
    number,
    number_or_path,
    path,
    paths,
    positive,
    text,
)
from unevolve.config.plugins import name_or_reference
from unevolve.errors import InputError

DEFAULT_NOISE_POWER = 20.0
#: A catalogue's column by name or by number from 1, or one such for each axis.
Columns = str | int | tuple[str | int, ...]
#: Keys that say how to find a catalogue's points and their weights.
_POINTS = (
    "position", "coordinates", "weight", "length_unit", "angle_unit", "keep", "randoms_weight", "frame",
)  # fmt: skip
CONDITION = re.compile(r"\s*([^\s=!<>]+)\s*([=!<>]=|<|>)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_OF_COUNTS = ("mass", "mass_power", "neighbour_weight", "randoms_smoothing")
DEFAULT_MASS_POWER = 0.8
_FLUX_LIMITED = ("groups", "magnitude", "luminosity_power")
#: Mocks of 2MRS prefer this to 0, and hardly tell it from 1, which leans more on light tracing mass.
DEFAULT_LUMINOSITY_POWER = 0.5
#: Stands for a data file that mocks do not depend on. Nothing can be read from it.
_UNREAD = "(the data)"


def _columns(axes: bool) -> Check:
    def check(value: Any, _: Path) -> Columns:
        several = axes and isinstance(value, list | tuple) and len(value) == 3
        for item in value if several else [value]:
            if not ((isinstance(item, str) and item) or (type(item) is int and item > 0)):
                raise ValueError(
                    "a column's name in quotes or its number from 1" + ", or a list of three" * axes
                )
        return tuple(value) if several else value

    return check


def _weights(value: Any, folder: Path) -> Columns:
    if not isinstance(value, list | tuple):
        return _columns(axes=False)(value, folder)
    if not value or "none" in value:
        raise ValueError('one or more columns, whose product is the weight; or "none" by itself')
    return list_of(_columns(axes=False))(value, folder)


def _condition(value: Any, _: Path) -> str:
    if not (isinstance(value, str) and CONDITION.fullmatch(value)):
        raise ValueError('a list of tests of a column against a number, such as ["ZWARN == 0", "Q >= 3"]')
    return value


def _redshifts(value: Any, folder: Path) -> tuple[float, float]:
    with suppress(ValueError, TypeError):
        low, high = (number(0, 8)(item, folder) for item in value)
        if low < high:
            return low, high
    raise ValueError("the least and the greatest redshift, from 0 to 8, such as [0.43, 0.7]")


@dataclass(frozen=True, kw_only=True)
class DataSection:
    #: The tracer's name; empty for [data].
    name: str = ""
    field: str | None = key(None, path())
    catalog: str | None = key(None, path())
    dataset: str | None = key(None, text)
    mocks: tuple[str, ...] | None = key(None, paths)

    quantity: str = key("auto", choice("auto", "delta", "density", "counts"))
    assignment: str = key("cic", choice("cic", "ngp", "tsc", "none"))
    raw: bool = key(False, flag)

    position: str | int | tuple[str | int, ...] | None = key(None, _columns(axes=True))
    velocity: str | int | tuple[str | int, ...] | None = key(None, _columns(axes=True))
    coordinates: str | None = key(None, choice("cartesian", "equatorial", "galactic", "supergalactic"))
    redshift_range: tuple[float, float] | None = key(None, _redshifts)
    #: c σ_z / (1 + z), in km/s.
    redshift_error: float | None = key(None, positive(3000))
    nz: str | None = key(None, path("data", "randoms", "magnitudes"))
    angle_unit: str | None = key(None, choice("degrees", "radians", "hours"))
    keep: tuple[str, ...] | None = key(None, list_of(_condition))
    #: Of the redshifts. None is the CMB's, with the column chosen whatever frame its name gives.
    frame: str | None = key(None, choice("cmb", "heliocentric", "local_group", "local_sheet"))
    latitude_cut: float | None = key(None, number(0, 80))
    groups: str | int | None = key(None, _columns(axes=False))
    magnitude: str | int | None = key(None, _columns(axes=False))
    luminosity_power: float | None = key(None, number(0, 1))
    weight: str | int | tuple[str | int, ...] | None = key(None, _weights)
    randoms_weight: str | int | tuple[str | int, ...] | None = key(None, _weights)
    mass: str | int | None = key(None, _columns(axes=False))
    mass_power: float | None = key(None, positive(2))
    neighbour_weight: float | None = key(None, number(0, 0.9), hashed_if_unset=False)
    length_unit: str | None = key(None, choice("Mpc/h", "kpc/h", "Mpc", "kpc", "box"))
    velocity_unit: str | None = key(None, choice("km/s", "gadget", "momentum", "Mpc/h"))

    noise_power: float | None = key(None, number(0))
    noise_variance: float | str | None = key(None, number_or_path(positive()))
    noise_variance_dataset: str | None = key(None, text)
    shot_noise: bool | None = key(None, flag)
    number_density: float | None = key(None, positive(1e12))
    mask: str | None = key(None, path())
    mask_dataset: str | None = key(None, text)
    randoms: str | None = key(None, path())
    #: In Mpc/h.
    randoms_smoothing: float | None = key(None, positive(100), hashed_if_unset=False)
    selection: str | None = key(None, path())
    selection_dataset: str | None = key(None, text)

    templates: tuple[str, ...] = key((), list_of(path("mean")))
    observable: str = key("density", name_or_reference)
    kernel: str | None = key(None, path())

    @property
    def section(self) -> str:
        """The section's name, for messages."""
        return f"tracers.{self.name}" if self.name else "data"

    @property
    def on_sky(self) -> bool:
        """Whether its mask is angular and its density an n(z). A whole config fills that in for a survey."""
        return self.nz is not None

    @property
    def footprint_name(self) -> str:
        """What says where the data were observed, for messages."""
        for word in ("randoms", "selection", "mask"):
            if path := getattr(self, word):
                return f"the {word} {path}"
        return "the whole box" if self.latitude_cut is None else f"the sky beyond {self.section}.latitude_cut"

    @property
    def measured(self) -> bool:
        """Whether the data come from a file rather than from a simulated truth."""
        return self.field is not None or self.catalog is not None

    @property
    def counted(self) -> bool:
        """Whether δ is found by dividing by the mean of the observed cells."""
        return self.catalog is not None or (self.field is not None and self.quantity == "counts")

    @property
    def counts_tracers(self) -> bool:
        """Whether the number density, and so the shot noise, has to be found from the data."""
        return self.counted and self.number_density is None and self.shot_noise is not False

    @property
    def sparse(self) -> bool:
        """Whether the data may have shot noise."""
        return self.counts_tracers or self.number_density is not None

    def for_mocks(self, as_read: bool) -> "DataSection":
        """Without what mocks of these data do not depend on, so that other data can share them.

        `as_read` keeps how a mesh is read, where the mocks are read likewise or scale the noise that it gets.
        """
        dropped: dict[str, Any] = {"mocks": None, "templates": ()}
        # A file gives the density of tracers, a survey's n(z), and the window of a mesh's shot noise.
        if self.counts_tracers or self.nz or (self.field and self.number_density):
            return dataclasses.replace(self, **dropped)
        dropped |= dict.fromkeys(["dataset", "velocity", "velocity_unit", *(() if self.randoms else _POINTS)])
        dropped |= {word: _UNREAD for word in ("field", "catalog") if getattr(self, word)}
        if self.field and not (as_read or (self.raw and self.mask)):
            dropped |= {"field": None, "raw": False, "quantity": "auto", "assignment": "cic"}
        return dataclasses.replace(self, **dropped)

    def of_mock(self, number: int) -> "DataSection":
        """This section with one of `mocks` in the place of the data's file."""
        file = (self.mocks or ())[number]
        return dataclasses.replace(
            self, mocks=None, catalog=self.catalog and file, field=None if self.catalog else file
        )

    def completed(self) -> "DataSection":
        """This section, checked as a whole and with the defaults that depend on other keys."""
        self._check()
        filled: dict[str, Any] = {}
        if self.noise_power is None and self.noise_variance is None:
            filled["noise_power"] = DEFAULT_NOISE_POWER
        if self.kernel and self.observable == "density":
            filled["observable"] = "projection"
        if self.mass and self.mass_power is None:
            filled["mass_power"] = DEFAULT_MASS_POWER
        if self.magnitude and self.luminosity_power is None:
            filled["luminosity_power"] = DEFAULT_LUMINOSITY_POWER
        if self.catalog:
            filled["raw"] = True
        return dataclasses.replace(self, **filled)

    def _check(self) -> None:
        where = self.section
        for one, other in [("noise_power", "noise_variance"), ("field", "catalog"), ("randoms", "selection")]:
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise InputError(f"{where}.{one} and {where}.{other} are both set: keep one")
        for word in (*_POINTS, *_OF_COUNTS, *_FLUX_LIMITED, "velocity", "velocity_unit"):
            if getattr(self, word) is not None and not (self.catalog or (self.randoms and word in _POINTS)):
                raise InputError(f"{where}.{word} describes a catalogue: set {where}.catalog, or remove it")
        if self.catalog and (self.quantity, self.assignment) != ("auto", "cic"):
            raise InputError(f"{where}.quantity and assignment describe a mesh, not a catalog: remove them")
        if self.shot_noise is False and self.number_density is not None:
            raise InputError(f"{where}.number_density sets the shot noise, which is turned off: keep one")
        for word in ("randoms_weight", "randoms_smoothing"):
            if getattr(self, word) and not self.randoms:
                raise InputError(f"{where}.{word} describes randoms: set {where}.randoms, or remove it")
        if self.mass_power and not self.mass:
            raise InputError(f"{where}.mass_power weights by mass: set {where}.mass to that column")
        if self.luminosity_power is not None and not self.magnitude:
            raise InputError(
                f"{where}.luminosity_power weights by light: set {where}.magnitude to that column"
            )
        sparse = self.sparse
        if self.shot_noise and not sparse:
            raise InputError(f"{where}.shot_noise needs the tracers' density: set {where}.number_density")
        if (self.randoms or self.selection) and not sparse:
            raise InputError(
                f"{where}.{'randoms' if self.randoms else 'selection'} sets how shot noise varies: give a "
                f'catalog, a field with quantity = "counts", or number_density; or use {where}.mask instead'
            )
        if (self.randoms or self.selection) and self.field and not (self.raw and self.quantity == "counts"):
            raise InputError(
                f'a selection is divided out of counts: set {where}.quantity = "counts" and raw = true'
            )
        if self.assignment != "cic" and (self.kernel or self.observable != "density"):
            raise InputError(f"{where}.assignment applies only to a 3D mesh: remove it")
        if (sparse or self.catalog) and (self.kernel or self.observable != "density"):
            raise InputError(f"{where}: catalogues and shot noise need a 3D density: give a map as its field")
