"""The velocity and the density that go with an observed redshift.

A galaxy's redshift does not say where it is. So the particles of 2LPT are moved to redshift space, and what
they carry is averaged there, by mass: f(s) = Σ f_i W(s − s_i) / Σ W(s − s_i).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from unevolve.forward.cone import to_redshift_space
from unevolve.forward.dynamics import Epoch, lattice
from unevolve.forward.evolved import displaced
from unevolve.forward.gravity.lpt import LPT
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh

#: Voids have cells without particles, which take the mean over this many cells. Elsewhere it weighs little.
_FILL_RADIUS, _FILL_WEIGHT = 1.5, 0.1
#: The rms width of W for velocities, in Mpc/h. On mocks of 2MRS the residual is least here.
_SOFTNESS = 4.2


class Sighted(NamedTuple):
    """Real fields in redshift space."""

    #: Along the box's axes, in km/s.
    velocity: list[np.ndarray]
    #: The matter's δ in real space, on the scale of a cell, around what is seen there.
    delta: np.ndarray
    #: 1 + δ in redshift space; and the variance of the radial velocities that are seen in one place.
    mass: np.ndarray
    dispersion: np.ndarray


def sight_lines(mesh: Mesh, epoch: Epoch) -> list[np.ndarray]:
    """The unit vector from the observer to each node."""
    assert epoch.cone is not None
    axes, distance = epoch.cone.positions(mesh)
    return [axis / np.maximum(distance, 1e-3) for axis in axes]


def along_sight(vectors: list[np.ndarray], sight: list[np.ndarray]) -> np.ndarray:
    return vectors[0] * sight[0] + vectors[1] * sight[1] + vectors[2] * sight[2]


def _gaussian(variance: float, k: np.ndarray) -> np.ndarray:
    return np.exp(-variance * k**2 / 2)


def blurred(mesh: Mesh, field: np.ndarray, radius: float) -> np.ndarray:
    """Under a Gaussian of this many Mpc/h."""
    return mesh.c2r(mesh.r2c(field) * radial(mesh, partial(_gaussian, radius**2)))


def sighted(mesh: Mesh, linear: np.ndarray, epoch: Epoch) -> Sighted:
    """From linear modes, on a light cone."""
    cone, cosmology = epoch.cone, epoch.cosmology
    motion, rate = LPT(2)(mesh, linear, epoch)[0], cosmology.growth_rate(epoch.a)
    assert cone is not None and motion.velocities is not None
    speed = cone.spread(mesh, rate * cosmology.speed_per_length(cone.times))
    velocity = [speed * part for part in motion.velocities]
    places = [q + d for q, d in zip(cone.positions(mesh)[0], motion.displacement, strict=True)]
    outward2 = along_sight(velocity, places) ** 2 / np.maximum(along_sight(places, places), 1e-6)
    moved = to_redshift_space(cone, mesh, motion.displacement, motion.velocities, rate)[0]
    return _averaged(mesh, (motion.displacement, moved), velocity, outward2, sight_lines(mesh, epoch))


def sighted_in_box(mesh: Mesh, linear: np.ndarray, epoch: Epoch, axis: int) -> Sighted:
    """From linear modes, seen along an axis. Without `epoch.axis` the fields are in real space."""
    displacement, velocity = displaced(mesh, linear, epoch.cosmology, epoch.a, epoch.a)
    moved = list(displacement)
    if epoch.axis is not None:
        moved[axis] = moved[axis] + velocity[axis] / float(epoch.cosmology.speed_per_length(epoch.a))
    sight = list(np.eye(3, dtype=mesh.dtype)[axis, :, None])
    return _averaged(mesh, (displacement, moved), velocity, velocity[axis] ** 2, sight)


def _averaged(
    mesh: Mesh,
    displacements: tuple[list[np.ndarray], list[np.ndarray]],
    velocity: list[np.ndarray],
    outward2: np.ndarray,
    sight: list[np.ndarray],
) -> Sighted:
    """From the particles' displacements, true and as seen. `outward2` is their squared radial velocity."""
    real = mesh.route(lattice(mesh, displacements[0]), "tsc")
    around = real.readout(real.paint()) - 1
    seen, cell = mesh.route(lattice(mesh, displacements[1]), "tsc"), max(mesh.box.cell_size)

    def window(variance: float) -> np.ndarray:
        own, wide = (
            radial(mesh, partial(_gaussian, each)) for each in (variance, (_FILL_RADIUS * cell) ** 2)
        )
        return (own + _FILL_WEIGHT * wide) / (1 + _FILL_WEIGHT)

    def gathered(values: np.ndarray | None, under: np.ndarray) -> np.ndarray:
        return mesh.c2r(mesh.r2c(seen.paint(values)) * under)

    # TSC has a variance of a quarter of a cell squared already.
    sharp, soft = window(0.0), window(max(_SOFTNESS**2 - cell**2 / 4, 0))
    mass, softer = (np.maximum(gathered(None, each), 1e-4) for each in (sharp, soft))
    mean = [gathered(part, soft) / softer for part in velocity]
    dispersion = gathered(outward2, soft) / softer - along_sight(mean, sight) ** 2
    return Sighted(mean, gathered(around, sharp) / mass, mass, np.maximum(dispersion, 0))
