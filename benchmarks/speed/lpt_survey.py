"""Writes a survey like one redshift bin of DESI's luminous red galaxies, with known BAO dilations.

    python benchmarks/speed/lpt_survey.py FOLDER [--area 5000] [--seeds 0 1 ...]

It has 100 galaxies and 2000 randoms on each square degree, at 0.4 < z < 0.6. **It is not an N-body
simulation**, so that 5000 deg² cost about a core-minute. One Gaussian field covers the whole survey, on cells
of 4 Mpc/h. A cell hosts a galaxy where the field, plus some scatter, passes a threshold. Hosts move by 2LPT
to the time at which they are seen, and into redshift space. Some have satellites, with fingers of God. So
bulk flows damp the BAO as they do in nature, but the clustering below about 5 Mpc/h is only roughly right.

Only the cosmology's functions come from unevolve, whose own mocks are a bias expansion on a particle mesh.
"""

import argparse
import itertools
import json
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy import fft
from scipy.optimize import brentq
from scipy.special import ndtri

from unevolve.cosmology.model import Cosmology
from unevolve.io.sky.coordinates import angles, directions
from unevolve.io.sky.placement import axes_of

#: An analysis takes the default, Planck's, for its fiducial cosmology.
TRUTH, FIDUCIAL = Cosmology(omega_m=0.28, h=0.72, sigma8=0.84), Cosmology()
REDSHIFTS, MIDDLE = (0.4, 0.6), 0.5
GALAXIES_PER_DEG2, RANDOMS_PER_GALAXY = 100, 20
#: The RA and Dec of the survey's centre, and a roll, in degrees.
_PLACE = (185.0, 25.0, 0.0)
#: In Mpc/h: the cell, the margin about the survey, and the Gaussian that smooths the displacements.
_CELL, _MARGIN, _SMOOTHING = 4.0, 45.0, 2.0
#: The hosts' density in (h/Mpc)³ before any is lost, and the scatter of δ about their threshold.
_HOSTS, _SCATTER = 5e-4, 1.8
#: Satellites for each host, and their spread in Mpc/h. Only a third of the hosts have any.
_SATELLITES, _HALO_RADIUS = 0.15, 0.5
#: In Mpc/h along the line of sight: the motions that 2LPT lacks, of hosts and within their halos.
_HOST_SPEED, _SATELLITE_SPEED = 1.5, 5.5


def true_dilations(redshift: float) -> dict[str, float]:
    """α∥ = (D_H / r_d) / (D_H / r_d)_fid, and α⊥ likewise for D_M."""
    ruler = TRUTH.sound_horizon / FIDUCIAL.sound_horizon
    parallel = TRUTH.hubble_distance(redshift) / FIDUCIAL.hubble_distance(redshift) / ruler
    across = float(TRUTH.comoving_distance(redshift) / FIDUCIAL.comoving_distance(redshift)) / ruler
    return {
        "alpha": (parallel * across**2) ** (1 / 3),
        "alpha_parallel": parallel,
        "alpha_perpendicular": across,
    }


def half_sides(area: float) -> tuple[float, float]:
    """In degrees, along longitude and latitude. The footprint is twice as wide as it is high."""
    high = brentq(lambda half: 8 * half * np.degrees(np.sin(np.radians(half))) - area, 0, 45)
    return 2 * high, high


def hosts(low: np.ndarray, shape: list[int], rng: np.random.Generator) -> list[np.ndarray]:
    """Their initial positions, and their first and second-order displacements at the middle redshift."""
    frequencies = fft.fftfreq(shape[0], _CELL), fft.fftfreq(shape[1], _CELL), fft.rfftfreq(shape[2], _CELL)
    k = np.meshgrid(*(np.float32(2 * np.pi * each) for each in frequencies), indexing="ij", sparse=True)
    k2 = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    k2[0, 0, 0] = 1
    power = TRUTH.power(MIDDLE)
    modes = fft.rfftn(rng.standard_normal(shape, np.float32))
    for plane, squares in zip(modes, k2, strict=True):
        plane *= np.sqrt(power(np.sqrt(squares)) / _CELL**3)
    modes[0, 0, 0] = 0

    height = fft.irfftn(modes, shape) + _SCATTER * rng.standard_normal(shape, np.float32)
    cells = np.nonzero(height > -ndtri(_HOSTS * _CELL**3) * height.std(dtype=float))
    del height

    def displacement(potential: np.ndarray) -> np.ndarray:
        return np.transpose([fft.irfftn(1j * each * potential, shape)[cells] for each in k])

    def tide(i: int, j: int) -> np.ndarray:
        return fft.irfftn(k[i] * k[j] * modes, shape)

    modes *= np.exp(-k2 * _SMOOTHING**2 / 2) / k2
    source = sum(a * b for a, b in itertools.combinations([tide(i, i) for i in range(3)], 2))
    for i, j in itertools.combinations(range(3), 2):
        source -= tide(i, j) ** 2
    start = low + _CELL * (np.transpose(cells) + rng.uniform(-0.5, 0.5, (len(cells[0]), 3)))
    return [start, displacement(modes), 3 / 7 * displacement(fft.rfftn(source) / k2)]


def light_cone(area: float, rng: np.random.Generator) -> np.ndarray:
    """The true positions, in redshift space, of galaxies in a box about the survey. x is its middle."""
    wide, high = np.radians(half_sides(area))
    near, far = TRUTH.comoving_distance(REDSHIFTS)
    top = far * np.array([1, np.sin(wide), np.sin(high)]) + _MARGIN
    low = np.array([near * np.cos(wide) * np.cos(high) - _MARGIN, -top[1], -top[2]])
    shape = [fft.next_fast_len(int(side / _CELL) + 1, real=True) for side in top - low]
    start, first, second = hosts(low, shape, rng)

    distances = np.linspace(0, 2 * far, 200)
    times = 1 / (1 + TRUTH.redshift_at(distances))
    tables = TRUTH.growth(times) / TRUTH.growth(1 / (1 + MIDDLE)), TRUTH.growth_rate(times)
    growth, rate = (np.interp(np.linalg.norm(start, axis=1), distances, each)[:, None] for each in tables)
    position = start + growth * first + growth**2 * second
    velocity = rate * (growth * first + 2 * growth**2 * second)
    sight = position / np.linalg.norm(position, axis=1, keepdims=True)
    position += sight * (np.sum(velocity * sight, 1) + rng.normal(0, _HOST_SPEED, len(sight)))[:, None]

    count = rng.poisson(3 * _SATELLITES * (rng.random(len(position)) < 1 / 3))
    host = np.repeat(np.arange(len(position)), count)
    satellites = position[host] + rng.normal(0, _HALO_RADIUS, (len(host), 3))
    satellites += sight[host] * rng.normal(0, _SATELLITE_SPEED, (len(host), 1))
    return np.concatenate([position, satellites])


def observed(
    longitude: np.ndarray, latitude: np.ndarray, z: np.ndarray, count: int, rng: np.random.Generator
) -> Table:
    """`count` of these points, through tiles of 3° that are 75% to 100% complete."""
    tiles = np.random.default_rng(0).uniform(0.75, 1, (120, 60))
    complete = tiles[(longitude // 3).astype(int), (latitude // 3).astype(int)]
    kept = np.flatnonzero(rng.random(len(z)) < complete)
    kept = np.sort(rng.choice(kept, count, replace=False))
    ra, dec = angles(directions(longitude[kept], latitude[kept]) @ axes_of(_PLACE))
    return Table([ra, dec, z[kept], 1 / np.sqrt(complete[kept])], names=("RA", "DEC", "Z", "WEIGHT"))


def galaxies(area: float, rng: np.random.Generator) -> Table:
    points, (wide, high) = light_cone(area, rng), half_sides(area)
    longitude, latitude = angles(points)
    longitude = (longitude + 180) % 360 - 180
    z = TRUTH.redshift_at(np.linalg.norm(points, axis=1))
    kept = (np.abs(longitude) < wide) & (np.abs(latitude) < high) & (z > REDSHIFTS[0]) & (z < REDSHIFTS[1])
    kept &= rng.random(len(z)) < np.interp(z, [MIDDLE, REDSHIFTS[1]], [1, 0.75])
    return observed(longitude[kept], latitude[kept], z[kept], round(GALAXIES_PER_DEG2 * area), rng)


def randoms(area: float, redshifts: np.ndarray, rng: np.random.Generator) -> Table:
    """Each takes the redshift of a galaxy, as DESI's do."""
    count, (wide, high) = RANDOMS_PER_GALAXY * len(redshifts), half_sides(area)
    drawn, edge = round(count / 0.75), np.sin(np.radians(high))
    latitude = np.degrees(np.arcsin(rng.uniform(-edge, edge, drawn)))
    return observed(rng.uniform(-wide, wide, drawn), latitude, rng.choice(redshifts, drawn), count, rng)


def write(folder: Path, area: float, seed: int) -> tuple[Path, Path]:
    """galaxies-SEED.fits and randoms-SEED.fits, unless they are there."""
    paths = folder / f"galaxies-{seed}.fits", folder / f"randoms-{seed}.fits"
    if not paths[1].exists():
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng([35, seed])
        table = galaxies(area, rng)
        table.write(paths[0], overwrite=True)
        randoms(area, np.array(table["Z"]), rng).write(paths[1])
    return paths


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--area", type=float, default=5000, help="in deg²")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    for number in options.seeds:
        write(options.folder, options.area, number)
    print(f"At z = {MIDDLE}:", json.dumps(true_dilations(MIDDLE)))
