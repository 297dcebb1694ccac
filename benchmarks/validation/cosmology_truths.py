"""The pulls and errors of σ8 and Ω_m over galaxy catalogues from many cosmologies.

    python benchmarks/validation/bao_boxes.py TRUTHS --suite cosmology
    python benchmarks/validation/bao_catalogues.py TRUTHS --suite cosmology
    python benchmarks/validation/cosmology_truths.py TRUTHS OUT

One catalogue goes through `init` and `run`. The others borrow that run's derivatives and covariance, as
validation mocks do: each has its own fit for the BAO, and a mock is made again at its estimate, twice.
What is measured is kept in OUT, so the tables of the estimator's variants need only numpy.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import unevolve
from unevolve.commands.inspect import config_for
from unevolve.config.load import bao_config
from unevolve.estimator.cosmology.fit import following
from unevolve.estimator.ensemble import Ensemble
from unevolve.estimator.expansion import Move
from unevolve.launch.run import Run
from unevolve.mocks.universe import Stream, Universe
from unevolve.results.record import plain
from unevolve.stages.bao_block import bao_of_files
from unevolve.stages.mock import unfitted_mock
from unevolve.stages.suite import Stored
from unevolve.store.rundir import RunDirectory
from unevolve.survey.measure import measure
from unevolve.workflow.inference import Inference
from unevolve.workflow.powers import power_at
from unevolve.workflow.workspace import Workspace

#: The catalogue that is run whole.
RUN = "box-1-0"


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


def kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        path.write_text(json.dumps(make()))
    return json.loads(path.read_text())


def catalogues(truths: Path, each: int) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The first few of each box, with what is true of them."""
    found = [(path, json.loads(path.read_text())) for path in truths.glob("box-*-*.json")]
    for path, truth in sorted(found, key=lambda pair: (pair[1]["box"], pair[1]["turns"])):
        if truth["turns"] < each:
            yield path.with_suffix(".npy"), truth


def run_whole(truths: Path, out: Path) -> None:
    truth = json.loads((truths / f"{RUN}.json").read_text())
    keys = [
        f"box.size={truth['size']}",
        f"cosmology.redshift={truth['redshift']}",
        "model.redshift_space=true",
    ]
    (out / "run.toml").write_text(config_for(truths / f"{RUN}.npy", keys, "cosmology"))
    unevolve.run(out / "run.toml", out / "run")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("truths", type=lambda path: Path(path).absolute())
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--each", type=int, default=2, help="catalogues from each box")
    parser.add_argument("--steps", type=int, default=2, help="toward each catalogue's estimate")
    options = parser.parse_args()
    out = options.out
    out.mkdir(parents=True, exist_ok=True)
    if not (out / "run" / "result.json").exists():
        run_whole(options.truths, out)
    run = Finished(out / "run")
    for number, (path, _) in enumerate(catalogues(options.truths, options.each)):
        fit = kept(out / f"{path.stem}-measured.json", partial(run.measured, path))
        move = Move()
        for step in range(options.steps):
            move = Move(**kept(out / f"{path.stem}-step{step}.json", partial(run.moved, fit, move, number)))


if __name__ == "__main__":
    main()
