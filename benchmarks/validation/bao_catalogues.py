"""HOD catalogues with known BAO dilations, in boxes and on the sky, from the halos of `bao_boxes.py`.

    python benchmarks/validation/bao_catalogues.py OUT [--suite cosmology [--dilated]] [--boxes 0 1 2 ...]

Each has its own HOD from `independent_hods.py`, with assembly bias, velocity bias and incomplete centrals.
The true dilations are against the default cosmology, which `init` takes as the fiducial one:

    α∥ = (D_H / r_d) / (D_H / r_d)_fid,    α⊥ = (D_M / r_d) / (D_M / r_d)_fid.

A box is stretched to random dilations within 5% of 1. A cone is cut from the same snapshot, and so is not a
true light cone: its halos are moved along their velocities to the time at which they are seen, and keep their
masses. Its redshifts follow from the box's Ω_m and a random w₀. No part of a box is in a cone twice.

The cosmology suite's boxes are not stretched. Each has four catalogues of one density, from two HOD families.
With --dilated they give catalogues for the BAO instead, all of that density. Give those their own folder.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from bao_boxes import BAO, COSMOLOGY, SIZE, Suite, halos_of
from independent_hods import FAMILIES, REDSHIFT, cosmology_of, crowding_of, occupied
from unevolve.cosmology.model import Cosmology
from unevolve.io.sky.coordinates import angles

FIDUCIAL = Cosmology()
#: In (h/Mpc)³: the true density of each of a box's catalogues, and that of the cones before any is lost.
DENSITIES, CONE_DENSITY = (3e-4, 2e-4, 4.5e-4, 3e-4, 4.5e-4), 4e-4
CONES_PER_BOX = 2
#: Of the cosmology suite: the density in (h/Mpc)³, and the catalogues from each box.
COSMOLOGY_DENSITY, COSMOLOGY_CATALOGUES = 3e-4, 4
#: The survey's redshifts, and its half-width in RA and Dec in degrees.
REDSHIFTS, HALF = (0.38, 0.66), 12.0
_RANDOMS = 1_600_000


def turned(halos: dict[str, np.ndarray], turns: int) -> dict[str, np.ndarray]:
    """With the axes rolled, so that catalogues of one box have different lines of sight."""
    return halos | {name: np.roll(halos[name], turns, 1) for name in ("position", "velocity")}


def ruler(box: int, suite: Suite = BAO) -> float:
    """The true sound horizon over the fiducial one."""
    return Cosmology(**suite.cosmology_of(box)).sound_horizon / FIDUCIAL.sound_horizon


def dilated_box(
    halos: dict[str, np.ndarray], box: int, number: int, suite: Suite = BAO
) -> tuple[np.ndarray, dict[str, Any]]:
    """Positions in redshift space along z, and what is true of them."""
    rng, halos = np.random.default_rng([34, box, number]), turned(halos, number)
    parallel, across = rng.uniform(0.95, 1.05, 2)
    stretch = np.array([across, across, parallel]) * ruler(box, suite)
    size = (suite.size / stretch).round(2)
    halos["shift"] = halos["velocity"][:, 2]
    cosmology = Cosmology(**suite.cosmology_of(box))
    density = DENSITIES[number] if suite is BAO else COSMOLOGY_DENSITY
    points = occupied(halos, np.full(3, suite.size), density, cosmology, rng, np.array([0.0, 0.0, 1.0]))
    truth = {
        "box": box,
        "turns": number,
        "density": density,
        "cosmology": suite.cosmology_of(box),
        "true_size": suite.size,
        "size": size.tolist(),
        "alpha_parallel": parallel,
        "alpha_perpendicular": across,
    }
    return points * (size / suite.size), truth


def selected(ra: np.ndarray, dec: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> Table:
    """Through tiles of 3° that are 75% to 100% complete, with a gap, and an n(z) that falls to 40%."""
    ra = (ra + 180) % 360 - 180
    tiles = np.random.default_rng(0).uniform(0.75, 1, (120, 60))
    chance = tiles[(ra // 3).astype(int), (dec // 3).astype(int)]
    chance *= np.interp(z, [0.52, REDSHIFTS[1]], [1, 0.4])
    inside = (np.maximum(np.abs(ra), np.abs(dec)) < HALF) & (z > REDSHIFTS[0]) & (z < REDSHIFTS[1])
    gap = (np.abs(dec - 3) < 0.75) & (ra > -4)
    kept = inside & ~gap & (rng.random(len(z)) < chance)
    return Table([ra[kept] % 360, dec[kept], z[kept]], names=("RA", "DEC", "Z"))


def randoms() -> Table:
    rng, edge = np.random.default_rng(1), np.sin(np.radians(HALF))
    ra = rng.uniform(-HALF, HALF, _RANDOMS)
    dec = np.degrees(np.arcsin(rng.uniform(-edge, edge, _RANDOMS)))
    near, far = FIDUCIAL.comoving_distance(REDSHIFTS)
    distance = np.cbrt(rng.uniform(near**3, far**3, _RANDOMS))
    return selected(ra, dec, FIDUCIAL.redshift_at(distance), rng)


def cone_dilations(box: int, w0: float, redshift: float) -> tuple[float, float]:
    """A cone's true α∥ and α⊥ at this redshift."""
    true = Cosmology(**cosmology_of(box), w0=w0)
    parallel = true.hubble_distance(redshift) / FIDUCIAL.hubble_distance(redshift)
    across = true.comoving_distance(redshift) / FIDUCIAL.comoving_distance(redshift)
    return parallel / ruler(box), float(across) / ruler(box)


def cone(halos: dict[str, np.ndarray], box: int, number: int) -> tuple[Table, dict[str, Any]]:
    """Galaxies on the sky, and what is true of them. The observer looks along x."""
    rng, halos = np.random.default_rng([35, box, number]), turned(halos, number)
    cosmology, a = Cosmology(**cosmology_of(box)), 1 / (1 + REDSHIFT)
    distances = replace(cosmology, w0=rng.uniform(-1.2, -0.8))
    far = distances.comoving_distance(REDSHIFTS[1])
    origin = np.array([far + 15 - SIZE, -SIZE / 2, -SIZE / 2])
    offset = rng.uniform(0, SIZE, 3)
    position = (halos["position"] + offset) % SIZE + origin
    distance = np.linalg.norm(position, axis=1)
    seen = 1 / (1 + distances.redshift_at(distance))
    growth = cosmology.growth(seen) / cosmology.growth(a)
    displacement = halos["velocity"] / cosmology.growth_rate(a)
    sight = position / distance[:, None]
    halos["position"] = position - origin + (growth - 1)[:, None] * displacement
    halos["shift"] = growth * cosmology.growth_rate(seen) * np.sum(displacement * sight, 1)
    points = origin + occupied(halos, np.full(3, SIZE), CONE_DENSITY, cosmology, rng, sight)
    z = distances.redshift_at(np.linalg.norm(points, axis=1))
    # The randoms are uniform at the fiducial distances, so the galaxies are thinned to be uniform there too.
    volume = FIDUCIAL.comoving_distance(z) ** 2 / FIDUCIAL.expansion(1 / (1 + z))
    volume /= distances.comoving_distance(z) ** 2 / distances.expansion(1 / (1 + z))
    kept = rng.random(len(z)) * volume.max() < volume
    truth = {"box": box, "turns": number, "w0": distances.w0, "origin": (origin + offset).tolist()}
    truth |= {"cosmology": cosmology_of(box), "true_size": SIZE}
    return selected(*angles(points[kept]), z[kept], rng), truth


def make(out: Path, box: int, suite: Suite = BAO) -> None:
    """Writes box-B-N.npy and, for the BAO suite, cone-B-N.fits; each with a .json of its truth."""
    halos = halos_of(out, box, suite)
    halos["crowding"] = crowding_of(halos["position"].astype(float), halos["mass"], np.full(3, suite.size))
    for number in range(len(DENSITIES)):
        points, truth = dilated_box(halos, box, number, suite)
        np.save(out / f"box-{box}-{number}.npy", points)
        (out / f"box-{box}-{number}.json").write_text(json.dumps(truth))
    for number in range(CONES_PER_BOX if suite is BAO else 0):
        galaxies, truth = cone(halos, box, number)
        galaxies.write(out / f"cone-{box}-{number}.fits", overwrite=True)
        (out / f"cone-{box}-{number}.json").write_text(json.dumps(truth))


def make_for_cosmology(out: Path, box: int) -> None:
    """Writes box-B-N.npy, in redshift space along z, each with a .json of its truth."""
    halos, size = halos_of(out, box, COSMOLOGY), np.full(3, COSMOLOGY.size)
    halos["crowding"] = crowding_of(halos["position"].astype(float), halos["mass"], size)
    cosmology, a = Cosmology(**COSMOLOGY.cosmology_of(box)), 1 / (1 + REDSHIFT)
    for number in range(COSMOLOGY_CATALOGUES):
        rng, family = np.random.default_rng([36, box, number]), FAMILIES[number % len(FAMILIES)]
        seen = turned(halos, number)
        seen["shift"] = seen["velocity"][:, 2]
        points = occupied(seen, size, COSMOLOGY_DENSITY, cosmology, rng, np.array([0.0, 0.0, 1.0]), family)
        truth = {
            "box": box,
            "turns": number,
            "family": family,
            "density": COSMOLOGY_DENSITY,
            "size": COSMOLOGY.size,
            "redshift": REDSHIFT,
            "cosmology": COSMOLOGY.cosmology_of(box),
            "f_sigma8": float(cosmology.sigma8 * cosmology.growth(a) * cosmology.growth_rate(a)),
        }
        np.save(out / f"box-{box}-{number}.npy", points)
        (out / f"box-{box}-{number}.json").write_text(json.dumps(truth))


def make_suite(out: Path, suite: str, boxes: list[int] | None, dilated: bool = False) -> None:
    out.mkdir(parents=True, exist_ok=True)
    if suite == "cosmology":
        for box in boxes or COSMOLOGY.boxes:
            make(out, box, COSMOLOGY) if dilated else make_for_cosmology(out, box)
        return
    if not (out / "randoms.fits").exists():
        randoms().write(out / "randoms.fits")
    for box in boxes or BAO.boxes:
        make(out, box)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--suite", default="bao", choices=["bao", "cosmology"])
    parser.add_argument("--boxes", type=int, nargs="+")
    parser.add_argument("--dilated", action="store_true")
    options = parser.parse_args()
    make_suite(options.out, options.suite, options.boxes, options.dilated)
