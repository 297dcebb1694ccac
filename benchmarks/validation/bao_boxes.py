"""N-body halo boxes that are large enough to show the BAO, with their true linear fields.

    python benchmarks/validation/bao_boxes.py OUT [--suite cosmology] [--boxes 0 1 2 ...]

Each is a snapshot at z = 0.5. In the BAO suite, boxes 0 and 1 are for choosing settings, and the others are
held out. In the cosmology suite, every box has its own σ8 and Ω_m, and the default h, n_s and Ω_b.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.stats import qmc

from independent_hods import REDSHIFT, cosmology_of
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

#: Of the BAO suite: the side in Mpc/h, and the mesh of the linear field that is kept.
SIZE, KEPT = 750.0, 96
STEPS, FEWEST_MEMBERS = 8, 4
#: Of the cosmology suite. These reach far to both sides of Planck's values, at which a run starts.
SIGMA8_RANGE, OMEGA_M_RANGE = (0.62, 1.0), (0.25, 0.37)
TUNING, HELD_OUT = range(2), range(2, 26)


class Suite(NamedTuple):
    """Boxes of one size and resolution, with independent phases."""

    #: The side in Mpc/h; and those of the particle lattice and of the linear field that is kept.
    size: float
    particles: int
    kept: int
    seed: int
    cosmology_of: Callable[[int], dict[str, float]]
    boxes: range


def drawn_cosmology(box: int) -> dict[str, float]:
    """σ8 and Ω_m from a Sobol sequence, so that any number of boxes covers their ranges uniformly."""
    unit = qmc.Sobol(2, seed=36).random(256)[box]
    sigma8, omega_m = qmc.scale([unit], *np.transpose([SIGMA8_RANGE, OMEGA_M_RANGE]))[0]
    return {"sigma8": round(float(sigma8), 4), "omega_m": round(float(omega_m), 4)}


BAO = Suite(SIZE, 288, KEPT, 34, cosmology_of, range(HELD_OUT.stop))
COSMOLOGY = Suite(560.0, 240, 80, 36, drawn_cosmology, range(61))


def simulate(box: int, suite: Suite) -> dict[str, np.ndarray]:
    """Halos' `position`, `mass` and `velocity`, which is v / aH in Mpc/h; and the `linear` field."""
    size, particles, kept = suite.size, suite.particles, suite.kept
    cosmology, a = Cosmology(**suite.cosmology_of(box)), 1 / (1 + REDSHIFT)
    mesh = create_mesh(Box((size,) * 3, (particles,) * 3), MPI.COMM_SELF, "slab", "single")
    power = cosmology.power(REDSHIFT)
    linear = white_modes(mesh, (suite.seed, box)) * radial(mesh, lambda k: np.sqrt(power(k) / size**3))
    # A light cone without depth is a snapshot that has all three components of the velocity.
    distance = float(cosmology.comoving_distance(REDSHIFT))
    epoch = Epoch(cosmology, a, None, Cone((0.0, 0.0, 0.0), cosmology, distance, distance + 1e-3))
    motion = ParticleMesh(STEPS, 0.1, (2 * particles,) * 3)(mesh, linear, epoch)[0]
    assert motion.velocities
    rows = np.stack([*motion.displacement, *motion.velocities], -1)
    for axis in range(3):
        rows[..., axis] += along(axis, np.arange(particles, dtype="f4") * (size / particles))
    del motion
    memory.release()
    spacing = size / particles
    names = np.arange(particles**3)
    groups = friends_of_friends(
        mesh.comm, rows.reshape(-1, 6), names, (size,) * 3, 0.2 * spacing, FEWEST_MEMBERS
    )
    # A fraction of a particle breaks the ties among light halos.
    members = groups.members + np.random.default_rng(box).uniform(-0.5, 0.5, len(groups.members))
    modes = np.fft.rfftn(mesh.c2r(linear), norm="forward")
    low = np.r_[: kept // 2, -kept // 2 : 0]
    found = {
        "position": groups.mean[:, :3] % size,
        "velocity": groups.mean[:, 3:] * cosmology.growth_rate(a),
        "mass": members * CRITICAL_DENSITY * cosmology.omega_m * spacing**3,
        "linear": np.fft.irfftn(modes[np.ix_(low, low, range(kept // 2 + 1))], norm="forward"),
    }
    return {name: values.astype("f4") for name, values in found.items()}


def halos_of(folder: Path, box: int, suite: Suite = BAO) -> dict[str, np.ndarray]:
    """The same, made only if `folder` does not hold them yet."""
    path = folder / f"halos{box}.npz"
    if not path.exists():
        np.savez(path, allow_pickle=False, **simulate(box, suite))
    return dict(np.load(path))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--suite", default="bao", choices=["bao", "cosmology"])
    parser.add_argument("--boxes", type=int, nargs="+")
    options = parser.parse_args()
    suite = BAO if options.suite == "bao" else COSMOLOGY
    options.out.mkdir(parents=True, exist_ok=True)
    for box in options.boxes or suite.boxes:
        start = time.process_time()
        density = len(halos_of(options.out, box, suite)["mass"]) / suite.size**3
        print(f"{box}: {density:.2g} halos per (Mpc/h)³, in {time.process_time() - start:.0f} s", flush=True)
