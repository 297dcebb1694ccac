"""The light cone: each place is seen at its own time, and along its own line of sight."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from unevolve.cosmology.model import Cosmology
from unevolve.mesh import memory, threads
from unevolve.mesh.box import along
from unevolve.mesh.compiled import inlined, kernel
from unevolve.mesh.protocol import Mesh

Vectors = list[np.ndarray]
_NODES = 4096
#: Within about this many Mpc/h of the observer there is no line of sight.
CORE = 2.0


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
    fixed = y, z, mesh.dtype.type(rate), mesh.dtype.type(CORE**2)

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


# These kernels write one array in each loop over a row, or the checks for overlap would defeat vectorisation.
@inlined
def _along_sight(
    qx: float, qy: float, qz: np.ndarray, core: float, d: tuple, i: int, j: int, place: np.ndarray
) -> None:
    """Fill `place` with the three coordinates of a row's particles, and one over their squared distance."""
    dx, dy, dz, x, y, z, inverse = d[0][i, j], d[1][i, j], d[2][i, j], place[0], place[1], place[2], place[3]
    for k in range(len(qz)):
        x[k] = qx + dx[k]
    for k in range(len(qz)):
        y[k] = qy + dy[k]
    for k in range(len(qz)):
        z[k] = qz[k] + dz[k]
    for k in range(len(qz)):
        inverse[k] = qz.dtype.type(1) / (x[k] * x[k] + y[k] * y[k] + z[k] * z[k] + core)


@inlined
def _outward(place: np.ndarray, v: tuple, i: int, j: int, factor: float, out: np.ndarray) -> None:
    """`factor` times v · x / x² for a row."""
    vx, vy, vz, x, y, z, inverse = v[0][i, j], v[1][i, j], v[2][i, j], place[0], place[1], place[2], place[3]
    for k in range(len(out)):
        out[k] = factor * (vx[k] * x[k] + vy[k] * y[k] + vz[k] * z[k]) * inverse[k]


@kernel
def _shift(
    qx: np.ndarray, qy: np.ndarray, qz: np.ndarray, rate: float, core: float, d: tuple, v: tuple, out: tuple
) -> None:
    place, stretch = np.empty((4, len(qz)), qz.dtype), np.empty_like(qz)
    for i, j in np.ndindex(d[0].shape[:2]):
        _along_sight(qx[i], qy[j], qz, core, d, i, j, place)
        _outward(place, v, i, j, rate, stretch)
        for axis in range(3):
            moved, before, x = out[axis][i, j], d[axis][i, j], place[axis]
            for k in range(len(qz)):
                moved[k] = before[k] + stretch[k] * x[k]


@kernel
def _shift_pullback(
    qx: np.ndarray, qy: np.ndarray, qz: np.ndarray, rate: float, core: float, d: tuple, v: tuple, bar: tuple,
    d_bar: tuple, v_bar: tuple
) -> None:  # fmt: skip
    place, outward, pull = np.empty((4, len(qz)), qz.dtype), np.empty_like(qz), np.empty_like(qz)
    for i, j in np.ndindex(d[0].shape[:2]):
        _along_sight(qx[i], qy[j], qz, core, d, i, j, place)
        _outward(place, v, i, j, qz.dtype.type(1), outward)
        _outward(place, bar, i, j, rate, pull)
        for axis in range(3):
            b, speed, x = bar[axis][i, j], v[axis][i, j], place[axis]
            to_d, to_v = d_bar[axis][i, j], v_bar[axis][i, j]
            for k in range(len(qz)):
                to_d[k] = (
                    b[k] + rate * outward[k] * b[k] + pull[k] * (speed[k] - (outward[k] + outward[k]) * x[k])
                )
            for k in range(len(qz)):
                to_v[k] = pull[k] * x[k]
