"""Whether the data's noise can decide if the halo mocks correct a run's bandpowers.

    python benchmarks/validation/halo_switch.py RUN

RUN is a finished run of halos with `halos.particles`. The correction is used if the halo mocks' linear bias
is near the data's. This prints that ratio, and how much it would scatter between data sets.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

from unevolve.estimator.bandpowers import solution
from unevolve.estimator.bandpowers.amplitude import Amplitude
from unevolve.launch.run import Run
from unevolve.stages import assemble
from unevolve.stages.suite import Stored
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.workspace import Workspace


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path)
    directory = RunDirectory(parser.parse_args().run)
    run = Run.from_record(directory.record(), directory)
    host = Stored(
        lambda task: directory.open(task.checkpoint), {"config": run.config.to_dict(), "checksums": {}}
    )
    assembly = next(task for task in reversed(run.tasks) if task.stage == "assemble")
    with (
        patch.object(Amplitude, "relative_bias", autospec=True, side_effect=Amplitude.relative_bias) as test,
        patch.object(solution, "corrected", wraps=solution.corrected) as correction,
    ):
        assemble.run(assembly, Workspace(run.config.run, MPI.COMM_SELF), host)
    (amplitude, difference), (model, _) = test.call_args.args, correction.call_args.args
    draws = np.random.default_rng(0).multivariate_normal(difference, model.covariance, 2000, method="eigh")
    ratio, scatter = amplitude.relative_bias(difference), np.std([amplitude.relative_bias(d) for d in draws])
    distance = abs(solution.LIKE_THE_DATA - abs(ratio - 1)) / scatter
    print(f"The halo mocks have {ratio:.3f} ± {scatter:.3f} times the data's bias.")
    print(f"That is {distance:.0f}σ from the limit at which their correction is dropped.")


if __name__ == "__main__":
    main()
