"""Writes a stand-in for DESI DR1's luminous red galaxies, with the file names and columns of its data model.

    python examples/desi_stand_in.py FOLDER [--width DEGREES] [--redshifts LOW HIGH]
    python examples/desi_stand_in.py FOLDER --full-size

Each cap is a square cut from an N-body light cone, whose halos hold galaxies by an occupation with velocity
bias. Fibres, imaging and failed redshifts lose some of them, and the weights make up for that. With
--full-size there are 2 million galaxies and 10⁸ randoms in 11 GB, for `init` and `plan`: these are not
clustered. This script runs on one rank, and uses private parts of the package.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits
from mpi4py import MPI

from unevolve.config import config_from_dict
from unevolve.config.fidelity import Fidelity, even_side
from unevolve.config.views import Frame, NBody
from unevolve.cosmology.model import Cosmology
from unevolve.forward.parameters import Parameters
from unevolve.io.sky.coordinates import angles
from unevolve.io.sky.placement import axes_of
from unevolve.mesh.box import Box
from unevolve.mesh.engines.choice import create_mesh
from unevolve.mocks.halos import find_halos, select
from unevolve.mocks.universe import Universe

#: An analysis starts from Planck's 0.3075 and 0.8159.
TRUTH = Cosmology(omega_m=0.28, sigma8=0.88)
#: In (h/Mpc)³, before any is lost.
DENSITY = 5e-4
#: That of `halos.hod`, with the completeness, and the random speeds of centrals and satellites.
HOD = (13.0, 0.45, 12.9, 14.0, 1.05, 1.0, 0.2, 0.9)
#: Between particles, in Mpc/h: a halo of 10¹³ M☉/h has 22.
SPACING = 1.8
#: Each cap's middle and roll; and for --full-size, its RA, its Dec and its galaxies.
MIDDLES = {"NGC": (190.0, 52.0, 25.0), "SGC": (2.0, -4.0, 0.0)}
FULL = {"NGC": ((110, 260), (-8, 68), 1_450_000), "SGC": ((-42, 48), (-16, 30), 690_000)}
#: The share of the targets that get a fibre, by the number of tiles that reach them.
ASSIGNED = np.array([0.0, 0.62, 0.83, 0.95])
RANDOM_FILES, RANDOMS_EACH = 18, 2.6

_SHARED = ["TARGETID", "RA", "DEC", "Z", "NTILE", "PHOTSYS", "FRAC_TLOBS_TILES", "WEIGHT", "WEIGHT_SYS"]
_SHARED += ["WEIGHT_COMP", "WEIGHT_ZFAIL", "NX", "WEIGHT_FKP"]
_TYPES = {"TARGETID": ">i8", "TARGETID_DATA": ">i8", "NTILE": ">i8", "PHOTSYS": "S1"}
Columns = Mapping[str, np.ndarray]


def write(path: Path, columns: Columns) -> None:
    names = [*_SHARED, *(columns.keys() - set(_SHARED))]
    rows = np.empty(len(columns["RA"]), [(name, _TYPES.get(name, ">f8")) for name in names])
    for name in names:
        rows[name] = columns[name]
    header = fits.BinTableHDU(rows[:0], name="LSS").header
    header.update(NAXIS2=len(rows), DESIDR="dr1", TUNIT2="deg", TUNIT3="deg")
    with path.open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        rows.tofile(file)
        file.write(bytes(-rows.nbytes % 2880))


def patches(ra: np.ndarray, dec: np.ndarray, seed: int) -> np.ndarray:
    """A number between 0 and 1 for each patch of 3°, about a tile."""
    return np.random.default_rng(seed).random((120, 61))[(ra // 3).astype(int) % 120, (dec // 3).astype(int)]


def sky_columns(ra: np.ndarray, dec: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "TARGETID": np.arange(len(ra)),
        "RA": ra,
        "DEC": dec,
        "NTILE": 1 + (3 * patches(ra, dec, 1)).astype(int),
        "PHOTSYS": np.where(dec > 32.375, b"N", b"S"),
        "FRAC_TLOBS_TILES": np.ones(len(ra)),
    }


def falling(z: np.ndarray) -> np.ndarray:
    """n(z) over its peak."""
    return np.interp(z, [0.4, 0.82, 0.95, 1.1], [1.0, 1.0, 0.55, 0.1])


def with_weights(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """WEIGHT averages 1 for each NTILE in the galaxies, so the randoms' holds the completeness."""
    assigned = ASSIGNED[columns["NTILE"]]
    columns["WEIGHT"] = columns["WEIGHT_COMP"] * columns["WEIGHT_SYS"] * columns["WEIGHT_ZFAIL"] * assigned
    columns["NX"] = DENSITY * falling(columns["Z"]) * assigned
    return columns | {"WEIGHT_FKP": 1 / (1 + 1e4 * columns["NX"])}


def observed(ra: np.ndarray, dec: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> Columns:
    columns = sky_columns(ra, dec) | {"Z": z}
    chances = {
        "WEIGHT_COMP": ASSIGNED[columns["NTILE"]],
        "WEIGHT_SYS": 0.93 + 0.07 * np.sin(np.radians(25 * dec)) * np.cos(np.radians(12 * ra)),
        "WEIGHT_ZFAIL": 1 - 0.03 * patches(ra, dec, 2),
    }
    kept = rng.random(len(z)) < np.prod([*chances.values()], 0)
    columns |= {name: 1 / chance for name, chance in chances.items()}
    return with_weights({name: column[kept] for name, column in columns.items()})


def randoms(ra: np.ndarray, dec: np.ndarray, galaxies: Columns, rng: np.random.Generator) -> Columns:
    """Each takes its redshift, and its weights for imaging and redshifts, from a galaxy."""
    donor = rng.integers(len(galaxies["Z"]), size=len(ra))
    taken = {name: galaxies[name][donor] for name in ("Z", "WEIGHT_SYS", "WEIGHT_ZFAIL")}
    taken |= {"TARGETID_DATA": galaxies["TARGETID"][donor], "WEIGHT_COMP": np.ones(len(ra))}
    return with_weights(sky_columns(ra, dec) | taken)


def light_cone(half: float, redshifts: list[float], seed: int) -> np.ndarray:
    """Galaxies about the x axis, in redshift space. The cone's tangent reaches `half` along y and z."""
    near, far = TRUTH.comoving_distance(redshifts)
    low = np.array([near / np.sqrt(1 + 2 * half**2), -half * far, -half * far]) - 30
    size = np.array([far, half * far, half * far]) + 30 - low
    x, y, z = (even_side(side / SPACING) for side in size)
    cosmology = {"omega_m": TRUTH.omega_m, "sigma8": TRUTH.sigma8, "redshift": float(np.mean(redshifts))}
    tables = {
        "box": {"size": size.tolist(), "mesh": 16, "origin": low.tolist()},
        "cosmology": cosmology,
        "model": {"redshift_space": True},
        # A cone needs a footprint and an n(z), which only an analysis would read.
        "data": {"mask": "unread", "nz": "unread", "number_density": DENSITY, "redshift_range": redshifts},
    }
    config = config_from_dict(tables)
    mesh = create_mesh(Box(config.box.size, config.box.mesh), MPI.COMM_SELF, "slab", "single")
    universe = Universe((seed,), TRUTH.power(cosmology["redshift"]), Parameters(Frame.of(config), {}))
    halos = find_halos(mesh, NBody("pm", 0.1, Fidelity((x, y, z), (2 * x, 2 * y, 2 * z), 10)), universe)
    return select(mesh, halos, universe, DENSITY, 0.0, HOD).position % size + low


def write_cap(folder: Path, cap: str, width: float, redshifts: list[float], seed: int) -> None:
    half, rng, axes = np.tan(np.radians(width / 2)), np.random.default_rng(seed), axes_of(MIDDLES[cap])

    def inside(points: np.ndarray) -> np.ndarray:
        return np.abs(points[:, 1:]).max(1) < half * points[:, 0]

    points = light_cone(half, redshifts, seed)
    z = TRUTH.redshift_at(np.linalg.norm(points, axis=1))
    kept = inside(points) & (z > redshifts[0]) & (z < redshifts[1]) & (rng.random(len(z)) < falling(z))
    galaxies = observed(*angles(points[kept] @ axes), z[kept], rng)
    write(folder / f"LRG_{cap}_clustering.dat.fits", galaxies)
    for number in range(RANDOM_FILES):
        count = int(RANDOMS_EACH * len(galaxies["Z"]))
        rays = np.c_[np.ones(count), rng.uniform(-half, half, (count, 2))]
        rays = rays[rng.random(count) < np.linalg.norm(rays, axis=1) ** -3]  # even on the sphere
        write(
            folder / f"LRG_{cap}_{number}_clustering.ran.fits", randoms(*angles(rays @ axes), galaxies, rng)
        )
    print(f"{cap}: {len(galaxies['Z'])} galaxies")


def write_full_cap(folder: Path, cap: str, seed: int) -> None:
    (west_east, south_north, count), rng = FULL[cap], np.random.default_rng(seed)

    def places(wanted: int) -> tuple[np.ndarray, np.ndarray]:
        """About that many. A first year's tiles cover under half of a cap."""
        ra = rng.uniform(*west_east, int(wanted / 0.45)) % 360
        dec = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(south_north)), len(ra))))
        covered = patches(ra, dec, 3) < 0.45
        return ra[covered], dec[covered]

    ra, dec = places(int(count / 0.733))
    z = np.linspace(0.4, 1.1, 701)
    below = np.cumsum(falling(z) * np.gradient(TRUTH.comoving_distance(z) ** 3))
    galaxies = observed(ra, dec, np.interp(rng.uniform(below[0], below[-1], len(ra)), below, z), rng)
    write(folder / f"LRG_{cap}_clustering.dat.fits", galaxies)
    for number in range(RANDOM_FILES):
        own = randoms(*places(int(RANDOMS_EACH * count)), galaxies, rng)
        write(folder / f"LRG_{cap}_{number}_clustering.ran.fits", own)
    print(f"{cap}: {len(galaxies['Z'])} galaxies")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--width", type=float, default=14.0, help="of each cap, in degrees")
    parser.add_argument("--redshifts", type=float, nargs=2, default=[0.4, 0.6], metavar="Z")
    parser.add_argument("--full-size", action="store_true")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for place, name in enumerate(MIDDLES, 1):
        if options.full_size:
            write_full_cap(options.folder, name, place)
        else:
            write_cap(options.folder, name, options.width, options.redshifts, place)
