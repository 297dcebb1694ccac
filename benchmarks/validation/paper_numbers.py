"""The numbers of docs/accuracy.md, from finished runs of `make paper`.

python benchmarks/validation/paper_numbers.py RUN_DIRECTORY...
"""

import argparse

import numpy as np
from scipy import stats

from common import print_table
from unevolve.cosmology.power import PowerSpectrum
from unevolve.estimator.likelihood import BandpowerLikelihood
from unevolve.store.rundir import RunDirectory

K_MAX, WAVENUMBERS = 0.4, (0.105, 0.205, 0.305)


def trials(folder: RunDirectory, result: dict) -> str:
    """For a run that has been validated."""
    if not any(task["stage"] == "coverage" for task in folder.tasks()):
        return ""
    validation, error = folder.latest("coverage").meta["validation"], np.array(result["error"])
    pulls, correlation = np.array(validation["pulls"]), result["covariance"] / np.outer(error, error)
    chi2 = (pulls * np.linalg.solve(correlation, pulls.T).T).sum(axis=1)
    return f"{chi2.mean():.1f} ± {stats.sem(chi2):.1f}; pull rms {np.sqrt(np.mean(pulls**2)):.2f}"


def numbers(path: str) -> dict[str, object]:
    folder = RunDirectory(path)
    result = folder.latest("assemble").meta["result"]
    tasks = [(task["stage"], folder.open(task["checkpoint"])) for task in folder.tasks()]
    likelihood = BandpowerLikelihood(result, k_max=K_MAX)
    chi2 = -2 * likelihood.log_likelihood(PowerSpectrum(**folder.latest("simulate").meta["power"]))
    bins, bao = np.searchsorted(result["k_edges"], WAVENUMBERS) - 1, result["bao"]
    response, count = np.array(result["response"]), len(likelihood.k)
    diagonal = np.diag(response)[bins]

    def evaluations(stage: str) -> float:
        return np.median([done.meta["evaluations"] for name, done in tasks if name == stage])

    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:.2f}" for value in values)

    def at(key: str) -> np.ndarray:
        return np.array(result[key])[bins]

    return {
        "evaluations: MAP, median mock, median row": ", ".join(
            f"{evaluations(stage):g}" for stage in ("reconstruct", "mock", "fisher")
        ),
        f"χ² below k = {K_MAX}": f"{chi2:.1f} for {count} bins (p = {stats.chi2.sf(chi2, count):.2f})",
        "BAO": f"{bao['significance']:.1f}σ; α = {bao['alpha']['value']:.3f} ± {bao['alpha']['error']:.3f}",
        f"correlation at k = {WAVENUMBERS}": listed(np.array(result["mocks"]["correlation"])[bins]),
        "response's diagonal over 2b²/K": listed(diagonal / (2 * at("noise_bias") ** 2 / at("modes"))),
        "response to all bins over that to its own": listed(
            response[bins] @ result["fiducial"] / (diagonal * at("fiducial"))
        ),
        "error, in percent": listed(100 * at("error") / at("fiducial")),
        "error over that from F⁻¹": listed(at("error") / at("fisher_error")),
        "mean χ² of the trials": trials(folder, result),
        "core-minutes": f"{sum(done.origin['seconds'] * done.origin['ranks'] for _, done in tasks) / 60:.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="+")
    runs = parser.parse_args().runs
    columns = [numbers(run) for run in runs]
    print_table(["", *runs], ([name, *(column[name] for column in columns)] for name in columns[0]))


if __name__ == "__main__":
    main()
