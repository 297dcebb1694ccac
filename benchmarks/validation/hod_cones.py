"""Light cones of the galaxies of `independent_hods.py`, as catalogues on the sky, for `cone_truths.py`.

    python benchmarks/validation/hod_cones.py OUT [--cones N]

Each has its own N-body run and its own occupation, and one of four cosmologies. Its redshifts follow from
that cosmology's distances, so nothing here goes through the selection or the placing of unevolve's mocks.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.table import Table
from mpi4py import MPI

from independent_hods import REDSHIFT, cosmology_of, occupied
from unevolve.config import config_from_dict
from unevolve.config.fidelity import Fidelity, even_side
from unevolve.config.views import Frame, NBody
from unevolve.cosmology.model import Cosmology
from unevolve.forward.parameters import Parameters
from unevolve.io.sky.coordinates import angles, directions
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mocks.halos import find_halos
from unevolve.mocks.hod import sight
from unevolve.mocks.universe import Universe

#: The survey's redshifts, and its half-width in RA and Dec in degrees.
REDSHIFTS, HALF = (0.4, 0.6), 12.0
#: In (h/Mpc)³ at Planck's distances, before any galaxy is lost; and the particles' spacing in Mpc/h.
DENSITY, SPACING = 2.5e-4, 2.6
_RANDOMS = 1_200_000


def truth_of(number: int) -> dict[str, float]:
    return {name: cosmology_of(number)[name] for name in ("omega_m", "sigma8")}


def selected(ra: np.ndarray, dec: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> Table:
    """Through tiles of 3° that are 70% to 100% complete, a few of them missing, and an n(z) that halves."""
    ra = (ra + 180) % 360 - 180
    tiles = np.random.default_rng(0).uniform(0.68, 1, (120, 60))[
        (ra // 3).astype(int), (dec // 3).astype(int)
    ]
    chance = np.where(tiles > 0.7, tiles, 0) * np.interp(z, [0.52, REDSHIFTS[1]], [1, 0.5])
    inside = (np.maximum(np.abs(ra), np.abs(dec)) < HALF) & (z > REDSHIFTS[0]) & (z < REDSHIFTS[1])
    kept = inside & (rng.random(len(z)) < chance)
    return Table([ra[kept] % 360, dec[kept], z[kept]], names=("RA", "DEC", "Z"))


def randoms() -> Table:
    rng, fiducial, edge = np.random.default_rng(1), Cosmology(), np.sin(np.radians(HALF))
    ra, dec = rng.uniform(-HALF, HALF, _RANDOMS), np.degrees(np.arcsin(rng.uniform(-edge, edge, _RANDOMS)))
    near, far = fiducial.comoving_distance(REDSHIFTS)
    distance = np.cbrt(rng.uniform(near**3, far**3, _RANDOMS))
    return selected(ra, dec, fiducial.redshift_at(distance), rng)


def cone(number: int) -> Table:
    cosmology, rng = Cosmology(**truth_of(number)), np.random.default_rng([24, number])
    near, far = cosmology.comoving_distance(REDSHIFTS)
    corner = directions(np.array([HALF]), np.array([HALF]))[0]
    origin = np.array([near * corner[0] - 25, *[-far * corner[2] - 30] * 2])
    size = np.array([far + 25, -origin[1], -origin[2]]) - origin
    tables = {
        "box": {"size": size.tolist(), "mesh": 16, "origin": origin.tolist()},
        "cosmology": {"redshift": REDSHIFT, **truth_of(number)},
        "model": {"redshift_space": True},
        # A cone needs a footprint and an n(z), which only an analysis would read.
        "data": {"mask": "unread", "nz": "unread", "number_density": DENSITY, "redshift_range": [*REDSHIFTS]},
    }
    frame, (x, y, z) = Frame.of(config_from_dict(tables)), (even_side(side / SPACING) for side in size)
    mesh = create_mesh(Box(frame.box.size, frame.box.mesh), MPI.COMM_SELF, "slab", "single")
    universe = Universe((24, number), cosmology.power(REDSHIFT), Parameters(frame, {}))
    found = find_halos(mesh, NBody("pm", 0.1, Fidelity((x, y, z), (2 * x, 2 * y, 2 * z), 8)), universe)
    assert found.shift is not None
    outward = sight(found.position, universe.values.kinematics().epoch)
    halos = {"position": found.position - found.shift[:, None] * outward, "shift": found.shift}
    # Every cone has as many galaxies, whatever its true volume.
    density = DENSITY * np.diff(Cosmology().comoving_distance(REDSHIFTS) ** 3)[0] / (far**3 - near**3)
    points = origin + occupied(halos | {"mass": found.mass}, size, density, cosmology, rng, outward)
    return selected(*angles(points), cosmology.redshift_at(np.linalg.norm(points, axis=1)), rng)


def make(out: Path, cones: int) -> None:
    """Writes randoms.fits, and 0.fits onward."""
    out.mkdir(parents=True, exist_ok=True)
    if not (out / "randoms.fits").exists():
        randoms().write(out / "randoms.fits")
    for number in (number for number in range(cones) if not (out / f"{number}.fits").exists()):
        (galaxies := cone(number)).write(out / f"{number}.fits")
        print(f"{number}: {len(galaxies)} galaxies", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--cones", type=int, default=40)
    options = parser.parse_args()
    make(options.out, options.cones)
