"""A displacement field, and the catalogues that it shifts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unevolve.config.views import Frame
from unevolve.forward.dynamics import lattice
from unevolve.mesh.box import along
from unevolve.mesh.paint.points import read_own_points
from unevolve.mesh.protocol import Mesh, Particles

Vectors = list[np.ndarray]


@dataclass(frozen=True)
class LineOfSight:
    """One unit vector for the whole box; or, if `direction` is None, the direction from an observer."""

    direction: tuple[float, ...] | None
    #: The mesh's first node, as seen from the observer, in Mpc/h.
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)

    @classmethod
    def of(cls, frame: Frame) -> LineOfSight:
        if frame.box.origin is not None:
            return cls(None, frame.box.origin)
        return cls(tuple(float(axis == frame.axis) for axis in range(3)))

    def at(self, coordinates: Sequence[np.ndarray]) -> Vectors:
        """The unit vector at x, y and z, which are measured from the first node. Zero at the observer."""
        dtype = coordinates[0].dtype
        if self.direction is not None:
            return [np.asarray(component, dtype) for component in self.direction]
        x, y, z = (each + dtype.type(start) for each, start in zip(coordinates, self.origin, strict=True))
        distance = np.maximum(np.sqrt(x**2 + y**2 + z**2), 1e-9)
        return [x / distance, y / distance, z / distance]

    def node_axes(self, mesh: Mesh) -> Vectors:
        """x, y and z of this rank's nodes as seen from the observer, each along its own axis."""
        return [self.origin[a] + mesh.cells.indices(a) * mesh.box.cell_size[a] for a in range(3)]

    def project(self, vectors: Sequence[np.ndarray], coordinates: Sequence[np.ndarray]) -> Vectors:
        """(v · r̂) r̂."""
        unit = self.at(coordinates)
        radial = sum(v * r for v, r in zip(vectors, unit, strict=True))
        return [radial * r for r in unit]


def node_coordinates(mesh: Mesh) -> Vectors:
    """x, y and z of this rank's nodes, shaped to broadcast."""
    return [
        along(axis, mesh.cells.indices(axis) * cell).astype(mesh.dtype)
        for axis, cell in enumerate(mesh.box.cell_size)
    ]


@dataclass(frozen=True)
class Displacement:
    """Ψ(s): how far the matter that is seen at s has come, in real space and in Mpc/h.

    A galaxy is moved back to s − Ψ − f (Ψ · r̂) r̂. The last term is the redshift-space distortion, `rsd`.
    Positions are [n, 3] arrays in Mpc/h from the mesh's first node, and each rank may hold any of them.
    All methods are collective.
    """

    mesh: Mesh
    #: The three components of Ψ, as real fields.
    psi: Sequence[np.ndarray]
    sight: LineOfSight
    growth_rate: float

    def at(self, positions: np.ndarray, rsd: bool = True) -> np.ndarray:
        """The shift of each point, which is subtracted from its position."""
        psi = read_own_points(self.mesh, self.psi, positions)
        return np.transpose(self._with_rsd(list(psi.T), list(positions.T), rsd))

    def shifted_density(self, source: Mesh, density: np.ndarray) -> np.ndarray:
        """A density on the nodes of `source`, shifted and painted with CIC.

        With the galaxies less the randoms for `density`, this is the reconstructed field under RecSym.
        """
        mesh = self.mesh
        rest, psi = lattice(source, [np.zeros(source.cells.shape, mesh.dtype)] * 3), list(self.psi)
        if source is not mesh:
            psi = list(map(mesh.route(rest, "cic").readout, psi))
        shifts = self._with_rsd(psi, node_coordinates(source), rsd=True)
        moved = Particles(rest.origin, [np.negative(each) for each in shifts], rest.count)
        return mesh.route(moved, "cic").paint(density)

    def _with_rsd(self, psi: Vectors, coordinates: Vectors, rsd: bool) -> Vectors:
        if not (rsd and self.growth_rate):
            return psi
        radial = self.sight.project(psi, coordinates)
        return [each + float(self.growth_rate) * part for each, part in zip(psi, radial, strict=True)]
