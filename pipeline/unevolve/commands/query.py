"""The peculiar velocity, density and distance at each row of a sky catalogue."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unevolve.commands.export import check_destination, stored_maps
from unevolve.config.data import DataSection
from unevolve.config.keys import TomlTable, read_section
from unevolve.config.load import apply_override
from unevolve.config.views import Frame
from unevolve.cosmology.model import LIGHT_SPEED, Cosmology
from unevolve.errors import InputError
from unevolve.estimator.flows.velocities import correlations, counterparts, membership, orbit_of
from unevolve.forward.geometry import geometry_of
from unevolve.io.catalogs.targets import Targets, read_targets
from unevolve.io.drafts import check_target, replacing
from unevolve.io.sky.coordinates import angles
from unevolve.io.sky.groups import Galaxies, Groups, unpacked_groups
from unevolve.io.tables.writing import (
    MATRIX_SUFFIXES,
    TABLE_SUFFIXES,
    require_suffix,
    write_matrix,
    write_table,
)
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.paint.points import read_points
from unevolve.parallel import Intracomm, on_root, together
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps.flows import FORMAT, GROUPS_FILE, Flows, footprint_of

_UNITS = {
    "ra": "deg", "dec": "deg", "z_cmb": "", "vpec": "km/s", "vpec_error": "km/s", "delta": "",
    "delta_error": "", "distance": "Mpc/h", "distance_error": "Mpc/h", "outside": "",
}  # fmt: skip
_READING_KEYS = ("position", "coordinates", "angle_unit", "frame", "dataset")
#: The most rows of a covariance, which then takes 3.2 GB; and the elements that are worked on at a time.
_MOST_ROWS, _BLOCK = 20_000, 2**15


class Correlated(NamedTuple):
    """The parts of each row's error, in km/s, that other rows share."""

    #: As the observer sees them, in Mpc/h; zero for a row without one.
    places: np.ndarray
    of_field: np.ndarray
    external: float
    lengths: list[float]
    shares: list[float]

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Rows of the covariance, with a diagonal of zero."""
        used = np.flatnonzero(self.shares)
        lengths, shares = np.take(self.lengths, used).tolist(), np.take(self.shares, used)
        sight = self.places / np.maximum(np.linalg.norm(self.places, axis=1, keepdims=True), 1e-9)
        step = _BLOCK // len(sight) + 1
        for rows in (slice(start, start + step) for start in range(0, len(sight), step)):
            block = np.tensordot(shares, correlations(self.places[rows], self.places, lengths), 1)
            block *= np.outer(self.of_field[rows], self.of_field)
            block += self.external**2 * sight[rows] @ sight.T
            np.fill_diagonal(block[:, rows], 0)
            yield rows, block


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
    _correlated: Correlated = field(repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns()[name]

    def columns(self) -> dict[str, np.ndarray]:
        """The attributes by name, as `astropy.table.Table` and `pandas.DataFrame` take them."""
        return {name: getattr(self, name) for name in _UNITS}

    def covariance(self) -> np.ndarray:
        """That of `vpec`, rows by rows, in (km/s)². Its diagonal is the square of `vpec_error`."""
        if len(self.vpec) > _MOST_ROWS:
            raise InputError(
                f"a covariance can have {_MOST_ROWS} rows, not {len(self.vpec)}: ask about fewer"
            )
        matrix = np.empty((len(self.vpec),) * 2)
        for rows, block in self._correlated.blocks():
            matrix[rows] = block
        np.fill_diagonal(matrix, self.vpec_error**2)
        return matrix


class Maps:
    """A finished survey's velocities. Its methods are collective, and every rank holds all the rows."""

    def __init__(self, directory: str | Path, comm: Intracomm) -> None:
        self.run, self.comm = RunDirectory(directory), comm
        with together(comm):
            config = self.run.config()
            if not (placement := geometry_of(Frame.of(config)).placement):
                raise InputError(
                    f"{directory} holds a periodic box, which has no sky: `unevolve export` its fields"
                )
            self.stored = stored_maps(self.run)
            self.about: Flows = self.stored.meta["flows"]
            if self.about["format"] > FORMAT:
                raise InputError(f"{directory} is from a later version of unevolve: upgrade")
        self.cosmology, self.placement = Cosmology.of(config.cosmology), placement
        self.mesh = create_mesh(Box(config.box.size, config.box.mesh), comm, "slab")
        self._footprint = footprint_of(self.about)
        with together(comm):
            grouped = GROUPS_FILE in self.stored.files
            self.groups = unpacked_groups(self.stored.file(GROUPS_FILE)) if grouped else None
        #: Without groups, orbits are an error that all rows have.
        fingers = self.stored.meta["result"]["maps"]["parameters"].get("fingers_of_god", 0.0)
        speed = self.cosmology.speed_per_length(1 / (1 + config.cosmology.redshift))
        self._orbits = 0.0 if self.groups else max(fingers, 0.0) * speed**2

    def targets(self, source: Any, overrides: Iterable[str] = (), marked_names: bool = True) -> Targets:
        frames = self.stored.meta.get("frames", {})
        with together(self.comm):
            return read_targets(source, reading_keys(overrides), frames, marked_names)

    def at(self, targets: Targets) -> tuple[Velocities, np.ndarray]:
        """Also the part of `vpec` that is an orbit within a group."""
        known = np.flatnonzero(np.isfinite(targets.redshift))
        sight, redshift = targets.sight[known], targets.redshift[known]
        found, orbit = self._read(sight, redshift), np.zeros(len(known))
        outside = found.pop("outside")
        if self.groups and len(self.groups[0].members):
            orbit = self._within_groups(found, sight, redshift, *self.groups)

        error = np.sqrt(found["shared"] + found["own"] + self.about["external"] ** 2)
        cosmological = np.maximum((1 + redshift) / (1 + found["vpec"] / LIGHT_SPEED) - 1, 0)
        distance = self.cosmology.comoving_distance(cosmological)

        def whole(values: np.ndarray, missing: float = np.nan) -> np.ndarray:
            result = np.full((len(targets.redshift), *values.shape[1:]), missing, values.dtype)
            result[known] = values
            return result

        about, places = self.about, sight * np.maximum(distance, 0.1)[:, None]
        columns = {
            "vpec": found["vpec"],
            "vpec_error": error,
            "delta": found["delta"],
            "delta_error": np.sqrt(found["delta_variance"]),
            "distance": distance,
            "distance_error": error / self.cosmology.speed_per_length(1 / (1 + cosmological)),
        }
        shared = whole(places, 0), whole(np.sqrt(found["shared"]), 0)
        correlated = Correlated(*shared, about["external"], about["lengths"], about["shares"])
        ra, dec = angles(targets.sight)
        filled = {name: whole(values) for name, values in columns.items()} | {"outside": whole(outside, True)}
        result = Velocities(ra, dec, targets.redshift, **filled, _correlated=correlated)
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
        mesh, about, depth = self.mesh, self.about, self.cosmology.comoving_distance(redshift)
        places = self.placement.to_box(sight * depth[:, None])

        def read(name: str) -> np.ndarray:
            return read_points(mesh, self.stored.read(name, mesh), places)

        # Toward the box's faces the survey's periodic image takes over. At the faces, nothing is left.
        room = np.minimum(places, np.subtract(mesh.box.size, places)).min(axis=1, initial=np.inf)
        trust, selection = np.clip(room / (2 * max(mesh.box.cell_size)), 0, 1), read("selection")
        velocity = np.transpose([read(f"flow_{axis}") for axis in "xyz"]) @ self.placement.axes
        unknown = about["prior_speed"] ** 2 - about["unresolved"] ** 2 - about["external"] ** 2
        within = (trust > 0) & (depth >= about["near"]) & (depth <= about["far"])
        return {
            "vpec": trust * np.sum(velocity * sight, axis=1),
            "shared": unknown + trust * (read("flow_variance") - unknown),
            "own": about["unresolved"] ** 2 + self._orbits + trust * read("flow_dispersion"),
            "delta": trust * read("delta"),
            "delta_variance": trust * read("delta_variance") + (1 - trust) * about["prior_delta"] ** 2,
            "galaxies": about["density"] * np.maximum(selection, 0.1) * read("flow_mass"),
            "outside": ~(within & (self._footprint(sight) > 0)),
        }


def reading_keys(overrides: Iterable[str], allowed: tuple[str, ...] = _READING_KEYS) -> DataSection:
    tables: TomlTable = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        apply_override(tables, override)
        section, _, word = override.partition("=")[0].strip().partition(".")
        if section != "data" or word not in allowed:
            known = ", ".join(f"data.{word}" for word in allowed)
            raise InputError(f"--set {override!r} does not say how the rows are read: those keys are {known}")
    return read_section(DataSection, "data", tables.get("data", {}), Path())


def query_file(
    directory: str, at: str, to: str, covariance: str | None, overrides: Iterable[str], comm: Intracomm
) -> list[str]:
    """Write the table, and the covariance if a path is given for it. Returns what to tell the user."""
    maps, paths = Maps(directory, comm), [Path(path) for path in (to, covariance) if path]
    with together(comm):
        suffixes = [
            require_suffix(*pair) for pair in zip(paths, (TABLE_SUFFIXES, MATRIX_SUFFIXES), strict=False)
        ]
        for number, path in enumerate(paths):
            check_destination(maps.run, path)
            check_target(path)
            if any(path.resolve() == other.resolve() for other in (Path(at), *paths[:number])):
                raise InputError(f"{path} is named twice, and would be overwritten: choose another path")
    targets = maps.targets(at, overrides)
    found = maps.at(targets)[0]
    if covariance:
        with replacing(paths[1], comm) as draft:
            on_root(comm, lambda: write_matrix(draft, suffixes[1], found.covariance()))
    columns = found.columns() | {"outside": found.outside.astype(np.int16)}
    with replacing(paths[0], comm) as draft:
        on_root(comm, lambda: write_table(draft, suffixes[0], columns, _UNITS))
    lacking = np.isnan(found.vpec).sum()
    counts = f"{len(found.vpec)} rows, of which {found.outside.sum() - lacking} are outside the survey"
    return [
        targets.reading,
        f"Wrote {to}: {counts}" + (f" and {lacking} have no redshift." if lacking else "."),
    ]
