"""Fits half of a finished survey's galaxies, and asks how well that predicts the other half.

    python benchmarks/validation/held_out.py RUN_DIRECTORY [SECTION.KEY=VALUE]...

The rival is the first half smoothed by a Gaussian, at its best radius and amplitude. Also gives the run's χ²
against the shape of the spectrum of its [cosmology], if it has bandpowers; a run for maps need only have come
as far as `calibrate`. The catalogue must be a FITS table.
"""

import dataclasses
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

import unevolve
from common import print_table
from finished import inference_of
from unevolve.config import config_from_dict
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.bandpowers.amplitude import amplitude_weights
from unevolve.mesh.fourier import radial
from unevolve.store.rundir import RunDirectory
from unevolve.survey.measure import measure
from unevolve.workflow.inference import predicted


def shape_chi2(run: RunDirectory) -> None:
    result, cosmology = unevolve.load_result(run.path), run.latest("calibrate").meta["cosmology"]
    power = np.sum(PowerSpectrum.of(cosmology)(result.quadrature["k"]) * result.quadrature["weight"], 1)
    miss = result.power - power * (amplitude_weights(power, result.covariance) @ result.power)
    print(
        f"χ² = {miss @ np.linalg.solve(result.covariance, miss):.1f} for {len(miss) - 1} degrees of freedom"
    )


def main() -> None:
    run = RunDirectory(sys.argv[1])
    config = config_from_dict(run.config().to_dict(), overrides=sys.argv[2:])
    if not config.sampling.only:
        shape_chi2(run)

    table = Table.read(config.tracers[0].catalog)
    first = np.random.default_rng(1).random(len(table)) < 0.5
    with tempfile.TemporaryDirectory() as folder:
        keys = [dataclasses.replace(config.tracers[0], catalog=f"{folder}/{i}.fits") for i in (0, 1)]
        for each, half in zip(keys, (first, ~first), strict=True):
            table[half].write(Path(str(each.catalog)))
        inference = inference_of(run, config=dataclasses.replace(config, tracers=(keys[0],)))
        mesh, (probe,), posterior = inference.mesh, inference.scene.probes, inference.posterior
        fitted, held = (measure(probe, probe.open(each), (0,))[0] for each in keys)
    search, weight = inference.find_map([mesh.r2c(fitted)], None), np.asarray(probe.selection)

    def smoothed(field: np.ndarray, radius: float) -> np.ndarray:
        return mesh.c2r(mesh.r2c(field) * radial(mesh, lambda k: np.exp(-((k * radius) ** 2) / 2)))

    def deviance(guess: np.ndarray) -> float:
        rate, counts = np.maximum(1 + guess, 1e-3), np.maximum(1 + held, 1e-9)
        return np.sum(weight * (rate - counts + counts * np.log(counts / rate)))

    def explained(guess: np.ndarray) -> np.ndarray:
        """The shares of the held-out deviance and variance, each at the best amplitude."""
        least = min(deviance(amplitude * guess) for amplitude in np.arange(0.6, 1.3, 0.02))
        variance = np.sum(weight * guess * held) ** 2 / np.sum(weight * guess**2) / np.sum(weight * held**2)
        return np.array([1 - least / deviance(0 * guess), variance])

    def best_smoothing(field: np.ndarray) -> np.ndarray:
        guesses = (
            smoothed(weight * field, radius) / np.maximum(smoothed(weight, radius), 0.01)
            for radius in (0, 1, 1.5, 2, 2.5, 3, 4, 5, 6)
        )
        return np.max([explained(guess) for guess in guesses], 0)

    model = mesh.c2r(posterior.expected(posterior.linear(search.current.point))[0])
    exported = predicted(mesh, model, inference.calibration["transfer"][0]) if config.sampling.only else model
    # The likelihood takes this share of a residual for structure that the model cannot follow.
    share = config.model.error_power / (config.model.error_power + 1 / probe.count_density)
    rows = {
        "smoothing": best_smoothing(fitted),
        "`model_map`": explained(exported),
        "the fit's model": explained(model),
        f"that and {share:.2f} of its residual": explained(model + share * (fitted - model)),
    }
    print_table(
        ["prediction", "deviance explained", "variance explained"],
        ([n, *v.round(3)] for n, v in rows.items()),
    )


if __name__ == "__main__":
    main()
