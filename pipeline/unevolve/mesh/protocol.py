"""What the physics may ask of a mesh engine.

Fields are plain C-ordered numpy arrays: a rank's `cells` block of a real field, or its `modes` block of
δ(k) = Σ δ exp(−ikx) / N. Methods are collective, leave their arguments unchanged and return new arrays.

Adjoints are taken under the mean over cells (or over particles), which equals the sum over all modes. So
`r2c` and `c2r` are each other's adjoint, and `readout` is that of `paint`, with no factors.

For example, the slab engine splits a mesh of (8, 6, 4) over three ranks like this:

    rank   cells.start   cells.shape   modes.start   modes.shape
    0      (0, 0, 0)     (3, 6, 4)     (0, 0, 0)     (8, 2, 3)
    1      (3, 0, 0)     (3, 6, 4)     (0, 2, 0)     (8, 2, 3)
    2      (6, 0, 0)     (2, 6, 4)     (0, 4, 0)     (8, 2, 3)

Real fields are cut along x and modes along y, so a transform has one transpose. The last axis of the modes
holds k_z ≥ 0 only: 4 // 2 + 1 = 3 values. Rank 1's `field[0, j, k]` is node (3, j, k) of the whole mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from unevolve.mesh.box import Block, Box, Shape

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

#: How many times to differentiate along x, y and z.
Orders = tuple[int, int, int]
GRADIENT: tuple[Orders, ...] = ((1, 0, 0), (0, 1, 0), (0, 0, 1))


@dataclass(frozen=True)
class Particles:
    """This rank's particles: a lattice, each site of which is displaced by any distance. In Mpc/h."""

    #: The lattice's coordinates along each axis, in double precision.
    origin: Sequence[np.ndarray]
    #: Three arrays of the lattice's shape, in the mesh's precision.
    displacement: Sequence[np.ndarray]
    #: The number of particles on all ranks.
    count: int


class Assignment(Protocol):
    """Particles routed to a mesh under one window. Per-particle arrays have the lattice's shape."""

    def paint(self, mass: np.ndarray | None = None) -> np.ndarray:
        """The density, scaled so that unit masses give 1 + δ."""

    def readout(self, field: np.ndarray) -> np.ndarray:
        """The field at each particle."""

    def readout_gradient(
        self, field: np.ndarray, mass: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """`mass` times the readout's derivative by each coordinate: the pullback of `paint` to positions.

        `values` is filled with the readout, which is the pullback to masses, in the same sweep.
        """

    def add_gradient(
        self,
        field: np.ndarray,
        slopes: Sequence[np.ndarray],
        mass: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> None:
        """Add `readout_gradient` to `slopes`, in place."""

    def add_derivatives(self, field: np.ndarray, values: Sequence[np.ndarray]) -> None:
        """Add to each of three arrays the readout of the field's four-point derivative along that axis."""

    def paint_with_dipoles(self, moments: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """`paint()`, and the adjoint of `add_derivatives` applied to three arrays."""

    def add_derivatives_and_gradient(
        self,
        field: np.ndarray,
        values: Sequence[np.ndarray],
        moments: Sequence[np.ndarray],
        scalar: np.ndarray,
        slopes: Sequence[np.ndarray],
    ) -> None:
        """`add_derivatives`; and `add_gradient` of `scalar`, and of each derivative times its moment."""


class Mesh(Protocol):
    box: Box
    comm: Intracomm
    #: float32 or float64.
    dtype: np.dtype
    #: This rank's part of a real field. It spans the z axis, unless it is empty.
    cells: Block
    #: This rank's part of the modes, an array of `box.mode_shape`.
    modes: Block

    def __hash__(self) -> int: ...

    def resized(self, shape: Shape) -> Mesh:
        """A mesh of the same engine, box size, ranks and precision at another resolution."""

    def r2c(self, field: np.ndarray) -> np.ndarray: ...

    def c2r(self, modes: np.ndarray) -> np.ndarray: ...

    def c2r_derivatives(
        self, modes: np.ndarray, orders: Sequence[Orders], four_point: bool = False
    ) -> list[np.ndarray]:
        """Several derivatives of one field, with the factors of `Box.derivative`, in real space."""

    def r2c_derivatives(
        self, fields: Sequence[np.ndarray], orders: Sequence[Orders], four_point: bool = False
    ) -> np.ndarray:
        """The adjoint of `c2r_derivatives`."""

    def potential(self, field: np.ndarray, factor: float, sharpening: float = 0.0) -> np.ndarray:
        """Solve Poisson's equation: `fourier.over_k2` of a real field times `factor`, as a real field."""

    def route(self, particles: Particles, window: str) -> Assignment:
        """Prepare particles for painting and readout under the window "cic" or "tsc"."""
