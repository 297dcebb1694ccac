"""N-body halo boxes that are large enough to show the BAO, with their true linear fields.

    python benchmarks/validation/bao_boxes.py OUT [--boxes 0 1 2 ...]

Boxes 0 and 1 are for choosing settings, and the others are held out. Each is a snapshot at z = 0.5.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

from foreign_galaxies import REDSHIFT, cosmology_of
from unevolve.cosmology.mass_function import CRITICAL_DENSITY
from unevolve.cosmology.model import Cosmology
from unevolve.forward.cone import Cone
from unevolve.forward.dynamics import Epoch
from unevolve.forward.gravity.pm import ParticleMesh
from unevolve.mesh import memory
from unevolve.mesh.box import Box, along
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mesh.fourier import radial
from unevolve.mesh.random import white_modes
from unevolve.mocks.fof import friends_of_friends

#: The side in Mpc/h; and those of the particle lattice, the force mesh and the linear field that is kept.
SIZE, PARTICLES, FORCES, KEPT = 750.0, 288, 576, 96
STEPS, FEWEST_MEMBERS, SEED = 8, 4, 34
TUNING, HELD_OUT = range(2), range(2, 26)


def simulate(box: int) -> dict[str, np.ndarray]:
    """Halos' `position`, `mass` and `velocity`, which is v / aH in Mpc/h; and the `linear` field."""
    cosmology, a = Cosmology(**cosmology_of(box)), 1 / (1 + REDSHIFT)
    mesh = create_mesh(Box((SIZE,) * 3, (PARTICLES,) * 3), MPI.COMM_SELF, "slab", "single")
    power = cosmology.power(REDSHIFT)
    linear = white_modes(mesh, (SEED, box)) * radial(mesh, lambda k: np.sqrt(power(k) / SIZE**3))
    # A light cone without depth is a snapshot that has all three components of the velocity.
    distance = float(cosmology.comoving_distance(REDSHIFT))
    epoch = Epoch(cosmology, a, None, Cone((0.0, 0.0, 0.0), cosmology, distance, distance + 1e-3))
    motion = ParticleMesh(STEPS, 0.1, (FORCES,) * 3)(mesh, linear, epoch)[0]
    assert motion.velocities
    rows = np.stack([*motion.displacement, *motion.velocities], -1)
    for axis in range(3):
        rows[..., axis] += along(axis, np.arange(PARTICLES, dtype="f4") * (SIZE / PARTICLES))
    del motion
    memory.release()
    spacing = SIZE / PARTICLES
    names = np.arange(PARTICLES**3)
    groups = friends_of_friends(
        mesh.comm, rows.reshape(-1, 6), names, (SIZE,) * 3, 0.2 * spacing, FEWEST_MEMBERS
    )
    # A fraction of a particle breaks the ties among light halos.
    members = groups.members + np.random.default_rng(box).uniform(-0.5, 0.5, len(groups.members))
    modes = np.fft.rfftn(mesh.c2r(linear), norm="forward")
    low = np.r_[: KEPT // 2, -KEPT // 2 : 0]
    found = {
        "position": groups.mean[:, :3] % SIZE,
        "velocity": groups.mean[:, 3:] * cosmology.growth_rate(a),
        "mass": members * CRITICAL_DENSITY * cosmology.omega_m * spacing**3,
        "linear": np.fft.irfftn(modes[np.ix_(low, low, range(KEPT // 2 + 1))], norm="forward"),
    }
    return {name: values.astype("f4") for name, values in found.items()}


def halos_of(folder: Path, box: int) -> dict[str, np.ndarray]:
    """The same, made only if `folder` does not hold them yet."""
    path = folder / f"halos{box}.npz"
    if not path.exists():
        np.savez(path, allow_pickle=False, **simulate(box))
    return dict(np.load(path))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--boxes", type=int, nargs="+", default=[*TUNING, *HELD_OUT])
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for box in options.boxes:
        start = time.process_time()
        density = len(halos_of(options.out, box)["mass"]) / SIZE**3
        print(f"{box}: {density:.2g} halos per (Mpc/h)³, in {time.process_time() - start:.0f} s", flush=True)
