"""A survey's fields on other axes than its box's."""

import itertools

import numpy as np

from unevolve.forward.dynamics import lattice
from unevolve.io.sky.placement import Placement
from unevolve.mesh.box import Box, along
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.protocol import Mesh


class Regridding:
    """To a mesh of cubic cells with a node on the observer, which holds all of the box within `reach`."""

    def __init__(self, mesh: Mesh, placement: Placement, basis: np.ndarray, reach: float) -> None:
        """`basis` has the new axes as rows of equatorial unit vectors. Collective."""
        cell, top = min(mesh.box.cell_size), np.subtract(mesh.box.size, mesh.box.cell_size)
        corners = placement.to_sky(np.array([*itertools.product((0, 1), repeat=3)]) * top) @ basis.T
        low = np.floor(corners.min(0).clip(-reach) / cell)
        high = np.ceil(corners.max(0).clip(None, reach) / cell)
        x, y, z = (int(side) for side in high - low + 1)
        self.origin = tuple((low * cell).tolist())
        self.target = create_mesh(Box((x * cell, y * cell, z * cell), (x, y, z)), mesh.comm, "slab")
        #: Row i is new axis i, along the box's.
        self.turn = basis @ placement.axes.T

        nodes = [along(a, q) for a, q in enumerate(lattice(self.target, []).origin)]
        places = [
            sum((nodes[i] + self.origin[i]) * self.turn[i, a] for i in range(3)) - placement.origin[a]
            for a in range(3)
        ]
        self._inside = np.all(
            [(p > -1e-3) & (p < side + 1e-3) for p, side in zip(places, top, strict=True)], 0
        )
        moves = [(p - q).astype(mesh.dtype) for p, q in zip(places, nodes, strict=True)]
        self._routed = mesh.route(lattice(self.target, moves), "cic")

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """By linear interpolation; NaN outside the box."""
        return np.where(self._inside, self._routed.readout(field), np.nan).astype(field.dtype)
