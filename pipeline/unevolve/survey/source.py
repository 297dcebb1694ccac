"""A tracer's data, as a mesh, an array or a catalogue, brought to the analysis mesh."""

from functools import cached_property
from pathlib import Path

import numpy as np

from unevolve.config.data import DataSection
from unevolve.config.views import Frame
from unevolve.cosmology.model import Cosmology
from unevolve.errors import InputError
from unevolve.io.arrays import Array, Container
from unevolve.io.catalogs.catalog import Catalog, is_complete_snapshot, open_catalog
from unevolve.io.catalogs.painting import Census, paint_catalog, rounds, take_census
from unevolve.io.meshes.fields import StoredField, check_field_header
from unevolve.io.meshes.resample import assignment_of, read_coarsened
from unevolve.io.sky.coordinates import Mask
from unevolve.mesh.algebra import mean
from unevolve.mesh.box import Box
from unevolve.mesh.protocol import Mesh
from unevolve.parallel import together
from unevolve.survey.footprint import read_cells, refuse_cells

#: A faint δ would be lost from 1 + δ in single precision.
_EXACT = np.dtype(float)
Shift = tuple[int, float] | None


def open_data_catalog(frame: Frame, tracer: DataSection, mask: Mask | None = None) -> tuple[Catalog, Shift]:
    """A catalogue whose header agrees with the config, and its shift into redshift space. Not collective."""
    catalog = open_catalog(str(tracer.catalog), tracer, frame.cosmology.h).placed(
        frame.box, Cosmology.of(frame.cosmology), mask
    )
    if catalog.observer:
        return catalog, None
    catalog.header.check_redshift(catalog.path, frame.cosmology)
    if frame.redshift_space and catalog.columns.velocity:
        return catalog, (frame.axis, catalog.shift_per_velocity(frame.cosmology))
    if frame.redshift_space and tracer.velocity is None and catalog.columns.unexplained >= 3:
        raise InputError(
            f"{catalog.path} has columns without names, which may be velocities: set "
            f'{tracer.section}.velocity to their numbers, such as [4, 5, 6], or to "none" if the points are '
            "in redshift space already"
        )
    return catalog, None


def check_data_mesh(frame: Frame, tracer: DataSection, flat_axis: int | None) -> tuple[tuple[int, ...], str]:
    """The shape and window of a data mesh whose header agrees with the config. Not collective."""
    box, path = Box(frame.box.size, frame.box.mesh), str(tracer.field)
    stored = check_field_header(box, path, tracer.dataset, flat_axis, finer=flat_axis is None)
    stored.header.check_redshift(path, frame.cosmology)
    return (stored.array.shape, assignment_of(stored, tracer)) if flat_axis is None else (box.shape, "cic")


class MeshSource:
    def __init__(
        self,
        mesh: Mesh,
        frame: Frame,
        tracer: DataSection,
        observed: np.ndarray | None,
        flat_axis: int | None,
    ) -> None:
        self.mesh, self.tracer, self.observed, self.flat_axis = mesh, tracer, observed, flat_axis
        with together(mesh.comm):
            self.shape, self.assignment = check_data_mesh(frame, tracer, flat_axis)

    def read(self) -> np.ndarray:
        """The file's values, averaged into cells; finite, and zero where masked."""
        tracer, values = self.tracer, self._cells()
        values = values if self.observed is None else np.where(self.observed, values, 0)
        fix = f"mend them, or cover them with {tracer.section}.mask"
        fix += ", given on the file's own finer mesh" * (self.shape != self.mesh.box.shape)
        refuse_cells(
            self.mesh, ~np.isfinite(values), self.flat_axis, f"{tracer.field} is NaN or infinite", fix
        )
        return values

    def _cells(self) -> np.ndarray:
        return read_cells(
            self.mesh, str(self.tracer.field), self.tracer.dataset, self.flat_axis, dtype=_EXACT
        )[0]

    def observed_count(self) -> float:
        """The number of tracers in the observed cells, if the mesh holds counts."""
        count = mean(self.mesh, self.read()) * float(np.prod(self.shape, dtype=float))
        with together(self.mesh.comm):
            if count < 1:
                raise InputError(
                    f"{self.tracer.field} adds up to {count:.3g} in the observed cells, so it does not hold "
                    f"counts: check {self.tracer.section}.quantity"
                )
        return count


class ArraySource(MeshSource):
    """A whole mesh or map that all ranks know, or this rank's block. Messages call it `tracer.field`."""

    def __init__(
        self,
        mesh: Mesh,
        tracer: DataSection,
        observed: np.ndarray | None,
        flat_axis: int | None,
        array: np.ndarray,
    ) -> None:
        self.mesh, self.tracer, self.observed, self.flat_axis = mesh, tracer, observed, flat_axis
        self._array = array = np.asarray(array)
        self.assignment = tracer.assignment
        shape = tuple(side for axis, side in enumerate(mesh.box.shape) if axis != flat_axis)
        self._is_block = all(mesh.comm.allgather(array.shape == mesh.cells.shape)) and flat_axis is None
        finer = flat_axis is None and array.ndim == 3 and all(np.greater_equal(array.shape, shape))
        with together(mesh.comm):
            if array.dtype.kind not in "biuf" or not (self._is_block or finer or array.shape == shape):
                raise InputError(
                    f"{tracer.field} is {array.dtype} of shape {array.shape}: box.mesh asks for real "
                    f"numbers, {shape}"
                )
        self.shape = array.shape if finer and not self._is_block else mesh.box.shape

    def _cells(self) -> np.ndarray:
        mesh, array = self.mesh, self._array
        if self._is_block:
            return array.astype(_EXACT, order="C")
        container = Container(Path(str(self.tracer.field)), "an array", {})
        stored = StoredField(container, "", Array(array.shape, array.dtype, array.__getitem__))
        if self.flat_axis is not None:
            return stored.read(mesh.cells, _EXACT, self.flat_axis)
        with np.errstate(invalid="ignore"):
            return read_coarsened(stored, mesh.box, mesh.cells, _EXACT)


class CatalogSource:
    def __init__(
        self,
        mesh: Mesh,
        frame: Frame,
        tracer: DataSection,
        observed: np.ndarray | None,
        mask: Mask | None = None,
    ) -> None:
        self.mesh, self.tracer, self.observed = mesh, tracer, observed
        with together(mesh.comm):
            self.catalog, self.shift = open_data_catalog(frame, tracer, mask)
        #: The weight in the observed cells, once they have been read.
        self._observed_weight: float | None = None

    @cached_property
    def census(self) -> Census:
        """Taking it checks every point."""
        return take_census(self.mesh, self.catalog, self.shift)

    @property
    def _rows(self) -> int | None:
        """How many points there are, if that is known without reading them."""
        return None if self.catalog.keys.keep else self.catalog.count

    @property
    def complete(self) -> bool:
        """Whether the points are taken for all the particles of a simulation."""
        return is_complete_snapshot(self.catalog, self._rows or self.census.count, self.mesh.box.shape)

    def read(self) -> np.ndarray:
        """The weight in each cell, and zero where masked."""
        painted, self.census = paint_catalog(self.mesh, self.catalog, self.shift)
        painted = painted if self.observed is None else painted * self.observed
        self._observed_weight = mean(self.mesh, painted) * self.mesh.box.cells
        with together(self.mesh.comm):
            if self._observed_weight <= 0:
                raise InputError(
                    f"no point of {self.catalog.path} is in an observed cell: check that the mask, selection "
                    "or randoms are in the same coordinates"
                )
        return painted

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's share of the positions, and their weights."""
        pieces = list(rounds(self.mesh, self.catalog, self.shift))
        weights = [np.ones(len(positions)) if own is None else own for positions, own in pieces]
        return np.concatenate([positions for positions, _ in pieces]), np.concatenate(weights)

    def observed_count(self) -> float:
        """The number of points, of equal weight, that have the shot noise of those in the observed cells."""
        if self.observed is not None:
            weight = self._observed_weight or mean(self.mesh, self.read()) * self.mesh.box.cells
            return self.census.effective_count * weight / self.census.weight
        return (not self.catalog.weighted and self._rows) or self.census.effective_count


def open_source(
    mesh: Mesh,
    frame: Frame,
    tracer: DataSection,
    observed: np.ndarray | None,
    flat_axis: int | None,
    mask: Mask | None = None,
) -> MeshSource | CatalogSource | None:
    if tracer.catalog:
        return CatalogSource(mesh, frame, tracer, observed, mask)
    return MeshSource(mesh, frame, tracer, observed, flat_axis) if tracer.field else None
