"""Fits half of a finished survey's galaxies, and asks how well that predicts the other half.

    python benchmarks/held_out.py RUN_DIRECTORY

The rival is the first half smoothed by a Gaussian, at its best radius and amplitude. Also gives the run's χ²
against the shape of the spectrum of its [cosmology]. The catalogue must be a FITS table.
"""

import dataclasses
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table
from mpi4py import MPI

import unevolve
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.nuisance import amplitude_weights
from unevolve.mesh.fourier import radial
from unevolve.store.rundir import RunDirectory
from unevolve.survey.measure import measure
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.fitting import find_map


def main() -> None:
    run, result = RunDirectory(sys.argv[1]), unevolve.load_result(sys.argv[1])
    config, calibration = run.config(), run.latest("calibrate").meta
    power = np.sum(
        PowerSpectrum(**calibration["cosmology"])(result.quadrature["k"]) * result.quadrature["weight"], 1
    )
    miss = result.power - power * (amplitude_weights(power, result.covariance) @ result.power)
    print(
        f"χ² = {miss @ np.linalg.solve(result.covariance, miss):.1f} for {len(miss) - 1} degrees of freedom"
    )

    table = Table.read(config.tracers[0].catalog)
    first = np.random.default_rng(1).random(len(table)) < 0.5
    with tempfile.TemporaryDirectory() as folder:
        keys = [dataclasses.replace(config.tracers[0], catalog=f"{folder}/{i}.fits") for i in (0, 1)]
        for each, half in zip(keys, (first, ~first), strict=True):
            table[half].write(Path(str(each.catalog)))
        analysis = Analysis(dataclasses.replace(config, tracers=(keys[0],)), MPI.COMM_SELF)
        mesh, (survey,), posterior = analysis.mesh, analysis.surveys, analysis.posterior(calibration)
        fitted, held = (measure(survey, (0,), survey.open(each))[0] for each in keys)
    search = find_map(posterior, [mesh.r2c(fitted)], None)
    weight = survey.selection

    def explained(guess: np.ndarray) -> float:
        """The share of the held-out variance."""
        return np.sum(weight * guess * held) ** 2 / np.sum(weight * guess**2) / np.sum(weight * held**2)

    def smoothed(field: np.ndarray, radius: float) -> np.ndarray:
        return mesh.c2r(mesh.r2c(field) * radial(mesh, lambda k: np.exp(-((k * radius) ** 2) / 2)))

    print(
        "the model explains "
        f"{explained(mesh.c2r(posterior.expected(posterior.linear(search.current.point))[0])):.4f}"
    )
    for radius in (0, 1, 2, 3, 4, 6):
        guess = smoothed(weight * fitted, radius) / np.maximum(smoothed(weight, radius), 0.01)
        print(f"smoothing by {radius} Mpc/h explains {explained(guess):.4f}")


if __name__ == "__main__":
    main()
