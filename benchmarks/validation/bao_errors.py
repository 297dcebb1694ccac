"""The error on the BAO scale from four analyses of the same boxes: the trials of a validated run.

    python benchmarks/validation/bao_errors.py RUN_DIRECTORY [--pairs N]

Each analysis gives a power spectrum in the run's bins. Its response to the BAO's dilation α and amplitude is
measured on paired boxes, so none needs a model of damping. One weighted linear fit, with the amplitude and a
cubic broadband free, then turns every spectrum into an α, whose scatter over the trials is the error.
"""

import argparse
import dataclasses
from collections.abc import Callable
from typing import cast

import numpy as np
from mpi4py import MPI

from finished import estimate_of, inference_of
from unevolve.cosmology.model import Cosmology
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.summary.bao import BROADBAND_TERMS
from unevolve.mesh.fourier import cell_window, over_k2, radial
from unevolve.mesh.protocol import Particles
from unevolve.mesh.spectra import Binning
from unevolve.stages.trial import trial_universe
from unevolve.store.rundir import RunDirectory
from unevolve.store.schemas import Fit
from unevolve.workflow.settings import TrialSettings

OURS, LIMIT = "unevolve's bandpowers", "true linear field, k < 0.3"
DILATION = 0.01
#: Standard reconstruction is given its best chance: each of these smoothings of the displacement, in Mpc/h.
RADII = (0, 2, 4, 7, 10, 15)


class Comparison:
    def __init__(self, directory: str) -> None:
        self.folder = RunDirectory(directory)
        config, self.result = self.folder.config(), self.folder.latest("assemble").meta["result"]
        self.inference, self.settings = inference_of(self.folder, MPI.COMM_WORLD), TrialSettings.of(config)
        self.source = self.inference.source(self.settings.source)
        self.mesh = mesh = self.inference.mesh
        self.binning = Binning(mesh, self.result["k_edges"])
        self.power = PowerSpectrum.of(self.inference.calibration["cosmology"])
        self.smooth = Cosmology.of(config.cosmology).no_wiggle(self.power)
        window = radial(mesh, lambda k: np.exp(-((k * config.model.smoothing) ** 2) / 2))
        window *= cell_window(mesh, 2)
        prior = radial(mesh, self.smooth)
        self.wiener = window * prior / (window**2 * prior + self.inference.posterior.noises[0].power)

    def standard(self, density: np.ndarray, guide: np.ndarray, radius: float) -> np.ndarray:
        """Zel'dovich reconstruction: the displaced matter minus a uniform field that is displaced alike."""
        mesh = self.mesh
        potential = over_k2(mesh, [(-1.0, guide * radial(mesh, lambda k: np.exp(-((k * radius) ** 2) / 2)))])
        back = mesh.c2r_derivatives(potential, [(1, 0, 0), (0, 1, 0), (0, 0, 1)])
        nodes = [mesh.cells.indices(axis) * mesh.box.cell_size[axis] for axis in range(3)]
        return mesh.r2c(mesh.route(Particles(nodes, back, mesh.box.cells), "tsc").paint(mesh.c2r(density)))

    def spectra(self, linear: np.ndarray, data: np.ndarray, fit: Fit) -> dict[str, np.ndarray]:
        fields = {LIMIT: linear, "true linear field": linear, "unreconstructed": data}
        sharp = data * self.wiener
        for radius in RADII:
            fields[f"standard, R = {radius}"] = self.standard(data, sharp, radius)
            fields[f"standard, deconvolved, R = {radius}"] = self.standard(sharp, sharp, radius)
        found = {name: self.binning.power(modes)[:-1] for name, modes in fields.items()}
        return {OURS: estimate_of(self.result, fit)[: len(self.result["k"])], **found}

    def trials(self) -> list[dict[str, np.ndarray]]:
        found, tasks = [], [task for task in self.folder.tasks() if task["stage"] == "trial"]
        for number, task in enumerate(tasks):
            universe = trial_universe(self.inference, self.settings, number)
            fit = cast(Fit, self.folder.open(task["checkpoint"]).meta)
            found.append(self.spectra(universe.linear(self.mesh), self.source(universe)[0], fit))
        return found

    def paired(self, pairs: int, alpha: float, amplitude: float) -> dict[str, np.ndarray]:
        """The mean spectra of fixed-amplitude boxes, whose phases and noise are the same at each call."""
        inference, found = self.inference, []
        wiggles = self.power(self.power.k / alpha) / self.smooth(self.power.k / alpha) - 1
        power = self.smooth.scaled(1 + amplitude * wiggles)
        for number in range(pairs):
            universe = trial_universe(inference, self.settings, 10**6 + number)
            universe = dataclasses.replace(universe, power=power, fixed=True)
            data = self.source(universe)
            fit = inference.summary(inference.find_map(data, None), compared=False)
            found.append(self.spectra(universe.linear(self.mesh), data[0], fit))
        return {name: np.mean([each[name] for each in found], 0) for name in found[0]}

    def fitter(self, name: str, low: np.ndarray, high: np.ndarray, flat: np.ndarray) -> Callable:
        """α − 1 of a spectrum, from the means at a lower α, at a higher one, and without BAO."""
        k, centre = np.array(self.result["k"]), (low + high) / 2
        broadband = np.polynomial.legendre.legvander(2 * k / k.max() - 1, BROADBAND_TERMS - 1) * flat[:, None]
        design = np.column_stack([(high - low) / (2 * DILATION), centre - flat, broadband])
        covariance = np.diag(2 * centre**2 / np.array(self.result["modes"]))
        covariance = np.array(self.result["covariance"]) if name == OURS else covariance
        used = k < (0.3 if name == LIMIT else np.inf)
        weighted = np.linalg.solve(covariance[np.ix_(used, used)], design[used])
        weights = np.linalg.solve(design[used].T @ weighted, weighted.T)[0]
        return lambda spectrum: (spectrum - centre)[used] @ weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory")
    parser.add_argument("--pairs", type=int, default=4)
    arguments = parser.parse_args()
    comparison = Comparison(arguments.directory)
    means = [
        comparison.paired(arguments.pairs, *each) for each in ((1 - DILATION, 1), (1 + DILATION, 1), (1, 0))
    ]
    trials, alphas = comparison.trials(), {}
    for name in trials[0]:
        fit = comparison.fitter(name, *(mean[name] for mean in means))
        alphas[name] = np.array([fit(trial[name]) for trial in trials])
    if comparison.mesh.comm.rank:
        return

    resampled = np.random.default_rng(1).integers(len(trials), size=(2000, len(trials)))
    errors = {name: values[resampled].std(1, ddof=1) for name, values in alphas.items()}
    print(f"{len(trials)} trials; ± is from a bootstrap over them.\n")
    print(
        "| spectrum | error on α | over the linear field's | over unevolve's | mean α − 1 |\n"
        + "|---" * 5
        + "|"
    )
    for name, values in alphas.items():
        error = values.std(ddof=1)
        ratios = (
            f"{error / alphas[other].std(ddof=1):.2f} ± {(errors[name] / errors[other]).std():.2f}"
            for other in (LIMIT, OURS)
        )
        print(
            f"| {name} | {error:.2%} ± {errors[name].std():.2%} | {' | '.join(ratios)} "
            f"| {values.mean():+.2%} ± {error / np.sqrt(len(values)):.2%} |"
        )


if __name__ == "__main__":
    main()
