"""Compares a finished run of 2MRS with measured distances, beside linear theory; and looks for its clusters.

    python benchmarks/validation/cosmicflows.py RUN_DIRECTORY DISTANCES

The measure is the fall in χ² of the rows at 2000 < cz < 10000 km/s, with 250 km/s added to their errors, when
the predicted velocities join a fit of H₀ and a uniform flow.
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import unevolve
from common import print_table
from linear_theory import RADII, linear_predictions
from unevolve.commands.compare import Request, read_measured
from unevolve.commands.query_sky import Maps
from unevolve.cosmology.model import LIGHT_SPEED
from unevolve.estimator.flows.distance_fit import fit_distances

#: Galactic l and b, and cz in the frame of the CMB.
CLUSTERS = {
    "Virgo": (283.8, 74.5, 1450),
    "Norma": (325.3, -7.3, 4950),
    "Perseus": (150.6, -13.3, 5200),
    "Coma": (58.1, 88.0, 7200),
    "Shapley": (312.0, 30.7, 14700),
}


def main() -> None:
    run, maps = Path(sys.argv[1]), Maps(sys.argv[1], MPI.COMM_WORLD)
    targets, distances, _ = read_measured(maps, sys.argv[2], (), Request())
    found, moduli = maps.at(targets)[0], np.array([distances.moduli, distances.errors])
    used = (found.z_cmb * LIGHT_SPEED > 2000) & (found.z_cmb * LIGHT_SPEED < 10000)
    linear = linear_predictions(run, found.ra[used], found.dec[used], found.z_cmb[used])
    predictions = {"`query`": found.vpec[used]}
    predictions |= {
        f"linear theory, β = 1, {radius} Mpc/h": v for radius, v in zip(RADII, linear, strict=True)
    }

    def row(name: str, velocities: np.ndarray) -> list[object]:
        where, speeds = (targets.sight[used], found.z_cmb[used]), (velocities, np.full(used.sum(), 250.0))
        fit = fit_distances(maps.cosmology, *where, (moduli[0, used], moduli[1, used]), speeds)
        return [
            name,
            f"{fit.chi2_without - fit.chi2:.1f}",
            f"{fit.values[4]:.2f} ± {fit.covariance[4, 4] ** 0.5:.2f}",
        ]

    print_table([f"{used.sum()} rows", "fall in χ²", "slope"], (row(*each) for each in predictions.items()))

    def cluster(name: str, longitude: float, latitude: float, cz: float) -> list[object]:
        rng = np.random.default_rng(0)
        sky = np.vstack(
            [
                [longitude, latitude],
                np.c_[rng.uniform(0, 360, 2000), np.degrees(np.arcsin(rng.uniform(-1, 1, 2000)))],
            ]
        )
        shell = unevolve.query(run, {"l": sky[:, 0], "b": sky[:, 1], "cz_cmb": np.full(len(sky), float(cz))})
        assert isinstance(shell, unevolve.Velocities)
        delta = f"{shell.delta[0]:.1f} ± {shell.delta_error[0]:.1f}"
        return [name, delta, f"{np.mean(shell.delta[1:] < shell.delta[0]):.1%}", f"{shell.distance[0]:.0f}"]

    head = ["cluster", "δ", "sky at that redshift that is less dense", "distance, Mpc/h"]
    print_table(head, (cluster(name, *place) for name, place in CLUSTERS.items()))


if __name__ == "__main__":
    main()
