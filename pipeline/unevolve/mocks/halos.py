"""Mocks from the friends-of-friends halos of an N-body run, cut to the data's number density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from unevolve.config.views import FromHalos, NBody
from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.errors import InputError
from unevolve.forward.dynamics import lattice
from unevolve.forward.primordial import Primordial, WiggleSlope
from unevolve.forward.solvers import nbody_dynamics
from unevolve.mesh import memory
from unevolve.mesh.box import along
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import uniform_items
from unevolve.mocks.fof import friends_of_friends
from unevolve.mocks.hod import Halos, Occupation, populate
from unevolve.mocks.universe import Universe
from unevolve.survey.probe import Probe

#: In units of the particles' mean spacing; and the fewest particles that count as a halo.
LINKING_LENGTH, _FEWEST_MEMBERS = 0.2, 8


def find_halos(mesh: Mesh, nbody: NBody, universe: Universe, slope: WiggleSlope | None = None) -> Halos:
    """This rank's share of a universe's halos. Collective."""
    source, (epoch, growth_rate) = mesh.resized(nbody.fidelity.particles), universe.values.kinematics()
    memory.release()
    seed = Primordial(source, universe.values.frame.cosmology, slope)(
        universe.linear(source), universe.values
    )[0]
    motion = nbody_dynamics(nbody)(source, seed, epoch)[0]
    rows = np.empty((*source.cells.shape, 3 if motion.velocity is None else 4), mesh.dtype)
    for axis, origin in enumerate(lattice(source, []).origin):
        rows[..., axis] = motion.displacement[axis] + along(axis, origin)
    if motion.velocity is not None:
        rows[..., 3] = motion.velocity
    del seed, motion
    memory.release()

    box = source.box
    ids = np.ravel_multi_index(np.ix_(*map(source.cells.indices, range(3))), box.shape).ravel()
    length = LINKING_LENGTH * (box.volume / box.cells) ** (1 / 3)
    groups = friends_of_friends(
        mesh.comm, rows.reshape(-1, rows.shape[-1]), ids, box.size, length, _FEWEST_MEMBERS
    )
    position = groups.mean[:, :3].copy()
    if epoch.axis is not None:
        position[:, epoch.axis] += growth_rate * groups.mean[:, 3]
    # A fraction of a particle breaks the ties among light halos.
    members = groups.members + uniform_items((*universe.seed, 3), groups.name) - 0.5
    return Halos(
        groups.name, members * (CRITICAL_DENSITY * epoch.cosmology.omega_m * box.volume / box.cells), position
    )


def select(
    mesh: Mesh, halos: Halos, universe: Universe, density: float, scatter: float, hod: Sequence[float] | None
) -> Halos:
    """The heaviest halos, after `scatter` in dex, or their galaxies; `density` of them. Collective."""
    seed, wanted = (*universe.seed, 4), density * mesh.box.volume
    if scatter:
        halos = halos._replace(mass=halos.mass * 10 ** (scatter * ndtri(uniform_items(seed, halos.name))))
    if not hod:
        least = _level(mesh, lambda log: float(np.count_nonzero(halos.mass > 10**log)), wanted, (5.0, 18.0))
        return Halos(*(column[halos.mass > 10**least] for column in halos))
    occupation = Occupation(*hod)
    shift = _level(mesh, lambda dex: np.sum(occupation.shifted(dex).means(halos.mass)), wanted, (-3.0, 3.0))
    return populate(halos, occupation.shifted(shift), universe.values.kinematics().epoch, seed)


def _level(mesh: Mesh, count: Callable[[float], float], wanted: float, limits: tuple[float, float]) -> float:
    """Where the sum over ranks of a falling `count` is `wanted`."""
    low, high = limits
    if (most := mesh.comm.allreduce(float(count(low)))) < wanted:
        error = InputError(
            f"the halo mocks resolve {most:.0f} objects, and the data's density asks for {wanted:.0f}: raise "
            "halos.particles, or remove [halos]"
        )
        error.collective = True
        raise error
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if mesh.comm.allreduce(float(count(middle))) > wanted - 1e-6 else (low, middle)
        )
    return low


@dataclass(frozen=True)
class HaloMocks:
    """Implements `Source`."""

    settings: FromHalos
    probes: Sequence[Probe]
    slope: WiggleSlope | None = None

    def signal(self, universe: Universe) -> list[np.ndarray]:
        settings, mesh, signal = self.settings, self.probes[0].mesh, []
        halos = find_halos(mesh, settings.solver, universe, self.slope)
        for probe in self.probes:
            chosen = select(mesh, halos, universe, probe.count_density, settings.scatter, settings.hod)
            power = probe.tracer.mass_power
            counts = paint_points(mesh, chosen.position, (chosen.mass / 1e13) ** power if power else None)
            signal.append(probe.smoothed(probe.contrast_of_counts(counts * probe.seen)))
        return signal

    def __call__(self, universe: Universe) -> list[np.ndarray]:
        return universe.data(self.signal(universe), self.probes)
