"""The peculiar velocity, density and distance at each row of a sky catalogue."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unevolve.commands.export import stored_survey
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.errors import InputError
from unevolve.estimator.flows.covariance import Correlated
from unevolve.estimator.flows.distance_fit import modulus_per_speed
from unevolve.estimator.flows.velocities import counterparts, membership, orbit_of, same_objects
from unevolve.io.catalogs.targets import Targets, read_targets, reading_keys
from unevolve.io.sky.coordinates import angles, directions
from unevolve.io.sky.groups import Galaxies, Groups
from unevolve.parallel import Intracomm, together
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps.flows import footprint_of
from unevolve.workflow.maps.survey_map import read_map

UNITS = {
    "ra": "deg", "dec": "deg", "z_cmb": "", "vpec": "km/s", "vpec_error": "km/s", "delta": "",
    "delta_error": "", "distance": "Mpc/h", "distance_error": "Mpc/h", "outside": "",
    "z_cos": "", "z_cos_error": "",
}  # fmt: skip
#: The most rows of a covariance, which then takes 3.2 GB.
_MOST_ROWS = 20_000
#: A velocity's effect on a modulus grows without bound toward the observer. It is held at that of 1 Mpc/h.
_LEAST_REDSHIFT = 100 / LIGHT_SPEED


@dataclass(frozen=True, eq=False)
class Velocities:
    """One value for each row that was asked about, in its order. A row without a redshift has NaN.

    Attributes:
        ra: In degrees.
        dec: In degrees.
        z_cmb: The redshift in the frame of the CMB.
        vpec: The radial peculiar velocity in that frame, in km/s; positive if it recedes.
        vpec_error: Its standard deviation.
        delta: The matter's overdensity about the galaxy, in real space and on the scale of a cell.
        delta_error: Its standard deviation.
        distance: The comoving distance, in Mpc/h.
        distance_error: Its standard deviation.
        outside: Whether the row is outside the survey, so that little or nothing is known of it.
        z_cos: The cosmological redshift, by 1 + z_cmb = (1 + z_cos)(1 + vpec / c); never below 0.
        z_cos_error: Its standard deviation, without that of the measured redshift.
        reading: The columns that were taken, in words.
    """

    ra: np.ndarray
    dec: np.ndarray
    z_cmb: np.ndarray
    vpec: np.ndarray
    vpec_error: np.ndarray
    delta: np.ndarray
    delta_error: np.ndarray
    distance: np.ndarray
    distance_error: np.ndarray
    outside: np.ndarray
    z_cos: np.ndarray
    z_cos_error: np.ndarray
    reading: str
    _correlated: Correlated = field(repr=False)
    _per_speed: np.ndarray = field(repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns()[name]

    def columns(self) -> dict[str, np.ndarray]:
        """The attributes by name, as `astropy.table.Table` and `pandas.DataFrame` take them."""
        return {name: getattr(self, name) for name in UNITS}

    def covariance(self, magnitudes: bool = False) -> np.ndarray:
        """That of `vpec`, rows by rows, in (km/s)². Its diagonal is the square of `vpec_error`.

        Rows within 1′ and 100 km/s of each other are one object, and have a correlation of 1.

        Args:
            magnitudes: Give instead what it adds to the covariance of distance moduli, in mag².
        """
        if len(self.vpec) > _MOST_ROWS:
            raise InputError(
                f"a covariance can have {_MOST_ROWS} rows, not {len(self.vpec)}: ask about fewer"
            )
        objects = same_objects(directions(self.ra, self.dec), self.z_cmb)
        matrix = self._correlated.matrix(self.vpec_error, objects)
        if magnitudes:
            matrix *= self._per_speed
            matrix *= self._per_speed[:, None]
        return matrix


class Maps:
    """A survey's velocities, from its run or its map file. Collective; every rank holds all the rows."""

    def __init__(self, path: str | Path, comm: Intracomm) -> None:
        with together(comm):
            self.survey = (
                stored_survey(RunDirectory(path), comm) if Path(path).is_dir() else read_map(Path(path))
            )
        self.cosmology, self.comm = self.survey.cosmology, comm
        self._footprint = footprint_of(self.survey.flows)

    def targets(self, source: Any, overrides: Iterable[str] = ()) -> Targets:
        with together(self.comm):
            return read_targets(source, reading_keys(overrides), self.survey.frames)

    def at(self, targets: Targets) -> tuple[Velocities, np.ndarray]:
        """Also the part of `vpec` that is an orbit within a group."""
        about = self.survey.flows
        known = np.flatnonzero(np.isfinite(targets.redshift))
        sight, redshift = targets.sight[known], targets.redshift[known]
        found, orbit = self._read(sight, redshift), np.zeros(len(known))
        outside = found.pop("outside")
        if self.survey.groups and len(self.survey.groups[0].members):
            orbit = self._within_groups(found, sight, redshift, *self.survey.groups)

        error = np.sqrt(found["shared"] + found["own"] + about["external"] ** 2)
        cosmological = np.maximum((1 + redshift) / (1 + found["vpec"] / LIGHT_SPEED) - 1, 0)
        distance = self.cosmology.comoving_distance(cosmological)

        def whole(values: np.ndarray, missing: float = np.nan) -> np.ndarray:
            result = np.full((len(targets.redshift), *values.shape[1:]), missing, values.dtype)
            result[known] = values
            return result

        places = sight * np.maximum(distance, 0.1)[:, None]
        columns = {
            "vpec": found["vpec"],
            "vpec_error": error,
            "delta": found["delta"],
            "delta_error": np.sqrt(found["delta_variance"]),
            "distance": distance,
            "distance_error": error / self.cosmology.speed_per_length(1 / (1 + cosmological)),
            "z_cos": cosmological,
            "z_cos_error": error * (1 + cosmological) / (LIGHT_SPEED + found["vpec"]),
            "_per_speed": modulus_per_speed(self.cosmology, np.maximum(cosmological, _LEAST_REDSHIFT)),
        }
        shared = whole(places, 0), whole(np.sqrt(found["shared"]), 0)
        correlated = Correlated(
            *shared, np.full(len(targets.redshift), about["external"]), about["lengths"], about["shares"]
        )
        ra, dec = angles(targets.sight)
        filled = {name: whole(values) for name, values in columns.items()} | {"outside": whole(outside, True)}
        result = Velocities(
            ra, dec, targets.redshift, **filled, reading=targets.reading, _correlated=correlated
        )
        return result, whole(orbit)

    def _within_groups(
        self,
        found: dict[str, np.ndarray],
        sight: np.ndarray,
        redshift: np.ndarray,
        groups: Groups,
        galaxies: Galaxies,
    ) -> np.ndarray:
        """Give known members their group's values, and possible ones a wider error. Returns the orbits.

        A row that is not in the survey may be a group, or a kind of galaxy that shuns them. So its chance of
        being a member, which holds for the survey's own kind, does not move its estimate.
        """
        group, chance = membership(groups, sight, redshift, found["galaxies"])
        same = counterparts(galaxies, sight, redshift)
        group[same >= 0] = galaxies.group[same[same >= 0]]
        rows, orbit = np.flatnonzero(group >= 0), np.zeros(len(group))
        group, member = group[rows], same[rows] >= 0
        host = self._read(groups.sight[group], groups.redshift[group])
        speed, scatter = orbit_of(groups, group, redshift[rows])
        host["vpec"], host["own"] = host["vpec"] + speed, host["own"] + scatter
        found["own"][rows] += chance[rows] * ((host["vpec"] - found["vpec"][rows]) ** 2 + scatter)
        for name, column in found.items():
            column[rows[member]] = host[name][member]
        orbit[rows[member]] = speed[member]
        return orbit

    def _read(self, sight: np.ndarray, redshift: np.ndarray) -> dict[str, np.ndarray]:
        """The fields in redshift space, and the prior's values where the box has nothing to say."""
        box, about, depth = self.survey.box, self.survey.flows, self.cosmology.comoving_distance(redshift)
        places = self.survey.placement.to_box(sight * depth[:, None])
        fields = self.survey.read(places)

        # Toward the box's faces the survey's periodic image takes over. At the faces, nothing is left.
        room = np.minimum(places, np.subtract(box.size, places)).min(axis=1, initial=np.inf)
        trust, selection = np.clip(room / (2 * max(box.cell_size)), 0, 1), fields["selection"]
        velocity = np.transpose([fields[f"flow_{axis}"] for axis in "xyz"]) @ self.survey.placement.axes
        unknown = about["prior_speed"] ** 2 - about["unresolved"] ** 2 - about["external"] ** 2
        within = (trust > 0) & (depth >= about["near"]) & (depth <= about["far"])
        return {
            "vpec": trust * np.sum(velocity * sight, axis=1),
            "shared": unknown + trust * (fields["flow_variance"] - unknown),
            "own": about["unresolved"] ** 2 + self.survey.orbits + trust * fields["flow_dispersion"],
            "delta": trust * fields["delta"],
            "delta_variance": trust * fields["delta_variance"] + (1 - trust) * about["prior_delta"] ** 2,
            "galaxies": about["density"] * np.maximum(selection, 0.1) * fields["flow_mass"],
            "outside": ~(within & (self._footprint(sight) > 0)),
        }
