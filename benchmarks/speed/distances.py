"""Times `compare` and `query` on tables of made-up distances, from the command line.

python benchmarks/speed/distances.py MAP [--rows 10000 100000]

MAP is a file from `unevolve export DIR velocities`, of a survey of the whole sky such as 2MRS.
"""

import argparse
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from common import command, print_table
from unevolve.estimator.flows.distance_fit import modulus_at
from unevolve.workflow.maps.survey_map import read_map


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("map", type=Path)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000])
    options = parser.parse_args()
    survey, rng = read_map(options.map), np.random.default_rng(0)

    def timed(folder: Path, count: int) -> Iterator[list[object]]:
        ra, dec = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
        z = survey.cosmology.redshift_at(survey.flows["far"] * rng.uniform(0.01, 0.99, count) ** (1 / 3))
        mu = modulus_at(survey.cosmology, z) + rng.normal(0.7, 0.4, count)
        table = np.c_[np.arange(count), ra, dec, z, mu, np.full(count, 0.4)]
        np.savetxt(folder / "a.csv", table, "%.8g", ",", header="id,ra,dec,z_cmb,mu,mu_err", comments="")
        # With a range, rows off the footprint are fitted too, so that all count.
        for name, *more in (("compare", "--range", 2000, 1e6), ("query", "--to", folder / "b.csv")):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            outcome = command(name, options.map, "--at", folder / "a.csv", *more)
            used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
            yield [name, count, f"{used:.1f}", f"{outcome.seconds:.1f}", f"{outcome.peak_bytes / 1e6:.0f}"]

    with tempfile.TemporaryDirectory() as folder:
        rows = (row for count in options.rows for row in timed(Path(folder), count))
        print_table(["command", "rows", "CPU, s", "wall, s", "memory, MB"], rows)


if __name__ == "__main__":
    main()
