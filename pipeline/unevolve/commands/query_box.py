"""The velocity at each row of a catalogue in a periodic box, as kinetic Sunyaev–Zel'dovich stacks need."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unevolve.commands.export import sample_of, stored_maps
from unevolve.config import Config
from unevolve.config.data import DataSection
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.forward.geometry import geometry_of
from unevolve.io.catalogs.catalog import Catalog, open_catalog
from unevolve.io.catalogs.targets import open_table, reading_keys
from unevolve.io.in_memory import is_path
from unevolve.io.rewriting.coordinates import Coordinates
from unevolve.io.tables.rows import Rows, label
from unevolve.io.tables.whole import read_numbers
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.paint.points import read_points
from unevolve.parallel import Intracomm, together
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.maps.box_flows import box_flows
from unevolve.workflow.maps.flows import unresolved_speed
from unevolve.workflow.maps.survey_map import orbit_variance

UNITS = {
    "vpec": "km/s", "vpec_error": "km/s", "velocity_x": "km/s", "velocity_y": "km/s", "velocity_z": "km/s",
    "delta": "", "correlation": "",
}  # fmt: skip
_KEYS = ("position", "velocity", "length_unit", "velocity_unit", "dataset")


@dataclass(frozen=True, eq=False)
class BoxVelocities:
    """One value for each row that was asked about, in its order. A row without a position has NaN.

    Attributes:
        vpec: The peculiar velocity along the line of sight, `model.axis`, in km/s.
        vpec_error: Its standard deviation.
        velocity_x: The velocity along the box's first axis.
        velocity_y: Along its second.
        velocity_z: Along its third.
        delta: The matter's overdensity about the galaxy, in real space and on the scale of a cell.
        correlation: That of `vpec` with the true velocity on the run's mocks; the same in all rows.
        reading: The columns that were taken, and the rms velocities, in words.
    """

    vpec: np.ndarray
    vpec_error: np.ndarray
    velocity_x: np.ndarray
    velocity_y: np.ndarray
    velocity_z: np.ndarray
    delta: np.ndarray
    correlation: np.ndarray
    reading: str

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns()[name]

    def columns(self) -> dict[str, np.ndarray]:
        """The attributes by name, as `astropy.table.Table` and `pandas.DataFrame` take them."""
        return {name: getattr(self, name) for name in UNITS}


def _open(source: Any, config: Config, overrides: Iterable[str]) -> Catalog:
    """A file is read as the run reads its data, with every row. A table in memory is read by its names."""
    asked, tracer = reading_keys(overrides, _KEYS), config.tracers[0] if is_path(source) else DataSection()
    chosen: dict[str, Any] = {word: getattr(asked, word) or getattr(tracer, word) for word in _KEYS}
    keys, rows = replace(DataSection(), weight="none", **chosen), open_table(source)
    catalog = open_catalog(rows.files[0], keys, config.cosmology.h, rows)
    return catalog.placed(config.box, Cosmology.of(config.cosmology))


def query_box(
    run: RunDirectory, source: Any, overrides: Iterable[str], comm: Intracomm
) -> tuple[BoxVelocities, Rows, str]:
    """Also the table that was read, and its group. Collective; every rank holds all the rows."""
    with together(comm):
        config, stored = run.config(), stored_maps(run)
        frame, axis = Frame.of(config), config.model.axis
        catalog = _open(source, config, overrides)
        moved = config.model.redshift_space and catalog.columns.velocity
        shift = (axis, catalog.shift_per_velocity(config.cosmology)) if moved else None
        coordinates = Coordinates(catalog, config.box, shift)
        values = read_numbers(catalog.rows, coordinates.columns)
        places = coordinates.positions(values)
        fit, power = run.latest("reconstruct"), PowerSpectrum.of(run.latest("calibrate").meta["fiducial"])
        samples = [sample_of(run, number) for number in range(stored.meta["result"]["maps"]["samples"])]

    mesh = create_mesh(Box(config.box.size, config.box.mesh), comm, "slab", frame.precision)
    epoch = geometry_of(frame).epoch(Cosmology.of(config.cosmology))
    per_length = epoch.cosmology.speed_per_length(epoch.a)
    unresolved = unresolved_speed(mesh, power, per_length * epoch.cosmology.growth_rate(epoch.a))
    flows = box_flows(
        mesh,
        mesh.r2c(fit.read("linear_map", mesh)),
        (mesh.r2c(sample.read("linear", mesh)) for sample in samples),
        epoch,
        axis,
        unresolved**2 + orbit_variance(config, stored),
    )
    known = np.isfinite(places).all(axis=1)

    def read(field: np.ndarray) -> np.ndarray:
        return np.where(known, read_points(mesh, field, np.nan_to_num(places)), np.nan)

    x, y, z = map(read, flows.velocity)
    vpec, space = (
        (x, y, z)[axis],
        "redshift space" if config.model.redshift_space and not shift else "real space",
    )
    names = label(catalog.rows, catalog.columns.position)
    lines = [f"{catalog.path}: the positions are read from {names}, in {space}."]
    if shift:
        lines[0] += f" They are moved to redshift space by {label(catalog.rows, catalog.columns.velocity)}."
    lines.append(
        f"Along {'xyz'[axis]}, vpec has an rms of {np.sqrt(np.nanmean(vpec**2)):.0f} km/s. On the run's "
        f"{len(samples)} mocks its correlation with the true velocity is {flows.correlation:.3f}, and "
        f"that has an rms of {flows.true_rms:.0f} km/s."
    )
    if shift and known.sum() > 2:
        true = values[known, 3] * shift[1] * per_length
        lines.append(
            f"With the rows' own velocities its correlation is {np.corrcoef(true, vpec[known])[0, 1]:.3f}, "
            f"and they have an rms of {np.sqrt(np.mean(true**2)):.0f} km/s."
        )
    correlation = np.full(len(vpec), flows.correlation)
    found = BoxVelocities(vpec, read(flows.error), x, y, z, read(flows.delta), correlation, "\n".join(lines))
    return found, catalog.rows, catalog.columns.group
