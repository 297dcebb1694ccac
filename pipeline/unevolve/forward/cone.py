"""The light cone: each place is seen at its own time, and along its own line of sight."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.mesh import memory, threads
from unevolve.mesh.box import along
from unevolve.mesh.compiled import kernel
from unevolve.mesh.protocol import Mesh

Vectors = list[np.ndarray]
_NODES = 4096
#: Within about this many Mpc/h of the observer there is no line of sight.
_CORE = 2.0


@dataclass(frozen=True)
class Cone:
    """Nearer or further than the survey, time stands still. A particle's time is set by where it starts."""

    origin: tuple[float, float, float]
    #: What turns redshifts into distances, and the survey's limits in Mpc/h.
    fiducial: Cosmology
    near: float
    far: float

    @cached_property
    def distances(self) -> np.ndarray:
        """The nodes of the tables that `spread` takes."""
        return np.linspace(self.near, self.far, _NODES)

    @cached_property
    def times(self) -> np.ndarray:
        """The scale factor at each of them."""
        return 1 / (1 + self.fiducial.redshift_at(self.distances))

    def coordinates(self, mesh: Mesh) -> Vectors:
        """Of this rank's nodes along each axis, as seen from the observer."""
        return [self.origin[a] + mesh.cells.indices(a) * mesh.box.cell_size[a] for a in range(3)]

    def positions(self, mesh: Mesh) -> tuple[Vectors, np.ndarray]:
        """The same, shaped to broadcast; and each node's distance."""
        x, y, z = (along(a, values).astype(mesh.dtype) for a, values in enumerate(self.coordinates(mesh)))
        return [x, y, z], np.sqrt(x**2 + y**2 + z**2)

    def spread(self, mesh: Mesh, table: np.ndarray) -> np.ndarray:
        """A function of distance, on each node."""
        return table.astype(mesh.dtype).take(_places(self, mesh))


@lru_cache(maxsize=2)
def _places(cone: Cone, mesh: Mesh) -> np.ndarray:
    shares = (cone.positions(mesh)[1] - cone.near) / (cone.far - cone.near)
    return np.rint(shares.clip(0, 1) * (_NODES - 1)).astype(np.uint16)


def to_redshift_space(
    cone: Cone, mesh: Mesh, displacement: Vectors, velocity: Vectors, rate: float
) -> tuple[Vectors, Callable[[Sequence[np.ndarray]], tuple[Vectors, Vectors]]]:
    """Move each particle along its line of sight by `rate` times its velocity that way."""
    x, y, z = (q.astype(mesh.dtype) for q in cone.coordinates(mesh))
    fixed = y, z, mesh.dtype.type(rate), mesh.dtype.type(_CORE**2)

    def sweep(loop: Callable[..., None], *vectors: Sequence[np.ndarray]) -> None:
        threads.shares(
            lambda i: loop(x[i], *fixed, *(tuple(part[i] for part in vector) for vector in vectors)),
            len(x),
            displacement[0].size,
        )

    def new() -> Vectors:
        return [memory.empty_like(each) for each in displacement]

    def pullback(bar: Sequence[np.ndarray]) -> tuple[Vectors, Vectors]:
        displacement_bar, velocity_bar = new(), new()
        sweep(_shift_pullback, displacement, velocity, bar, displacement_bar, velocity_bar)
        return displacement_bar, velocity_bar

    moved = new()
    sweep(_shift, displacement, velocity, moved)
    return moved, pullback


@kernel
def _shift(
    qx: np.ndarray, qy: np.ndarray, qz: np.ndarray, rate: float, core: float, d: tuple, v: tuple, out: tuple
) -> None:
    for i, j, k in np.ndindex(d[0].shape):
        x, y, z = qx[i] + d[0][i, j, k], qy[j] + d[1][i, j, k], qz[k] + d[2][i, j, k]
        stretch = (
            rate
            * (v[0][i, j, k] * x + v[1][i, j, k] * y + v[2][i, j, k] * z)
            / (x * x + y * y + z * z + core)
        )
        out[0][i, j, k] = d[0][i, j, k] + stretch * x
        out[1][i, j, k] = d[1][i, j, k] + stretch * y
        out[2][i, j, k] = d[2][i, j, k] + stretch * z


@kernel
def _shift_pullback(
    qx: np.ndarray, qy: np.ndarray, qz: np.ndarray, rate: float, core: float, d: tuple, v: tuple, bar: tuple,
    d_bar: tuple, v_bar: tuple
) -> None:  # fmt: skip
    for i, j, k in np.ndindex(d[0].shape):
        x, y, z = qx[i] + d[0][i, j, k], qy[j] + d[1][i, j, k], qz[k] + d[2][i, j, k]
        vx, vy, vz = v[0][i, j, k], v[1][i, j, k], v[2][i, j, k]
        bx, by, bz = bar[0][i, j, k], bar[1][i, j, k], bar[2][i, j, k]
        square = x * x + y * y + z * z + core
        outward, pull = (vx * x + vy * y + vz * z) / square, rate * (bx * x + by * y + bz * z) / square
        stretch, twice = rate * outward, outward + outward
        d_bar[0][i, j, k] = bx + stretch * bx + pull * (vx - twice * x)
        d_bar[1][i, j, k] = by + stretch * by + pull * (vy - twice * y)
        d_bar[2][i, j, k] = bz + stretch * bz + pull * (vz - twice * z)
        v_bar[0][i, j, k], v_bar[1][i, j, k], v_bar[2][i, j, k] = pull * x, pull * y, pull * z
