"""Friends-of-friends clusters of N-body boxes with local non-Gaussianity, as truths for `f_nl_truths.py`.

    python benchmarks/validation/clusters.py OUT [--boxes N]

Box i has f_NL = 0, 300 or −300 in turn, and its own phases. The potential comes from CAMB's transfer
function, not the package's. The lightest cluster has eleven particles, so the linking length is generous.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.cosmology.model import HUBBLE_LENGTH, Cosmology
from unevolve.forward.dynamics import Epoch, lattice
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.mesh.box import Box, along
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.fourier import radial
from unevolve.mesh.protocol import Mesh
from unevolve.mesh.random import white_modes
from unevolve.mocks.fof import friends_of_friends

SIZE, COUNT, F_NL = 1200.0, 40000, (0.0, 300.0, -300.0)
PARTICLES, FORCE_MESH, STEPS, LINKING_LENGTH = 240, 384, 5, 0.3
#: The harmonics of the Gaussian field that are kept beside each catalogue.
LONG = np.r_[0:12, -12:0]
COSMOLOGY = Cosmology()


def density_per_potential(k: np.ndarray) -> np.ndarray:
    power, long = COSMOLOGY.power(0.0), 1e-4
    transfer = np.sqrt(power(k) / power(long) * (long / np.maximum(k, long)) ** COSMOLOGY.n_s)
    return 2 * (k * HUBBLE_LENGTH) ** 2 * transfer * 1e-3 / COSMOLOGY.growth(1e-3) / (3 * COSMOLOGY.omega_m)


def clusters(mesh: Mesh, solver: ParticleMesh, number: int) -> dict[str, np.ndarray]:
    power, factor = COSMOLOGY.power(0.0), radial(mesh, density_per_potential)
    linear = white_modes(mesh, (26, number)) * radial(mesh, lambda k: np.sqrt(power(k) / SIZE**3))
    long = linear[np.ix_(LONG, LONG, LONG[:12])]
    linear += F_NL[number % 3] * factor * mesh.r2c(mesh.c2r(linear / np.maximum(factor, 1)) ** 2)
    motion = solver(mesh, linear, Epoch(COSMOLOGY, 1.0))[0]
    origin = lattice(mesh, []).origin
    rows = np.stack([motion.displacement[a] + along(a, origin[a]).astype("f4") for a in range(3)], -1)
    del motion, linear
    length = LINKING_LENGTH * SIZE / PARTICLES
    groups = friends_of_friends(
        mesh.comm, rows.reshape(-1, 3), np.arange(PARTICLES**3), (SIZE,) * 3, length, 5
    )
    # A fraction of a particle breaks the ties.
    members = groups.members + np.random.default_rng(number).random(len(groups.members)) - 0.5
    kept = np.argsort(-members)[:COUNT]
    mass = members[kept] * CRITICAL_DENSITY * COSMOLOGY.omega_m * (SIZE / PARTICLES) ** 3
    return {"Position": groups.mean[kept], "Mass": mass, "long": long}


def make(out: Path, boxes: int) -> None:
    """Writes i.npz with positions and masses, i.npy with positions alone, and the longest linear modes."""
    out.mkdir(parents=True, exist_ok=True)
    mesh = create_mesh(Box((SIZE,) * 3, (PARTICLES,) * 3), MPI.COMM_SELF, "slab", "single")
    solver = ParticleMesh(STEPS, 0.1, (FORCE_MESH,) * 3)
    for number in range(MPI.COMM_WORLD.rank, boxes, MPI.COMM_WORLD.size):
        if not (out / f"{number}.npy").exists():
            found = clusters(mesh, solver, number)
            np.save(out / f"{number}-linear.npy", found.pop("long"))
            np.savez(out / f"{number}.npz", Position=found["Position"], Mass=found["Mass"])
            np.save(out / f"{number}.npy", found["Position"])
            print(number, f"lightest: {found['Mass'][-1]:.2g} M_sun/h", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--boxes", type=int, default=30)
    options = parser.parse_args()
    make(options.out, options.boxes)
