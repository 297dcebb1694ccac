"""What each block of statistics adds to σ8 and Ω_m, by the errors on held-out mocks.

    python benchmarks/validation/cosmology_blocks.py GALAXIES OUT --set box.size=640 --set ...

Every mock is fitted here, so that the statistics of the MAP can be compared with those of the galaxies. Only
what the errors need is computed. That leaves out the HOD samples, and so the satellites' PCA templates.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from common import print_table
from finished import EVERY_MOCK_FITTED
from unevolve.commands.inspect import config_for
from unevolve.config import load_config
from unevolve.estimator.cosmology.fit import cosmology_ensemble, fit_cosmology, labels_of
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.settings import EstimatorSettings
from unevolve.launch.local import compute
from unevolve.launch.run import Run
from unevolve.stages.pivot import fits_of
from unevolve.stages.suite import Stored
from unevolve.workflow.task import Task

NAMES = "sigma8", "omega_m"


def without_expensive_mocks(run: Run) -> Task:
    """The run's `assemble`, with fewer needs, all of which are computed."""
    assembly = next(task for task in run.tasks if task.stage == "assemble")
    dropped = "halo.", "moved.", "mock."
    needs = {role: need for role, need in assembly.needs.items() if not role.startswith(dropped)}
    needs["mock.0"] = assembly.needs["mock.0"]
    wanted = set(needs.values())
    for task in reversed(run.tasks):
        wanted |= set(task.needs.values()) if task in wanted else set()
    tasks = [task for task in run.tasks if task in wanted]
    compute(run, tasks, run.scan(), MPI.COMM_SELF, check_inputs=False, adopt=True)
    return replace(assembly, needs=needs)


def errors(settings: EstimatorSettings, ensemble: Ensemble, blocks: list[str]) -> np.ndarray:
    """Those of data that lie at the expansion point, so that no χ² widens them."""
    some = ensemble.only(lambda block, _: block in blocks)
    values = {
        name: [ensemble.mean[i] for i, (block, _) in enumerate(ensemble.vector) if block == name]
        for name in blocks
    }
    solved = fit_cosmology(settings, some, {"scores": values.pop("scores", []), "blocks": values})  # type: ignore[typeddict-item]
    return np.sqrt(np.diag(solved.moments.covariance))[[list(some.point).index(name) for name in NAMES]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("galaxies", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--set", action="append", default=[], help="for `init`")
    options = parser.parse_args()
    path = options.out.with_suffix(".toml")
    if not path.exists():
        path.write_text(config_for(options.galaxies, [*options.set, *EVERY_MOCK_FITTED], "cosmology"))
    run = Run.of(load_config(path), options.out)
    assembly = without_expensive_mocks(run)
    host = Stored(lambda task: run.directory.open(task.checkpoint), {})
    fits, settings = fits_of(assembly, host), assembly.settings
    for own in fits.data["labels"].values():
        own["needs_hod"] = False
    ensemble = replace(cosmology_ensemble(settings, fits, {}), anchors=run.config.estimator.mocks)
    blocks, labels = list(dict.fromkeys(block for block, _ in ensemble.vector)), labels_of(fits.data)
    standard = [name for name in blocks if not labels[name]["reads_map"]]
    choices = {"multipoles and skew spectra": standard}
    choices |= {f"without {name}": [each for each in standard if each != name] for name in standard[1:]}
    choices |= {f"with {name}": [*standard, name] for name in blocks if name not in standard}
    choices["with all of the smoothed fit"] = blocks
    isotropic = [name for name in blocks if not name.endswith("anisotropic_skew_spectrum")]
    choices["the same without anisotropic skew spectra"] = isotropic
    found = {label: errors(settings, ensemble, names) for label, names in choices.items()}
    usual = found["multipoles and skew spectra"]
    print_table(
        ["statistics", "error of σ8", "of Ω_m", "over the first row's: σ8", "Ω_m"],
        (
            [label, *(f"{x:.3f}" for x in own), *(f"{x:.2f}" for x in own / usual)]
            for label, own in found.items()
        ),
    )


if __name__ == "__main__":
    main()
