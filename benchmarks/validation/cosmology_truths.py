"""The pulls and errors of σ8 and Ω_m over galaxy catalogues from many cosmologies.

    python benchmarks/validation/bao_catalogues.py TRUTHS --suite cosmology
    python benchmarks/validation/cosmology_truths.py TRUTHS OUT

A few catalogues go through `init` and `run`, each with its own seed for the mocks. The others borrow the
derivatives and covariance of one of those runs, as validation mocks do: each has its own fit for the BAO, and
a mock is made again at its estimate, twice. A single run would hide the Monte Carlo error of its calibration.
Catalogues 0 and 1 of each box served to choose the statistics and the priors, and 2 and 3 test them.
What is measured is kept in OUT, so the tables of the estimator's variants need only numpy.
"""

import argparse
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import unevolve
from common import print_table
from cosmology_budget import print_budget, print_misfit, print_switch, residual
from finished import kept
from unevolve.commands.inspect import config_for
from unevolve.config.load import bao_config
from unevolve.estimator import expansion
from unevolve.estimator.cosmology.estimates import estimates, without_bao
from unevolve.estimator.cosmology.fit import fit_cosmology, following
from unevolve.estimator.ensemble import Ensemble, kind
from unevolve.estimator.expansion import Move
from unevolve.launch.run import Run
from unevolve.mocks.universe import Stream, Universe
from unevolve.results.record import plain
from unevolve.stages import assemble
from unevolve.stages.bao_block import bao_of_files
from unevolve.stages.mock import unfitted_mock
from unevolve.stages.suite import Stored
from unevolve.store.rundir import RunDirectory
from unevolve.survey.measure import measure
from unevolve.workflow.inference import Inference
from unevolve.workflow.powers import power_at
from unevolve.workflow.workspace import Workspace

NAMES = {"sigma8": "σ8", "omega_m": "Ω_m", "f_sigma8": "fσ8"}
QUOTED, STANDARD = "as quoted", "without the BAO"
#: The mocks of the full size that stacked residuals are compared with; and the steps toward each estimate.
ANCHORS, STEPS = 32, 2


class Analysed(NamedTuple):
    truth: dict[str, Any]
    fit: Any
    move: Move


class Finished:
    """A finished run, to be applied to other catalogues."""

    def __init__(self, folder: Path) -> None:
        directory = RunDirectory(folder)
        self.run = run = Run.from_record(directory.record(), directory)
        self.host = Stored(lambda task: directory.open(task.checkpoint), {"config": run.config.to_dict()})
        self.host.provenance = {**self.host.provenance, "checksums": {}}
        self.assembly = next(task for task in run.tasks if task.stage == "assemble")
        self.work = Workspace(run.config.run, MPI.COMM_SELF)

    @cached_property
    def inference(self) -> Inference:
        mock = self.assembly.members("mock")[0]
        return self.work.inference(mock.settings.fit, mock, self.host)

    @cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble.restored(self.host.open(self.assembly).meta["linear"]["cosmology"])

    def measured(self, path: Path) -> dict[str, Any]:
        """A catalogue's statistics, and the likelihood of its BAO."""
        config, probe = self.run.config, self.inference.scene.probes[0]
        keys, sharp = (replace(each.tracers[0], catalog=str(path)) for each in (config, bao_config(config)))
        fit = self.inference.without_fit([probe.mesh.r2c(measure(probe, probe.open(keys), (0,))[0])])
        return {**fit, "bao": bao_of_files(self.assembly.needs["bao"], self.work, self.host, [sharp])}

    def mock(self, number: int, values: dict[str, float]) -> Any:
        """One of the full size, with these parameters in the place of the expansion point's."""
        inference, settings = self.inference, self.assembly.members("mock")[0].settings
        seed, moved = (Stream.MOCK, settings.seed, number), inference.values.updated(values)
        power = power_at(moved, inference.power, MPI.COMM_SELF)
        universe = inference.with_factors(Universe(seed, power, moved), inference.levels(seed))
        return plain(unfitted_mock(inference, inference.source(settings.source), universe, power))

    def moved(self, fit: Any, last: Move, number: int) -> dict[str, Any]:
        """One of the run's mocks `before` and `after` a further step toward the estimate of a `fit`."""
        mocks = self.assembly.members("mock")
        number %= len(mocks)
        point = following(self.assembly.settings, last.expanded(self.ensemble), fit)
        return {
            "before": [self.host.open(mocks[number]).meta],
            "after": [self.mock(number, dict(point.values))],
        }

    def anchored(self, out: Path) -> Ensemble:
        """With the mean of more mocks than the run has. All catalogues share the error of that mean."""
        own = [self.host.open(task).meta for task in self.assembly.members("mock")]
        numbers = range(len(own), ANCHORS)
        more = [kept(out / f"mock-{number}.json", partial(self.mock, number, {})) for number in numbers]
        mocks: Any = own + more
        return self.ensemble.anchored(mocks)

    def errors_with(self, factor: float) -> list[float]:
        """The run's own, if the variance that its two repeated mocks give is multiplied by a `factor`."""
        usual = expansion.covariance_of_mean
        with patch.object(expansion, "covariance_of_mean", lambda steps: factor * usual(steps)):
            found = assemble.run(self.assembly, self.work, self.host).meta["result"]["cosmology"]
        return [found["parameters"][name]["error"] for name in NAMES]

    def variants(self, fit: Any, move: Move) -> dict[str, dict[str, Any]]:
        """The estimate, and what it would be with one choice changed."""
        settings, ensemble = self.assembly.settings, move.expanded(self.ensemble)
        priors = [
            replace(p, deviation=p.deviation * (3 if kind(p.name).order else 1)) for p in settings.fitted
        ]
        wider = replace(settings, fitted=tuple(priors))
        choices = {
            QUOTED: (settings, ensemble, fit),
            STANDARD: (settings, ensemble, without_bao(fit)),
            "without the HOD-informed prior": (settings, replace(ensemble, hod_prior=None), fit),
            "with conservative errors": (replace(settings, calibrated=False), ensemble, fit),
            "at the run's expansion point": (settings, self.ensemble, fit),
            "with the priors of the biases three times wider": (wider, ensemble, fit),
        }
        return {name: estimates(own[0], fit_cosmology(*own)).to_json() for name, own in choices.items()}


def catalogues(truths: Path, numbers: Sequence[int]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Those of each box with these `numbers`, and what is true of them."""
    found = [(path, json.loads(path.read_text())) for path in truths.glob("box-*-*.json")]
    for path, truth in sorted(found, key=lambda pair: (pair[1]["box"], pair[1]["turns"])):
        if truth["turns"] in numbers:
            yield path.with_suffix(".npy"), truth


def run_whole(truths: Path, name: str, out: Path, seed: int) -> None:
    truth = json.loads((truths / f"{name}.json").read_text())
    keys = [
        f"box.size={truth['size']}",
        f"cosmology.redshift={truth['redshift']}",
        "model.redshift_space=true",
        f"estimator.seed={seed}",
    ]
    (out / "run.toml").write_text(config_for(truths / f"{name}.npy", keys, "cosmology"))
    unevolve.run(out / "run.toml", out / "run")


def analysed(
    truths: Path, folder: Path, own: int, runs: int, numbers: Sequence[int]
) -> tuple[Finished, list[Analysed]]:
    """The run of this number, and the catalogues of the boxes that it serves."""
    out, found = folder / str(own), []
    out.mkdir(parents=True, exist_ok=True)
    if not (out / "run" / "result.json").exists():
        run_whole(truths, f"box-{own + 1}-{numbers[0]}", out, runs * numbers[0] + own)
    run = Finished(out / "run")
    for number, (path, truth) in enumerate(catalogues(truths, numbers)):
        if (truth["box"] - 1) % runs != own:
            continue
        fit, move = kept(out / f"{path.stem}-measured.json", partial(run.measured, path)), Move()
        for step in range(STEPS):
            move = Move(**kept(out / f"{path.stem}-step{step}.json", partial(run.moved, fit, move, number)))
        found.append(Analysed(truth | {"run": own}, fit, move))
    return run, found


def mean_by_box(values: np.ndarray, boxes: np.ndarray) -> str:
    """With an error from the boxes, whose catalogues share their cosmic variance."""
    means = [values[boxes == box].mean() for box in np.unique(boxes)]
    return f"{values.mean():+.2f} ± {np.std(means, ddof=1) / np.sqrt(len(means)):.2f}"


def report(truths: list[dict[str, Any]], found: list[dict[str, dict[str, Any]]]) -> None:
    boxes, families, runs = (np.array([truth[key] for truth in truths]) for key in ("box", "family", "run"))

    def column(variant: str, name: str, key: str) -> np.ndarray:
        return np.array([each[variant]["parameters"][name][key] for each in found])

    def row(variant: str, name: str, some: np.ndarray) -> list[str]:
        true = np.array([(truth | truth["cosmology"])[name] for truth in truths])[some]
        value, error = (column(variant, name, key)[some] for key in ("value", "error"))
        pulls = (value - true) / error
        left = [np.sqrt(np.mean(pulls[boxes[some] != box] ** 2)) for box in np.unique(boxes[some])]
        line, spread = np.polyfit(true, value, 1, cov=True)
        return [
            f"{np.median(error):.3f}",
            f"{np.sqrt(np.mean((value - true) ** 2)):.3f}",
            mean_by_box(pulls, boxes[some]),
            f"{np.sqrt(np.mean(pulls**2)):.2f} ± {np.std(left) * np.sqrt(len(left) - 1):.2f}",
            f"{line[0]:.2f} ± {np.sqrt(spread[0, 0]):.2f}",
            f"{np.median(error / column(QUOTED, name, 'error')[some]):.2f}",
        ]

    print(f"{len(truths)} catalogues from {len(set(boxes))} boxes.")
    head = "median error", "rms miss", "mean pull", "pull rms", "slope", "error over the quoted one"
    for name, symbol in NAMES.items():
        rows = [[variant, *row(variant, name, boxes >= 0)] for variant in found[0]]
        rows += [
            [f"{QUOTED}, {own} HODs", *row(QUOTED, name, families == own)] for own in np.unique(families)
        ]
        rows += [[f"{QUOTED}, by run {own}", *row(QUOTED, name, runs == own)] for own in np.unique(runs)]
        print_table([symbol, *head], rows)
        if name in found[0][QUOTED]["prior_shares"]:
            share = np.mean([sum(each[QUOTED]["prior_shares"][name].values()) for each in found])
            print(f"\nThe priors give {share:.0%} of the variance.")
    quoted = [each[QUOTED] for each in found]
    chi2, freedom = np.transpose([[each["chi2"], each["degrees_of_freedom"]] for each in quoted])
    widened = sum(each["inflation"] > 1 for each in quoted)
    dropped = sum(not each["learnt"]["used"] for each in quoted if each.get("learnt"))
    print(f"\nχ² is {chi2.mean():.1f} ± {chi2.std():.1f}, for {freedom.mean():.0f} degrees of freedom.")
    for name in ("bias", "bias2", "bias3"):
        mean = np.mean([each["tracer_model"][name]["value"] for each in quoted])
        print(f"The mean estimate of {name} is {mean:+.1f}.")
    print(f"The errors of {widened} catalogues are widened, and {dropped} drop the HOD-informed prior.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("truths", type=lambda path: Path(path).absolute())
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument(
        "--numbers", type=int, nargs="+", default=[2, 3], help="which of each box's catalogues"
    )
    parser.add_argument("--runs", type=int, default=5, help="catalogues that are run whole")
    options = parser.parse_args()
    served = [
        analysed(options.truths, options.out, own, options.runs, options.numbers)
        for own in range(options.runs)
    ]
    pairs = [(run, each) for run, found in served for each in found]
    report([each.truth for _, each in pairs], [run.variants(each.fit, each.move) for run, each in pairs])

    run, found = served[0]
    anchored, settings = run.anchored(options.out / "0"), run.assembly.settings
    residuals: dict[str, list[np.ndarray]] = {}
    for truth, fit, move in found:
        residuals.setdefault(truth["family"], []).append(residual(settings, move.expanded(anchored), fit))
    rows = ([factor, *(f"{error:.4f}" for error in run.errors_with(factor))] for factor in (1, 0, 4))
    print_table(["the run's errors, with its two repeated mocks' variance times", *NAMES.values()], rows)
    print_budget(settings, run.ensemble)
    print_switch(settings, run.ensemble)
    print_misfit(settings, anchored, residuals)


if __name__ == "__main__":
    main()
