"""Between the numbers in a catalogue's columns and positions in the box, in both directions."""

from functools import cached_property

import numpy as np

from unevolve.config.sections import BoxSection
from unevolve.io.catalogs.catalog import Catalog
from unevolve.io.catalogs.sky_columns import sample
from unevolve.io.sky.coordinates import angles, axes_of, directions, to_cmb
from unevolve.io.tables.rows import Column

#: Points in redshift space stray from a periodic box by less than this fraction of its side.
_STRAY = 0.1


class Coordinates:
    """Of a catalogue that has been placed in `box`. `shift` is an axis and `Catalog.shift_per_velocity`."""

    def __init__(self, catalog: Catalog, box: BoxSection, shift: tuple[int, float] | None = None) -> None:
        self.catalog, self.size, self.shift = catalog, np.array(box.size), shift
        self._unit = np.array(catalog.sides or catalog.length)

    @property
    def columns(self) -> tuple[Column, ...]:
        """Those that `positions` takes."""
        chosen = self.catalog.columns
        return chosen.position + ((chosen.velocity[self.shift[0]],) if self.shift else ())

    def positions(self, values: np.ndarray) -> np.ndarray:
        """In Mpc/h from the box's first node. A row that lacks a value has NaN."""
        catalog, sky = self.catalog, self.catalog.sky
        known = np.isfinite(values).all(axis=1) & (sky.has_redshift(values[:, 2]) if sky else True)
        values = values[known]
        found = values[:, :3] * self._unit
        if sky and catalog.observer:
            longitude, latitude = (values[:, :2] * sky.degrees).T
            sight = directions(longitude, latitude, catalog.columns.frame)
            redshift = to_cmb(values[:, 2] / sky.per_redshift, sight, catalog.keys.frame)
            found = sight * catalog.observer.fiducial.comoving_distance(redshift)[:, None]
        if self.shift:
            found[:, self.shift[0]] += self.shift[1] * values[:, 3]
        positions = np.full((len(known), 3), np.nan)
        positions[known] = catalog.placement.to_box(found)
        return positions

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The three columns of positions, in the file's units, frame and range."""
        catalog, sky = self.catalog, self.catalog.sky
        if not catalog.observer:
            wrapped = (positions - self._corner) % self.size + self._corner
            return np.where(np.isnan(wrapped), positions, wrapped) / self._unit
        seen = catalog.placement.to_sky(positions)
        if not sky:
            return seen / self._unit
        distance = np.linalg.norm(seen, axis=1)
        sight = seen / distance[:, None]
        longitude, latitude = angles(sight @ axes_of(catalog.columns.frame).T)
        if sky.low[0] < 0:
            longitude = (longitude + 180) % 360 - 180
        boost = 1 + to_cmb(np.zeros(len(seen)), sight, catalog.keys.frame)
        redshift = (1 + catalog.observer.fiducial.redshift_at(distance)) / boost - 1
        return np.c_[longitude / sky.degrees[0], latitude / sky.degrees[1], redshift * sky.per_redshift]

    @cached_property
    def _corner(self) -> np.ndarray:
        """Where the file's periodic box starts on each axis: at 0 or at −L/2. NaN if it fits neither."""
        seen = sample(self.catalog.rows, self.catalog.columns.position) * self._unit / self.size
        low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
        starts = [0.0, -0.5]
        fits = [(low > start - _STRAY) & (high < start + 1 + _STRAY) for start in starts]
        return np.select(fits, starts, np.nan) * self.size
