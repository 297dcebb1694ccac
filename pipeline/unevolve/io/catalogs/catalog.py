"""Catalogues and snapshots as points in Mpc/h, read in pieces."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from unevolve.config.data import DEFAULT_MASS_POWER, DataSection
from unevolve.config.sections import BoxSection
from unevolve.config.spectra import CosmologySection
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError, counted
from unevolve.io.arrays import Attributes
from unevolve.io.catalogs.columns import Choice, ChosenRows, choose_columns
from unevolve.io.catalogs.flux_limited import refined
from unevolve.io.catalogs.sky_columns import SkyReading, read_sky
from unevolve.io.catalogs.weights import total_weight
from unevolve.io.column_units import Speed, stated_length, stated_speed
from unevolve.io.header import Header, read_header, unit_length, unit_name
from unevolve.io.sky.coordinates import Mask, Observer, to_cmb
from unevolve.io.sky.placement import Placement
from unevolve.io.tables.rows import Column, Piece, Rows, label, open_rows, share_of
from unevolve.parallel import ALONE, Intracomm

#: A box of more than this is taken to be in kpc/h, where nothing else tells.
_LARGEST_BOX = 2e4
_LARGEST_LOG_MASS = 20
#: For each kind of velocity, the power of the scale factor that makes it a peculiar velocity.
_SCALE_POWER = {"km/s": 0.0, "gadget": 0.5, "momentum": -1.0, "comoving": 1.0}

#: Positions [points, 3] in Mpc/h, and weights if there are any.
Points = tuple[np.ndarray, np.ndarray | None]


@dataclass(frozen=True)
class Catalog(ChosenRows):
    header: Header
    #: The file's unit of length in Mpc/h, and whether the file or a key gives it.
    length: float
    length_known: bool
    #: That of the header, or else of the config.
    h: float
    #: For positions in units of the box: its sides in Mpc/h, once they are known.
    sides: tuple[float, float, float] | None = None
    #: For a survey.
    observer: Observer | None = None
    placement: Placement = dataclasses.field(default_factory=Placement)

    @property
    def on_sky(self) -> bool:
        return self.columns.frame != "cartesian"

    @property
    def holds_cz(self) -> bool:
        return bool(self.sky and self.sky.per_redshift > 1)

    @property
    def weighted(self) -> bool:
        return bool(self.columns.weight or self.columns.mass or self.columns.magnitude)

    @property
    def _used(self) -> tuple[Column, ...]:
        return self.columns.position + self.columns.velocity + self.columns.weight + self.columns.mass

    @property
    def count(self) -> int | None:
        """None for text, whose rows are not known until they are read."""
        return self.rows.count(self._used)

    @property
    def box(self) -> np.ndarray | None:
        return None if self.header.box is None else np.resize(self.header.box, 3) * self.length

    @property
    def particle_type(self) -> int | None:
        """Gadget's number for these points, if they are a snapshot's particles."""
        digit = self.columns.group.removeprefix("PartType")
        totals = self.header.totals
        return int(digit) if digit.isdigit() and totals is not None and int(digit) < totals.size else None

    @property
    def unit(self) -> str:
        """The name of the file's unit of length."""
        return unit_name(self.length, self.h)

    def _stated_speed(self) -> Speed | None:
        """That of the velocities' own column, unless a key overrules it."""
        if not self.columns.velocity or self.keys.velocity_unit:
            return None
        return stated_speed(*_statement(self.rows, self.columns.velocity[0]))

    def velocity_unit(self) -> str | None:
        """A key of `_SCALE_POWER`, or "Mpc/h"; None where the file's convention is in doubt."""
        array = self.columns.velocity[0][0] if self.columns.velocity else self.columns.group
        if self.keys.length_unit == "box":
            return self.keys.velocity_unit  # a file that has been rescaled may not follow its header
        if (speed := self._stated_speed()) and speed.a_power is not None:
            return next((word for word, power in _SCALE_POWER.items() if power == speed.a_power), None)
        if unit := self.keys.velocity_unit or read_header(self.rows.attrs).velocity_unit(array):
            return unit
        return None if self.header.totals is not None and self.rows.format == "bigfile" else "km/s"

    def shift_per_velocity(self, cosmology: CosmologySection) -> float:
        """The displacement in redshift space, in Mpc/h, for one unit of the file's velocities."""
        unit = self.velocity_unit()
        header = read_header(self.rows.attrs)
        if header.shift_per_velocity and not self.keys.velocity_unit and self.keys.length_unit != "box":
            return header.shift_per_velocity * self.length
        if unit is None:
            raise InputError(
                f"{self.path} does not say what its velocities are: set {self.keys.section}.velocity_unit to "
                '"km/s" (peculiar), "gadget" (that over √a), "momentum" (that times a) or "Mpc/h"'
            )
        if unit == "Mpc/h":
            return 1.0
        a = 1 / (1 + cosmology.redshift)
        stated = self._stated_speed()
        speed = 1.0 if self.keys.velocity_unit else stated.size if stated else header.speed
        return speed * a ** _SCALE_POWER[unit] / Cosmology.of(cosmology).speed_per_length(a)

    def pieces(
        self, rows: int, shift: tuple[int, float] | None = None, comm: Intracomm = ALONE
    ) -> list[Callable[[], Points]]:
        """This rank's readers, of about `rows` points each. `shift` is an axis and `shift_per_velocity`."""
        columns = self.wanted(shift)
        if self.sky and (self.keys.groups or self.keys.magnitude):
            table = refined(self, comm).table
            pieces: Sequence[Piece] = [
                partial(np.array, table[i : i + rows]) for i in range(0, len(table), rows)
            ]
        else:
            pieces = share_of(self.rows.pieces(columns, rows, columns[2:] if self.sky else ()), comm)
        return [partial(self._points, piece, columns, shift) for piece in pieces]

    def _galaxies(self, values: np.ndarray) -> np.ndarray:
        """The rows that have a redshift and pass the key `keep`, without that key's columns."""
        first = values.shape[1] - len(self.columns.keep)
        tests = [c.passes(v) for c, v in zip(self.columns.keep, values[:, first:].T, strict=True)]
        tests += [self.sky.has_redshift(values[:, 2])] if self.sky else []
        return _kept(np.all(tests, axis=0), values)[:, :first] if tests else values

    def _points(self, piece: Piece, columns: tuple[Column, ...], shift: tuple[int, float] | None) -> Points:
        values = self._galaxies(piece())
        if not np.isfinite(values).all():
            row = values[~np.isfinite(values).all(axis=1)][0]
            raise InputError(
                f"{self.path} has a point with the values {row.tolist()}, in "
                f"{label(self.rows, columns[: len(row)])}: remove or mend such points"
            )
        positions = (
            self._from_sky(values, self.sky) if self.sky else values[:, :3] * (self.sides or self.length)
        )
        if self.observer:
            kept = self.observer.keeps(positions)
            positions, values = self.placement.to_box(_kept(kept, positions)), _kept(kept, values)
        if shift:
            positions[:, shift[0]] += shift[1] * values[:, -1]
        names = self.columns.weight_names
        weights = total_weight(names, values[:, 3 : 3 + len(names)]) if names else None
        if weights is not None and weights.min(initial=0) < 0:
            raise InputError(
                f"{self.path} has the weight {weights.min():g} in {label(self.rows, self.columns.weight)}: "
                f'weights cannot be negative; mend them, or set {self.keys.section}.weight = "none"'
            )
        if self.columns.mass:
            by_mass = self._mass_weights(values[:, 3 + len(self.columns.weight)])
            weights = by_mass if weights is None else weights * by_mass
        if self.columns.magnitude:  # which `refined` has turned into a weight
            by_light = values[:, columns.index(self.columns.magnitude[0], 3)]
            weights = by_light if weights is None else weights * by_light
        if self.sky and weights is not None:  # vetoed points are no part of the footprint
            return _kept(weights > 0, positions), _kept(weights > 0, weights)
        return positions, weights

    def _from_sky(self, values: np.ndarray, sky: SkyReading) -> np.ndarray:
        sky.check_angles(values, self.path, self.keys.section)
        sight = sky.sight(values, self.columns.frame)
        redshift = to_cmb(values[:, 2] / sky.per_redshift, sight, self.keys.frame)
        return sight * (self.observer or Observer()).fiducial.comoving_distance(redshift)[:, None]

    def placed(self, box: BoxSection, fiducial: Cosmology, mask: Mask | None = None) -> "Catalog":
        """This catalogue in a config's box: about the observer, if there is one."""
        if (placement := Placement.of(box)).has_observer:
            observer = Observer(fiducial, self.keys.redshift_range, mask)
            return dataclasses.replace(self, observer=observer, placement=placement)
        if self.on_sky:
            raise InputError(
                f"{self.path} holds positions on the sky, and the config is for a periodic box: write one "
                "with `unevolve init --from` and --randoms or --mask"
            )
        return self.in_box(box.size)

    def _mass_weights(self, masses: np.ndarray) -> np.ndarray:
        name, power = label(self.rows, self.columns.mass), self.keys.mass_power or DEFAULT_MASS_POWER
        logarithm = "log" in name.rpartition("/")[2].lower()
        if (bad := np.abs(masses) > _LARGEST_LOG_MASS if logarithm else masses < 0).any():
            raise InputError(
                f"{self.path} has {masses[bad][0]:g} in {name}, which cannot be {'log10 of ' * logarithm}a "
                f"mass: mend it, or remove {self.keys.section}.mass"
            )
        return 10 ** (power * masses) if logarithm else masses**power

    def verify(self, comm: Intracomm) -> None:
        """Compare the columns in use with their checksums, if they have any. Collective."""
        for name in dict(self._used):
            if name in self.rows.arrays:
                self.rows.arrays[name].verify(comm)

    def in_box(self, size: tuple[float, float, float]) -> "Catalog":
        """This catalogue, once its header is seen to agree with a box. That may settle its unit."""
        stated = self.box
        if self.keys.length_unit == "box" and not self.sides:
            return dataclasses.replace(self, sides=size).in_box(size)
        if stated is None or np.allclose(stated, size, rtol=1e-4, atol=0):
            return self
        for length in () if self.length_known else (1.0, 1e-3):
            if np.allclose(stated * length / self.length, size, rtol=1e-4, atol=0):
                return dataclasses.replace(self, length=length)
        raise InputError(
            f"{self.path} has a box of {stated.tolist()} Mpc/h by its header (in units of "
            f"{self.unit}), but box.size is {list(size)}: change box.size"
            + f" or {self.keys.section}.length_unit"
            * (self.header.length is None)
        )


def _kept(kept: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows[kept]`, without a copy if all are."""
    return rows if kept.all() else rows.compress(kept, axis=0)


def open_catalog(path: str | Path, keys: DataSection, h: float, rows: Rows | None = None) -> Catalog:
    """A catalogue's headers and columns, checked against its files. Quick, and not collective."""
    rows = rows or open_rows(path)
    columns = choose_columns(rows, keys)
    header = _header_of(rows, columns, keys, h)
    length = header.length_in(h)
    if keys.length_unit and keys.length_unit != "box":
        asked = unit_length(keys.length_unit, header.h or h)
        if length is not None and not math.isclose(asked, length, rel_tol=1e-3):
            raise InputError(
                f"{path} is in units of {unit_name(length, header.h or h)} by its header, but "
                f'{keys.section}.length_unit is "{keys.length_unit}": remove the key'
            )
        length = asked
    guess = 1e-3 if header.box is not None and header.box.max() > _LARGEST_BOX else 1.0
    catalog = Catalog(
        str(path), keys, rows, columns, header, length or guess, length is not None, header.h or h
    )
    _check_count(catalog)
    sky = read_sky(rows, columns.position, columns.frame, keys) if catalog.on_sky else None
    return dataclasses.replace(catalog, sky=sky)


def _statement(rows: Rows, column: Column) -> tuple[Attributes, str]:
    """A column's attributes, and its unit as text."""
    return rows.arrays[column[0]].attrs if column[0] in rows.arrays else {}, rows.unit(column)


def _header_of(rows: Rows, columns: Choice, keys: DataSection, h: float) -> Header:
    """The file's header, in the unit of length that the positions' own columns state."""
    attrs = {**rows.attrs, **_statement(rows, columns.position[0])[0]}
    header = read_header(attrs)
    if columns.frame != "cartesian" or keys.length_unit == "box":
        return header
    # A line of units in a text table is easily misplaced, and often loose about h. All else overrules it.
    overruled = not rows.arrays and (keys.length_unit or header.unit)
    stated = {stated_length(*_statement(rows, column)) for column in (() if overruled else columns.position)}
    if len(stated - {None}) > 1:
        raise InputError(
            f"{rows.files[0]} gives {label(rows, columns.position)} in different units of length: mend them"
        )
    if not (unit := next(filter(None, stated), header.unit)):
        return header
    if unit.z_power and header.redshift is None:
        if keys.length_unit:
            return dataclasses.replace(header, unit=None)
        raise InputError(
            f"{rows.files[0]} has physical positions and no redshift to make them comoving: give it an "
            f"attribute Redshift; or if they are comoving, set {keys.section}.length_unit"
        )
    return header.with_unit(unit, attrs, h) if any(stated) or unit.z_power else header


def _check_count(catalog: Catalog) -> None:
    count, kind, totals = catalog.count, catalog.particle_type, catalog.header.totals
    if count == 0:
        raise InputError(f"{catalog.path} holds no points; check that it is the right file, and whole")
    group, files = catalog.columns.group, len(catalog.rows.files)
    if count is not None and (promised := catalog.header.group_totals.get(group, count)) != count:
        raise InputError(
            f"{catalog.path}: its header promises {promised} rows in {group}, but there are {count} in "
            f"its {counted(files, 'file')}; check that all parts are there and whole"
        )
    if group.isdigit() and "FOFGroups" in catalog.header.group_totals:
        raise InputError(
            f"{catalog.path}: {group} holds only the particles that are in halos; set "
            f'{catalog.keys.section}.dataset = "FOFGroups", or give the PART folder'
        )
    if count is None or kind is None or totals is None or not totals[kind]:
        return
    # FastPM's subsamples keep the whole simulation's count, and not every writer keeps a count's upper bits.
    subsampled = catalog.rows.format == "bigfile" and "LibFastPMVersion" in catalog.rows.attrs
    if (int(totals[kind]) - count) % 2**32 and not subsampled:
        raise InputError(
            f"{catalog.path}: its header promises {int(totals[kind])} particles of type {kind}, but there "
            f"are {count} in its {counted(files, 'file')}; check that all parts are there and whole"
        )


def is_complete_snapshot(catalog: Catalog, count: int, mesh: tuple[int, int, int]) -> bool:
    """Whether these look like all the particles of a simulation, which have no shot noise.

    Simulations start from a cube of particles. One such as 10⁶ may well be a sample of a round size.
    """
    side = round(count ** (1 / 3))
    if catalog.weighted and catalog.particle_type is None:
        return False
    return count == math.prod(mesh) or (
        side**3 == count and (side % 10 != 0 or catalog.particle_type is not None)
    )
