"""Cuts a survey out of a periodic box of halos at z = 0, runs it, and compares the MAP with the true field.

    mpiexec -n 2 python benchmarks/validation/survey_from_box.py OUT HALOS.npz LINEAR.npy --size 375

The observer looks into the box from below one face, through a cone with two holes. n(z) falls to a third.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import cartesian_to_spherical
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from mpi4py import MPI
from scipy.ndimage import gaussian_filter, map_coordinates

import unevolve
from unevolve.commands.inspect import config_for
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.bandpowers.amplitude import amplitude_weights
from unevolve.mesh.box import Block
from unevolve.parallel import on_root
from unevolve.store.rundir import RunDirectory

SMOOTHING = 6.0


def catalogue(positions: np.ndarray, size: float, rng: np.random.Generator) -> Table:
    distance, dec, ra = (v.value for v in cartesian_to_spherical(*positions.T))
    ra, dec, near, far = np.degrees(ra), np.degrees(dec), 0.25 * size, 0.98 * size
    seen = (dec > 60) & ~((ra < 25) & (dec < 72)) & ~((np.abs(ra - 200) < 12) & (np.abs(dec - 75) < 3))
    seen &= (
        (distance > near)
        & (distance < far)
        & (rng.random(len(ra)) < 3 ** -(((distance - near) / (far - near)) ** 2))
    )
    z = np.linspace(0, 1, 2000)
    table = FlatLambdaCDM(100, 0.3075).comoving_distance(z).to_value(units.Mpc)
    return Table({"RA": ra[seen], "DEC": dec[seen], "Z": np.interp(distance[seen], table, z)})


def prepare(out: Path, halos: Path, size: float, observer: np.ndarray) -> None:
    rng, source = np.random.default_rng(1), np.load(halos)
    positions = source["Position"] - observer
    sight = positions / np.linalg.norm(positions, axis=1, keepdims=True)
    positions += sight * np.sum(sight * source["Velocity"], 1, keepdims=True) / 100
    catalogue(positions, size, rng).write(out / "galaxies.fits", overwrite=True)
    catalogue(rng.uniform(0, size, (30 * len(positions), 3)) - observer, size, rng).write(
        out / "randoms.fits", overwrite=True
    )
    (out / "a.toml").write_text(config_for(out / "galaxies.fits", [f"data.randoms={out / 'randoms.fits'}"]))


def compare(out: Path, linear: np.ndarray, size: float, observer: np.ndarray) -> None:
    result, run = unevolve.load_result(out / "run"), RunDirectory(out / "run")
    origin, sides, shape = (np.array(result.geometry[name]) for name in ("origin", "size", "mesh"))
    found, data = (
        run.latest(stage).read_block(name, Block((0, 0, 0), tuple(shape)), MPI.COMM_SELF)
        for stage, name in (("reconstruct", "linear_map"), ("ingest", "data"))
    )
    seen, cell = data != 0, size / len(linear)
    nodes = (np.argwhere(seen) * sides / shape + origin + observer).T / cell
    true = map_coordinates(gaussian_filter(linear, SMOOTHING / cell, mode="wrap"), nodes, mode="grid-wrap")
    for name, field in (("MAP", found), ("data", data)):
        smooth = gaussian_filter(field, SMOOTHING * shape / sides, mode="wrap")[seen]
        print(f"correlation of the {name} with the true field: {np.corrcoef(smooth, true)[0, 1]:.3f}")
    power = np.sum(Cosmology().power(0.0)(result.quadrature["k"]) * result.quadrature["weight"], 1)
    power *= amplitude_weights(power, result.covariance) @ result.power
    print(
        "pulls:",
        ((result.power - power) / result.error).round(2),
        "\nerrors:",
        (result.error / power).round(2),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("out", "halos", "linear"):
        parser.add_argument(name, type=lambda path: Path(path).absolute())
    parser.add_argument("--size", type=float, required=True, help="in Mpc/h")
    options, world = parser.parse_args(), MPI.COMM_WORLD
    out, observer = options.out, options.size * np.array([0.5, 0.5, 0.0])
    out.mkdir(parents=True, exist_ok=True)
    on_root(world, lambda: prepare(out, options.halos, options.size, observer))
    unevolve.run(out / "a.toml", out / "run")
    on_root(world, lambda: compare(out, np.load(options.linear), options.size, observer))


if __name__ == "__main__":
    main()
