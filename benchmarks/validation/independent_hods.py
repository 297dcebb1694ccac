"""Galaxies from HOD families that unevolve's own HOD samples do not contain.

Their assembly bias follows the evolved density of halos, satellites come in clumps and fall inward from an
isothermal profile, their speeds are exponential, and the centrals' completeness rises with mass. That is the
family "threshold". In the family "quenched", most massive halos have no central in the sample, as for
star-forming galaxies, and satellites prefer the halos that have one (conformity).
"""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.special import expit, ndtri

from unevolve.config import config_from_dict
from unevolve.config.fidelity import halo_fidelity
from unevolve.config.views import NBody
from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.cosmology.model import Cosmology
from unevolve.mocks.halos import find_halos
from unevolve.mocks.universe import Universe
from unevolve.workflow.analysis import Analysis

REDSHIFT, PARTICLES = 0.5, 288
#: Box number i has cosmology i modulo 4.
COSMOLOGIES = (
    {"omega_m": 0.31, "sigma8": 0.81, "h": 0.68, "n_s": 0.965, "omega_b": 0.049},
    {"omega_m": 0.26, "sigma8": 0.95, "h": 0.72, "n_s": 0.95, "omega_b": 0.043},
    {"omega_m": 0.35, "sigma8": 0.70, "h": 0.66, "n_s": 0.98, "omega_b": 0.052},
    {"omega_m": 0.33, "sigma8": 0.90, "h": 0.70, "n_s": 0.94, "omega_b": 0.045},
)
#: Each sample's density, its box's side, the mesh of the linear field that is kept, and a seed.
SAMPLES = {"sparse": (3e-4, 480.0, 72, 99), "dense": (2e-3, 320.0, 64, 98)}
FAMILIES = "threshold", "quenched"
#: In Mpc/h: the radius within which neighbours are weighed.
_NEIGHBOURHOOD = 6.0


def cosmology_of(box: int) -> dict[str, float]:
    return COSMOLOGIES[box % len(COSMOLOGIES)]


def halos_of(folder: Path, sample: str, box: int) -> dict[str, np.ndarray]:
    """Their real-space `position`, `shift` and `mass`, and the `linear` field. They are kept in `folder`."""
    path, (_, size, mesh, seed) = folder / f"{sample}-halos{box}.npz", SAMPLES[sample]
    if not path.exists():
        tables = {
            "box": {"size": size, "mesh": mesh},
            "cosmology": {"redshift": REDSHIFT, **cosmology_of(box)},
            "model": {"redshift_space": True},
        }
        analysis = Analysis(config_from_dict(tables), MPI.COMM_SELF)
        universe = Universe((seed, box), analysis.values.cosmology.power(REDSHIFT), analysis.values)
        halos = find_halos(analysis.mesh, NBody("pm", 0.1, halo_fidelity((PARTICLES,) * 3, 12)), universe)
        assert halos.shift is not None
        position, linear = halos.position - np.outer(halos.shift, [0, 0, 1]), universe.linear(analysis.mesh)
        np.savez(
            path, position=position, shift=halos.shift, mass=halos.mass, linear=analysis.mesh.c2r(linear)
        )
    return dict(np.load(path))


def crowding_of(position: np.ndarray, mass: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The neighbours' mass, as a unit Gaussian among halos of one mass."""
    first, second = KDTree(position % size, boxsize=size).query_pairs(_NEIGHBOURHOOD, output_type="ndarray").T
    near = np.bincount(first, mass[second], len(mass)) + np.bincount(second, mass[first], len(mass))
    near, crowding = near + np.random.default_rng(0).random(len(mass)), np.empty(len(mass))
    for alike in np.array_split(np.argsort(mass), len(mass) // 500):
        crowding[alike] = ndtri((np.argsort(np.argsort(near[alike])) + 0.5) / len(alike))
    return crowding


def galaxies_of(folder: Path, sample: str, box: int, number: int) -> np.ndarray:
    """Their positions in redshift space along z. Each box and `number` has an occupation of its own."""
    (density, size, *_), halos = SAMPLES[sample], halos_of(folder, sample, box)
    rng, cosmology = np.random.default_rng([box, number]), Cosmology(**cosmology_of(box))
    return occupied(halos, np.full(3, size), density, cosmology, rng, np.array([0.0, 0.0, 1.0]))


def occupied(
    halos: dict[str, np.ndarray],
    size: np.ndarray,
    density: float,
    cosmology: Cosmology,
    rng: np.random.Generator,
    sight: np.ndarray,
    family: str = "threshold",
) -> np.ndarray:
    """Galaxies in redshift space, by a random occupation. `sight` is a unit vector, or one for each halo."""
    position, mass = halos["position"].astype(float), halos["mass"].astype(float)
    width, share, slope, least_seen, *speeds = rng.uniform(
        [0.05, 0.05, 0.8, 0.6, 0.0, 0.7], [0.3, 0.3, 1.25, 1.0, 0.4, 1.2]
    )
    crowding = halos["crowding"] if "crowding" in halos else crowding_of(position, mass, size)
    logs = np.log10(mass) + np.outer(rng.normal(0, [0.05, 0.1]), crowding)
    quenched, conformity = rng.uniform([0.5, 0.5], [0.9, 2.0]) if family == "quenched" else (0.0, 0.0)

    def centrals(least: float) -> np.ndarray:
        above = expit((logs[0] - least) / width)
        seen = 1 - (1 - least_seen) * expit(2 * (least + 0.5 - logs[0]))
        active = 1 - quenched * expit((logs[0] - least - 0.6) / 0.15)
        return above * seen * active

    count = density * size.prod()
    # Quenching also empties the sample where the threshold is far too low, so the search starts above that.
    lightest = float(np.log10(mass.min())) - 0.3 if quenched else 5.0
    least = (
        brentq(lambda least: centrals(least).sum() - (1 - share) * count, lightest, 16)
        if (centrals(lightest).sum() > (1 - share) * count)
        else lightest
    )
    weight = 10 ** (slope * (logs[1] - 13)) * np.exp(-(10 ** (least - logs[1])))
    chance = centrals(least)
    clumping = rng.gamma(8, 1 / 8, len(mass))
    central = np.flatnonzero(rng.random(len(mass)) < chance)
    weight[central] *= 1 + conformity
    satellites = weight * ((count - chance.sum()) / weight.sum()) * clumping
    host = np.repeat(range(len(mass)), rng.poisson(satellites))

    a = 1 / (1 + REDSHIFT)
    radius = np.cbrt(3 * mass / (800 * np.pi * CRITICAL_DENSITY * cosmology.omega_m))
    dispersion = np.sqrt(4.30091e-9 * mass / (2 * a * radius)) / cosmology.speed_per_length(a)
    outward = rng.standard_normal((len(host), 3))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    hosts = np.concatenate([central, host])
    points = position[hosts]
    points[len(central) :] += outward * (1.3 * radius[host] * rng.random(len(host)))[:, None]
    moving = [
        speeds[0] * rng.laplace(0, 0.5**0.5, len(central)),
        speeds[1] * rng.laplace(0, 0.5**0.5, len(host)),
    ]
    sight = np.broadcast_to(sight, position.shape)
    moving[1] -= 0.4 * np.sum(outward * sight[host], 1)
    points += (halos["shift"][hosts] + np.concatenate(moving) * dispersion[hosts])[:, None] * sight[hosts]
    return points % size
