"""A finished run against the linear field that its data grew from.

    python benchmarks/validation/against_truth.py RUN_DIRECTORY LINEAR_FIELD [--growth FACTOR]

A pull is the estimate less this box's own linear power, over the quoted error. That error includes cosmic
variance, which the two share, so honest pulls are well under 1 where the data are good. If the result's
amplitude is free, one factor is fitted first.
"""

import argparse

import numpy as np
from mpi4py import MPI

from finished import inference_of
from unevolve.estimator.bandpowers.amplitude import amplitude_weights
from unevolve.io.meshes.fields import open_field
from unevolve.mesh.box import along
from unevolve.mesh.protocol import Mesh
from unevolve.store.rundir import RunDirectory


def modes_of(path: str, mesh: Mesh) -> np.ndarray:
    """This rank's modes of a field on any mesh of the same box. Those that it lacks are zero."""
    array = open_field(path).array
    modes = np.fft.rfftn(array.read(tuple(slice(0, n) for n in array.shape)), norm="forward")
    for axis, side in enumerate(array.shape):
        harmonics = mesh.box.harmonics(axis)[mesh.modes.slices[axis]]
        modes = modes.take(harmonics, axis, mode="wrap") * along(axis, 2 * np.abs(harmonics) <= side)
    return modes.astype(np.result_type(mesh.dtype, np.complex64), order="C")


def compare(directory: str, linear: str, growth: float = 1.0) -> dict[str, np.ndarray]:
    folder = RunDirectory(directory)
    posterior, result = (
        inference_of(folder, MPI.COMM_WORLD).posterior,
        folder.latest("assemble").meta["result"],
    )
    mesh = posterior.mesh
    true = growth * modes_of(linear, mesh)
    found = mesh.r2c(folder.latest("reconstruct").read("linear_map", mesh))
    k, power, error, modes = (np.array(result[name]) for name in ("k", "power", "error", "modes"))
    own, cross, auto = (
        posterior.measure(*pair)[: len(k)] for pair in ((true, true), (true, found), (found, found))
    )
    correlation = cross / np.sqrt(own * auto)
    if result["amplitude"]["free"]:
        own *= amplitude_weights(own, np.array(result["covariance"])) @ power
    return {
        "k": k,
        "over own power": power / own,
        "pull": (power - own) / error,
        "error over cosmic variance": error / (np.array(result["fiducial"]) * np.sqrt(2 / modes)),
        "correlation": correlation,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory")
    parser.add_argument("linear")
    parser.add_argument("--growth", type=float, default=1.0, help="brings the field to the data's redshift")
    columns = compare(**vars(parser.parse_args()))
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
        for row in zip(*columns.values(), strict=True):
            print("| " + " | ".join(f"{value:.3f}" for value in row) + " |")


if __name__ == "__main__":
    main()
