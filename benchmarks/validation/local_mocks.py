"""Runs `init --for maps`, `run` and `query` on mocks of 2MRS, and compares with the true velocities.

    python benchmarks/validation/local_mocks.py OUT [--observers 0 1] [--set SECTION.KEY=VALUE]...
    python benchmarks/validation/local_mocks.py OUT --halos HALOS.npz --size 375 [--centrals]

Without --halos it first evolves a box of 400 Mpc/h, in a minute and 3 GB. HALOS.npz has Position in Mpc/h,
Velocity in km/s and Mass in M☉/h. The rival is linear theory on the same counts, with the same weights,
groups and selection, and at the smoothing and the amplitude that suit the truth best.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.table import Table

import unevolve
from common import command, print_table
from linear_theory import best_linear
from local_universe import LIGHT_SPEED, observe, populate, simulate
from unevolve.io.sky.coordinates import angles, directions

#: In units of the box.
OBSERVERS = np.array([[1, 1, 1], [5, 5, 1], [5, 1, 5], [1, 5, 5]]) / 8
CZ_RANGE = 2000, 10000


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def judge(run: Path, catalogue: Path) -> Iterator[list[object]]:
    """For each galaxy; and for each group or lone galaxy at its mean redshift, as distances are published."""
    galaxies = Table.read(catalogue)
    labels = np.where(galaxies["group"] > 0, galaxies["group"], -np.arange(len(galaxies)))
    _, first, place, members = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    groups = galaxies[first]
    for name in ("cz_helio", "true_vpec"):
        groups[name] = np.bincount(place, galaxies[name]) / members
    middles = [
        np.bincount(place, axis) for axis in directions(galaxies["glon"].data, galaxies["glat"].data).T
    ]
    groups["glon"], groups["glat"] = angles(np.transpose(middles))
    for name, rows in (("galaxies", galaxies), ("groups", groups)):
        found = unevolve.query(run, rows)
        assert isinstance(found, unevolve.Velocities)
        used = (found.z_cmb * LIGHT_SPEED > CZ_RANGE[0]) & (found.z_cmb * LIGHT_SPEED < CZ_RANGE[1])
        true, own = np.array(rows["true_vpec"]), found.vpec
        pulls = (own - true) / found.vpec_error
        linear = best_linear(run, found.ra[used], found.dec[used], found.z_cmb[used], true[used])
        slope = np.polyfit(own[used], true[used], 1)[0]
        speeds = [round(rms(v)) for v in (true[used], (own - true)[used], linear - true[used])]
        yield [name, *speeds, f"{slope:.2f}", f"{rms(pulls[used]):.2f}", f"{rms(pulls[~found.outside]):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--halos", type=Path)
    parser.add_argument("--size", type=float, default=400.0, help="of their box, in Mpc/h")
    parser.add_argument("--centrals", action="store_true", help="halos alone, without satellites")
    parser.add_argument("--observers", type=int, nargs="+", default=range(4))
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    out, size = options.out, options.size
    out.mkdir(parents=True, exist_ok=True)
    if not (halos := options.halos or out / "halos.npz").exists():
        simulate(halos, size)
    galaxies = populate(dict(np.load(halos)), size, not options.centrals)

    def rows() -> Iterator[list[object]]:
        for number in options.observers:
            catalogue, config, run = (out / f"{number}{suffix}" for suffix in (".fits", ".toml", ""))
            observe(galaxies, size, OBSERVERS[number] * size).write(catalogue, overwrite=True)
            settings = ["data.latitude_cut=5", *options.set]
            config.write_text(command("init", "--from", catalogue, "--for", "maps", settings=settings).output)
            command("run", config, "--out", run)
            yield from ([number, *row] for row in judge(run, catalogue))

    head = [
        "observer",
        "rows",
        "true rms",
        "residual",
        "linear theory's",
        "slope",
        "pull rms",
        "at all depths",
    ]
    print_table(head, rows())


if __name__ == "__main__":
    main()
