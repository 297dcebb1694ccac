"""Where the true linear field lies among a run's samples, and their power.

    python benchmarks/validation/sample_calibration.py RUN_DIRECTORY [LINEAR_FIELD] [--growth FACTOR]

Fields are smoothed by 6 Mpc/h. A pull is the truth less the samples' mean, over their standard deviation, and
is scaled so that honest samples give an rms of 1 however few they are.
"""

import argparse
import json

import numpy as np
from mpi4py import MPI

from against_truth import modes_of
from unevolve.commands.export import sample_of
from unevolve.mesh.fourier import radial
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.analysis import Analysis


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory")
    parser.add_argument("linear", nargs="?")
    parser.add_argument("--growth", type=float, default=1.0)
    options = parser.parse_args()
    run = RunDirectory(options.directory)
    analysis, found = (
        Analysis(run.config(), MPI.COMM_SELF),
        json.loads(run.latest("moments").file("samples.json")),
    )
    mesh, count = analysis.mesh, found["count"]
    window = radial(mesh, lambda k: (k > 0) * np.exp(-((6 * k) ** 2) / 2))
    true = (
        modes_of(options.linear, mesh)
        if options.linear
        else mesh.r2c(run.latest("simulate").read("linear_truth", mesh))
    )
    samples = np.array(
        [mesh.c2r(mesh.r2c(sample_of(run, i).read("linear", mesh)) * window) for i in range(count)]
    )
    pulls = (mesh.c2r(options.growth * true * window) - samples.mean(0)) / samples.std(0, ddof=1)
    pulls /= np.sqrt((1 + 1 / count) * (count - 1) / (count - 3))
    seen = np.broadcast_to(analysis.scene.probes[0].seen, pulls.shape)
    for name, where in (("observed", seen), ("masked", ~seen)):
        if where.any():
            print(
                f"{name}: pull rms {np.sqrt(np.mean(pulls[where] ** 2)):.2f}, spread "
                f"{samples.std(0, ddof=1)[where].mean():.3f}"
            )
    print("power over the prior's:", np.round(found["power_over_prior"], 2).tolist())
    print(f"evaluations for an effective sample: {found['evaluations_per_effective_sample']:.0f}")
    if found["method"] == "mclmc":
        print(
            "least effective samples in a chain:",
            np.mean([each["least_effective"] for each in found["samples"]]).round(1),
        )


if __name__ == "__main__":
    main()
