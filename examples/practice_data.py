"""Writes small simulated inputs for the tutorial and the cookbook into the working directory.

    python examples/practice_data.py KIND

The box has 48 cells of 6 Mpc/h a side, or as many as PRACTICE_SIDE says. All kinds but `galaxies` and `bao`
show one universe, whose linear field is written to truth.npy. With PRACTICE_STEP=0.4, its power is 40% lower
below k = 0.17 h/Mpc and 40% higher above, for an analysis to find. This script runs on one rank, and uses
private parts of the package.
"""

import argparse
import os

import h5py
import numpy as np
from astropy.table import Table
from mpi4py import MPI

from unevolve.config import config_from_dict
from unevolve.config.fidelity import halo_fidelity
from unevolve.config.views import NBody
from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.cosmology.model import Cosmology
from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.lpt import LPT
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.io.sky.coordinates import angles
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.paint.points import paint_points
from unevolve.mocks.fof import friends_of_friends
from unevolve.mocks.halos import find_halos, select
from unevolve.mocks.hod import Occupation
from unevolve.mocks.universe import Universe
from unevolve.workflow.analysis import Analysis

SIDE, REDSHIFT = int(os.environ.get("PRACTICE_SIDE", 48)), 0.5
SIZE, A = 6.0 * SIDE, 1 / (1 + REDSHIFT)
TABLES = {"box": {"size": SIZE, "mesh": SIDE}, "cosmology": {"redshift": REDSHIFT}}
ANALYSIS = Analysis(config_from_dict(TABLES), MPI.COMM_SELF)
COSMOLOGY = ANALYSIS.config.cosmology
POWER = Cosmology.of(COSMOLOGY).power(REDSHIFT)


def evolve(seed: int, finer: int, step: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The linear field, and each particle's position in Mpc/h and velocity along z in km/s."""
    power = POWER.scaled(1 + step * np.tanh((POWER.k - 0.17) / 0.02))
    universe, side = Universe((seed,), power, ANALYSIS.values), finer * SIDE
    lattice, solver = ANALYSIS.mesh.resized((side,) * 3), ParticleMesh(10, 0.1, (2 * side,) * 3)
    motion, _ = solver(lattice, universe.linear(lattice), Epoch(Cosmology.of(COSMOLOGY), A, axis=2))
    positions = (np.indices((side,) * 3) * (SIZE / side) + motion.displacement).reshape(3, -1).T % SIZE
    background = Cosmology.of(COSMOLOGY)
    speed = 100 * A * background.expansion(A) * background.growth_rate(A)
    return ANALYSIS.mesh.c2r(universe.linear(ANALYSIS.mesh)), positions, speed * np.ravel(motion.velocity)


def universe(finer: int) -> tuple[np.ndarray, np.ndarray]:
    linear, positions, velocities = evolve(1, finer, float(os.environ.get("PRACTICE_STEP", 0)))
    np.save("truth.npy", linear)
    return positions, velocities


def overdensity(positions: np.ndarray) -> np.ndarray:
    counts = paint_points(ANALYSIS.mesh, positions)
    return counts / counts.mean() - 1


def snapshot() -> None:
    """In Gadget's HDF5 format. Only the velocities along z are filled in."""
    positions, velocities = universe(2)
    with h5py.File("snapshot.hdf5", "w") as file:
        file["PartType1/Coordinates"] = positions.astype("f4")
        file["PartType1/Velocities"] = np.outer(velocities / np.sqrt(A), [0, 0, 1]).astype("f4")
        file.create_group("Header").attrs.update(
            BoxSize=SIZE, Redshift=REDSHIFT, Omega0=COSMOLOGY.omega_m, HubbleParam=COSMOLOGY.h,
            NumPart_Total=[0, len(positions), 0, 0, 0, 0], UnitLength_in_cm=3.085678e24,
        )  # fmt: skip


def mesh() -> None:
    np.savez("mesh.npz", delta=overdensity(universe(4)[0]), BoxSize=SIZE)
    np.save("mask.npy", np.indices((SIDE,) * 3)[0] < 0.8 * SIDE)


def halos() -> None:
    positions, velocities = universe(3)
    rows, spacing = np.c_[positions, velocities], SIZE / (3 * SIDE)
    groups = friends_of_friends(MPI.COMM_SELF, rows, np.arange(len(rows)), (SIZE,) * 3, 0.2 * spacing, 24)
    mass = groups.members * CRITICAL_DENSITY * COSMOLOGY.omega_m * spacing**3
    velocity = np.outer(groups.mean[:, 3], [0, 0, 1])
    np.savez("halos.npz", Position=groups.mean[:, :3], Velocity=velocity, Mass=mass, BoxSize=SIZE)


def galaxies() -> None:
    """In redshift space, in a larger box and another cosmology than the other kinds."""
    cosmology = {"redshift": REDSHIFT, "sigma8": 0.92, "omega_m": 0.28}
    tables = {
        "box": {"size": 10.0 * SIDE, "mesh": SIDE},
        "cosmology": cosmology,
        "model": {"redshift_space": True},
    }
    analysis = Analysis(config_from_dict(tables), MPI.COMM_SELF)
    truth = Universe((1,), analysis.values.cosmology.power(REDSHIFT), analysis.values)
    found = find_halos(analysis.mesh, NBody("pm", 0.1, halo_fidelity((5 * SIDE,) * 3, 12)), truth)
    occupation = Occupation(13.0, 0.4, 13.0, 14.0, 1.0, completeness=0.8, central_speed=0.2)
    np.save(
        "galaxies.npy", select(analysis.mesh, found, truth, 2e-4, 0.0, occupation).position % (10.0 * SIDE)
    )


def bao() -> None:
    """Biased tracers of 2LPT in redshift space, in a large box. All lengths are divided by α = 1.03."""
    size, rng, cosmology = 18.0 * SIDE, np.random.default_rng(0), Cosmology.of(COSMOLOGY)
    mesh = create_mesh(Box((1.03 * size,) * 3, (3 * SIDE,) * 3), MPI.COMM_SELF)
    linear = Universe((3,), POWER, ANALYSIS.values).linear(mesh)
    motion, _ = LPT(2)(mesh, linear, Epoch(cosmology, A, axis=2))
    positions = np.indices(mesh.box.shape) * mesh.box.cell_size[0] + motion.displacement
    positions[2] += cosmology.growth_rate(A) * motion.velocity
    chance = np.maximum(1 + mesh.c2r(linear), 0).ravel()
    chosen = rng.random(len(chance)) < 4e-4 * size**3 * chance / chance.sum()
    x, y, z = positions.reshape(3, -1)[:, chosen] / 1.03 % size
    table = Table({"X": x, "Y": y, "Z": z}, meta={"BOXSIZE": size, "REDSHIFT": REDSHIFT})
    table.write("lrg.fits", overwrite=True)


def survey() -> None:
    """A pencil beam toward the north pole, so far away that z is nearly the line of sight."""
    (positions, velocities), rng = universe(2), np.random.default_rng(0)
    middle = float(Cosmology.of(COSMOLOGY).comoving_distance(REDSHIFT))
    positions[:, 2] += velocities / (100 * A * Cosmology.of(COSMOLOGY).expansion(A))
    chosen = positions[rng.random(len(positions)) < 0.1] % SIZE
    for name, points in (("galaxies", chosen), ("randoms", rng.uniform(0, SIZE, (20 * len(chosen), 3)))):
        points = points - SIZE / 2 + [0, 0, middle]
        (ra, dec), distance = angles(points), np.linalg.norm(points, axis=1)
        seen = (np.radians(90 - dec) < 0.46 * SIZE / middle) & (np.abs(distance - middle) < 0.46 * SIZE)
        columns = ra[seen], dec[seen], Cosmology.of(COSMOLOGY).redshift_at(distance[seen])
        Table(columns, names=("RA", "DEC", "Z")).write(f"{name}.fits", overwrite=True)


def mocks() -> None:
    np.savez("mesh.npz", delta=overdensity(universe(2)[0]), BoxSize=SIZE)
    for number in range(16):
        linear, positions, _ = evolve(100 + number, 2)
        np.save(f"mock{number}.npy", overdensity(positions))
        np.save(f"linear{number}.npy", linear)


if __name__ == "__main__":
    kinds = {
        function.__name__: function for function in (snapshot, mesh, halos, galaxies, bao, survey, mocks)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=kinds)
    kinds[parser.parse_args().kind]()
