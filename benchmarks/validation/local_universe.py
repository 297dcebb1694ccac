"""Mock catalogues like the 2MASS Redshift Survey, with the true velocity of every galaxy.

Halos hold a central galaxy and satellites, which get their K-band luminosities by abundance matching. None
of this is the bias expansion that unevolve's own mocks are made with.
"""

from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from mpi4py import MPI
from scipy.integrate import cumulative_trapezoid
from scipy.spatial import KDTree

from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.cosmology.model import LIGHT_SPEED, Cosmology
from unevolve.forward.cone import Cone
from unevolve.forward.dynamics import Epoch, lattice
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.mesh.box import Box, along
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes
from unevolve.mocks.fof import friends_of_friends

COSMOLOGY = Cosmology()
MATTER = CRITICAL_DENSITY * COSMOLOGY.omega_m
#: The K-band luminosity function of Kochanek et al. (2001), and 2MRS's limit.
KNEE, SLOPE, NORM, LIMIT = -23.39, -1.09, 0.0116, 11.75
#: The lightest halo that has a galaxy, in M☉/h, and the scatter of light at a given mass, in dex.
LIGHTEST, SCATTER = 1.5e11, 0.2
SUN = SkyCoord(264.021, 48.253, unit="deg", frame="galactic").cartesian.xyz.value * 369.82


def virial_radius(mass: np.ndarray) -> np.ndarray:
    return np.cbrt(3 * mass / (800 * np.pi * MATTER))


def simulate(path: Path, size: float = 400.0, side: int = 256) -> None:
    """Halos at z = 0. Those too light to be resolved ride on particles that are outside the others."""
    mesh, rng = create_mesh(Box((size,) * 3, (side,) * 3), MPI.COMM_SELF), np.random.default_rng(0)
    power = COSMOLOGY.power(0.0)
    linear = white_modes(mesh, (2012,)) * radial(mesh, lambda k: np.sqrt(power(k) / size**3))
    now = Epoch(COSMOLOGY, 1.0, None, Cone((0.0, 0.0, 0.0), COSMOLOGY, 0.0, 1.0))
    motion = ParticleMesh(10, 0.1, (2 * side,) * 3)(mesh, linear, now)[0]
    places = [motion.displacement[a] + along(a, q) for a, q in enumerate(lattice(mesh, []).origin)]
    speeds = [100 * COSMOLOGY.growth_rate(1.0) * v for v in motion.velocities or ()]
    rows = np.stack([*places, *speeds], axis=-1, dtype="f4").reshape(-1, 6)
    del motion, places, speeds
    halos = friends_of_friends(MPI.COMM_SELF, rows, np.arange(side**3), (size,) * 3, 0.2 * size / side, 8)
    mass, position = halos.members * MATTER * (size / side) ** 3, halos.mean[:, :3] % size

    # Below the last halo, their number above a mass goes on rising as its power −0.9.
    count = int(len(mass) * ((mass.min() / LIGHTEST) ** 0.9 - 1))
    free = rows[np.sort(rng.choice(side**3, 2 * count, replace=False))].astype(float)
    gap, nearest = KDTree(position, boxsize=size).query(free[:, :3] % size)
    free = rng.permutation(free[gap > 1.5 * virial_radius(mass[nearest])])[:count]
    light = mass.min() * (1 + np.arange(len(free)) / len(mass)) ** (-1 / 0.9)
    both = np.concatenate([halos.mean, free]).astype("f4")
    np.savez(path, Position=both[:, :3], Velocity=both[:, 3:], Mass=np.concatenate([mass, light]), size=size)


def populate(halos: dict, size: float, satellites: bool = True) -> dict[str, np.ndarray]:
    """A central in each halo, and a satellite for each halo that it has swallowed."""
    rng, mass = np.random.default_rng(1), np.asarray(halos["Mass"], float)
    # 0.1 (m / M)^−0.9 survive of those that fell in with more than the mass m, up to half of M.
    most, least = 0.1 * (mass.min() / mass) ** -0.9, 0.1 * 0.5**-0.9
    host = np.repeat(np.arange(len(mass)), rng.poisson(np.maximum(most - least, 0)) if satellites else 0)
    swallowed = mass[host] * (rng.uniform(least, most[host]) / 0.1) ** (-1 / 0.9)
    radius, x = virial_radius(mass[host]), np.linspace(0, 5, 200)
    enclosed, offset = np.log1p(x) - x / (1 + x), rng.standard_normal((len(host), 3))
    offset *= (radius * np.interp(rng.random(len(host)) * enclosed[-1], enclosed, x / 5))[:, None] / (
        np.linalg.norm(offset, axis=1, keepdims=True)
    )
    orbit = rng.standard_normal((len(host), 3)) * np.sqrt(4.30091e-9 * mass[host] / (2 * radius))[:, None]

    light = np.log10(np.concatenate([mass, swallowed])) + rng.normal(0, SCATTER, len(mass) + len(host))
    magnitudes = np.linspace(-27, -15, 1000)
    x = 10 ** (-0.4 * (magnitudes - KNEE))
    brighter = cumulative_trapezoid(0.921 * NORM * x ** (SLOPE + 1) * np.exp(-x), magnitudes, initial=0)
    return {
        "position": np.concatenate([halos["Position"], halos["Position"][host] + offset]),
        "velocity": np.concatenate([halos["Velocity"], halos["Velocity"][host] + orbit]),
        "halo": np.concatenate([np.arange(len(mass)), host]),
        "halo_velocity": np.concatenate([halos["Velocity"], halos["Velocity"][host]]),
        "magnitude": np.interp((np.argsort(np.argsort(-light)) + 0.5) / size**3, brighter, magnitudes),
    }


def observe(
    galaxies: dict[str, np.ndarray], size: float, observer: np.ndarray, limit: float = LIMIT
) -> Table:
    """The galaxies brighter than a limit and off the plane, with heliocentric redshifts."""
    position = (galaxies["position"] - observer + size / 2) % size - size / 2
    distance = np.linalg.norm(position, axis=1)
    redshifts = np.linspace(0, 0.2, 500)
    table = FlatLambdaCDM(100, COSMOLOGY.omega_m).comoving_distance(redshifts).to_value(units.Mpc)
    redshift = np.interp(distance, table, redshifts)
    apparent = galaxies["magnitude"] + 25 + 5 * np.log10(distance * (1 + redshift))
    seen = np.flatnonzero((apparent < limit) & (distance < size / 2) & (distance > 1))
    sight = position[seen] / distance[seen, None]
    vpec, of_halo = (np.sum(galaxies[name][seen] * sight, axis=1) for name in ("velocity", "halo_velocity"))
    cz = LIGHT_SPEED * ((1 + redshift[seen]) * (1 + vpec / LIGHT_SPEED) * (1 - sight @ SUN / LIGHT_SPEED) - 1)
    longitude, latitude = np.degrees([np.arctan2(sight[:, 1], sight[:, 0]), np.arcsin(sight[:, 2])])
    _, place, members = np.unique(galaxies["halo"][seen], return_inverse=True, return_counts=True)
    columns = {"glon": longitude % 360, "glat": latitude, "cz_helio": cz, "Ks": apparent[seen]}
    columns |= {"group": np.where(members[place] > 1, place + 1, 0), "true_distance": distance[seen]}
    columns |= {"true_vpec": vpec, "true_halo_vpec": of_halo, "central": vpec == of_halo}
    return Table(columns)[np.abs(latitude) > np.where(np.abs(longitude) < 30, 8, 5)]
