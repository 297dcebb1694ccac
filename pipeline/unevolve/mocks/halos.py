"""Mocks from the friends-of-friends halos of an N-body run, cut to the data's number density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from unevolve.config.views import FromHalos, NBody
from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.errors import InputError
from unevolve.forward.dynamics import lattice
from unevolve.forward.gravity.lpt import second_order_field
from unevolve.forward.primordial import Primordial, WiggleSlope
from unevolve.forward.solvers import nbody_dynamics
from unevolve.mesh import memory
from unevolve.mesh.algebra import product
from unevolve.mesh.box import along
from unevolve.mesh.fourier import over_k2, radial
from unevolve.mesh.paint.points import paint_points
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import uniform_items
from unevolve.mocks.fof import friends_of_friends
from unevolve.mocks.hod import Halos, Occupation, populate, sight
from unevolve.mocks.thinning import Thinning
from unevolve.mocks.universe import Universe
from unevolve.survey.probe import Probe

#: In units of the particles' mean spacing; and the fewest particles that count as a halo.
LINKING_LENGTH, _FEWEST_MEMBERS = 0.2, 8
#: In Mpc/h: the Gaussian radius of a halo's surroundings. A sphere of 5 Mpc/h, as is usual, has about this.
_AROUND = 2.5


def find_halos(
    mesh: Mesh, nbody: NBody, universe: Universe, slope: WiggleSlope | None = None, surroundings: bool = False
) -> Halos:
    """This rank's share of a universe's halos, in a box or on the light cone. Collective."""
    source, (epoch, growth_rate) = mesh.resized(nbody.fidelity.particles), universe.values.kinematics()
    memory.release()
    seed = Primordial(source, universe.values.frame.cosmology, slope)(
        universe.drawn(source), universe.values
    )[0]
    motion = nbody_dynamics(nbody)(source, seed, epoch)[0]
    memory.release()
    velocities = motion.velocities or ([] if motion.velocity is None else [motion.velocity])
    columns = [*velocities, *(_surroundings(source, seed) if surroundings else ())]
    rows, speeds = np.empty((*source.cells.shape, 3 + len(columns)), mesh.dtype), len(velocities)
    for axis, origin in enumerate(lattice(source, []).origin):
        rows[..., axis] = motion.displacement[axis] + along(axis, origin)
    for place in range(len(columns)):
        rows[..., 3 + place] = columns[place]
    del seed, motion, velocities, columns
    memory.release()

    box = source.box
    ids = np.ravel_multi_index(np.ix_(*map(source.cells.indices, range(3))), box.shape).ravel()
    length = LINKING_LENGTH * (box.volume / box.cells) ** (1 / 3)
    groups = friends_of_friends(
        mesh.comm, rows.reshape(-1, rows.shape[-1]), ids, box.size, length, _FEWEST_MEMBERS
    )
    position, velocity = groups.mean[:, :3].copy(), groups.mean[:, 3 : 3 + speeds]
    outward = sight(position, epoch)
    shift = growth_rate * np.sum(velocity * outward, 1) if speeds else None
    position += 0 if shift is None else shift[:, None] * outward
    # A fraction of a particle breaks the ties among light halos.
    members = groups.members + uniform_items((*universe.seed, 3), groups.name) - 0.5
    mass = members * (CRITICAL_DENSITY * epoch.cosmology.omega_m * box.volume / box.cells)
    around = _at_fixed_mass(mesh, groups.mean[:, -2:], members) if surroundings else None
    return Halos(groups.name, mass, position, around, shift)


def _surroundings(mesh: Mesh, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed linear field, and the strength of its tides, at each particle's start."""
    smooth = product(linear, radial(mesh, lambda k: np.exp(-((k * _AROUND) ** 2) / 2)))
    density = mesh.c2r(smooth)
    tides = 2 / 3 * density**2 - 2 * second_order_field(mesh, over_k2(mesh, [(1.0, smooth)]))[0]
    return density, np.sqrt(np.maximum(tides, 0))


def _at_fixed_mass(mesh: Mesh, values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each column less its trend with mass, in units of what is left. Collective."""
    terms = np.vander(np.log(members / _FEWEST_MEMBERS), 4)
    normal, overlap = (mesh.comm.allreduce(terms.T @ each) for each in (terms, values))
    left = values - terms @ np.linalg.lstsq(normal, overlap)[0]
    return left / np.sqrt(np.maximum(mesh.comm.allreduce(np.sum(left**2, 0)) / max(normal[-1, -1], 1), 1e-30))


def select(
    mesh: Mesh, halos: Halos, universe: Universe, density: float, scatter: float, hod: Sequence[float] | None
) -> Halos:
    """The heaviest halos, after `scatter` in dex, or their galaxies; `density` of them. Collective."""
    seed, wanted = (*universe.seed, 4), density * mesh.box.volume
    if scatter:
        halos = halos._replace(mass=halos.mass * 10 ** (scatter * ndtri(uniform_items(seed, halos.name))))
    if not hod:
        least = _level(mesh, lambda log: float(np.count_nonzero(halos.mass > 10**log)), wanted, (5.0, 18.0))
        return halos.at(halos.mass > 10**least)
    occupation, epoch = Occupation(*hod), universe.values.kinematics().epoch
    if not universe.values.frame.redshift_space:
        occupation = occupation._replace(central_speed=0.0, satellite_speed=0.0)

    def count(dex: float) -> float:
        return np.sum(occupation.shifted(dex).means(halos.mass, halos.surroundings))

    return populate(halos, occupation.shifted(_level(mesh, count, wanted, (-3.0, 3.0))), epoch, seed)


def _level(mesh: Mesh, count: Callable[[float], float], wanted: float, limits: tuple[float, float]) -> float:
    """Where the sum over ranks of a falling `count` is `wanted`."""
    low, high = limits
    if (most := mesh.comm.allreduce(float(count(low)))) < wanted:
        raise InputError(
            f"the halo mocks resolve {most:.0f} objects, and the data's density asks for {wanted:.0f}: raise "
            "halos.particles, or remove [halos]"
        ).on_all_ranks()
    for _ in range(30):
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

    def halos(self, universe: Universe) -> Halos:
        settings = self.settings
        hod = Occupation(*settings.hod) if settings.hod else None
        assembly = bool(settings.occupations or (hod and any(hod[-3:])))
        return find_halos(self.probes[0].mesh, settings.solver, universe, self.slope, assembly)

    def observed(self, halos: Halos, universe: Universe, hod: Sequence[float] | None) -> list[np.ndarray]:
        """The modes of each tracer, without white noise."""
        signal = []
        for number, probe in enumerate(self.probes):
            mesh, thinning = probe.mesh, Thinning.of(probe)
            density = thinning.density if thinning else probe.count_density
            chosen = select(mesh, halos, universe, density, self.settings.scatter, hod)
            power = probe.tracer.mass_power
            weights = (chosen.mass / 1e13) ** power if power else None
            if thinning:
                counts = thinning.counts(chosen, weights, universe, (*universe.seed, 5, number))
            else:
                counts = paint_points(mesh, chosen.position, weights) * probe.seen
            signal.append(probe.smoothed(probe.contrast_of_counts(counts)))
        return signal

    def signal(self, universe: Universe) -> list[np.ndarray]:
        return self.observed(self.halos(universe), universe, self.settings.hod)

    def __call__(self, universe: Universe) -> list[np.ndarray]:
        return universe.data(self.signal(universe), self.probes)
