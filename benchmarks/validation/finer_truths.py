"""`init --from` and `run` on boxes that are finer than any mock, with features that the fiducial lacks.

    mpiexec -n 2 python benchmarks/validation/finer_truths.py OUT [--mesh N] [--cell H] [--redshift Z] ...

Prints one row for the tables of docs/accuracy.md. The truths are kept in OUT, and share their mocks.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import unevolve
from against_truth import compare
from unevolve.commands.inspect import config_for
from unevolve.config import config_from_dict
from unevolve.config.fidelity import Fidelity
from unevolve.config.views import NBody
from unevolve.mocks.universe import Universe
from unevolve.parallel import on_root
from unevolve.workflow.analysis import Analysis
from unevolve.workflow.powers import cosmology_power

#: Each has its place as a share of 0.3 h/Mpc × 5.9 Mpc/h over the cell, and its height.
FEATURES = {0.3: 0.3, 0.5: -0.2, 0.7: 0.15, 0.9: -0.1}


def featured(k: np.ndarray, cell: float) -> np.ndarray:
    x = k * cell / (0.3 * 5.9)
    return 1 + np.sum([height * np.exp(-0.5 * ((x - at) / 0.05) ** 2) for at, height in FEATURES.items()], 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--mesh", type=int, default=48)
    parser.add_argument("--cell", type=float, default=5.86, help="in Mpc/h")
    parser.add_argument("--redshift", type=float, default=0.0)
    parser.add_argument("--truths", type=int, default=32)
    parser.add_argument("--set", action="append", default=[], help="for `init` alone")
    options, world = parser.parse_args(), MPI.COMM_WORLD
    out, side = options.out, 5 * options.mesh
    out.mkdir(parents=True, exist_ok=True)
    known = [f"box.size={options.mesh * options.cell}", f"box.mesh={options.mesh}"]
    known += [f"cosmology.redshift={options.redshift}"]
    analysis = Analysis(config_from_dict({"model": {"smoothing": 0}}, ".", known), MPI.COMM_SELF)
    mesh, power = analysis.mesh, cosmology_power(analysis.scene.frame, MPI.COMM_SELF)
    nbody = NBody("pm", analysis.config.truth.start, Fidelity((side,) * 3, (2 * side,) * 3, 16))

    def truth(k: np.ndarray) -> np.ndarray:
        return power(k) * featured(k, options.cell)

    for number in range(world.rank, options.truths, world.size):
        if not (out / f"data{number}.npy").exists():
            universe = Universe((99, number), truth, analysis.values)
            (signal,) = universe.signal(analysis.scene.model(nbody))
            np.save(out / f"linear{number}.npy", mesh.c2r(universe.linear(mesh)))
            np.save(out / f"data{number}.npy", mesh.c2r(signal))
    world.Barrier()
    on_root(world, lambda: (out / "a.toml").write_text(config_for(out / "data0.npy", known + options.set)))

    pulls, boxes, evaluations = [], [], []
    for number in range(options.truths):
        result = unevolve.run(out / "a.toml", out / "run", overrides=[f"data.field=data{number}.npy"])
        expected = np.sum(truth(np.array(result.quadrature["k"])) * result.quadrature["weight"], axis=1)
        pulls.append((result.power - expected) / result.error)
        boxes.append(compare(str(out / "run"), str(out / f"linear{number}.npy")))
        evaluations.append(result.reconstruction["evaluations"])
    model = result.provenance["config"]["model"]
    row = [
        f"{options.cell:g}",
        f"{options.redshift:g}",
        f"{model['smoothing']:g}, {model['error_power']:g}",
        f"{result.k_edges[-1]:.2f}, {result.k_trusted:.2f}",
        f"{np.mean(evaluations):.0f}",
        f"{np.mean([box['correlation'][-1] for box in boxes]):.3f}",
        f"{boxes[0]['error over cosmic variance'].max():.2f}",
        f"{np.sqrt(np.mean(np.square(pulls))):.2f}",
        f"{np.abs(np.mean([box['pull'] for box in boxes], axis=0)).max():.2f}",
    ]
    if world.rank == 0:
        print("| " + " | ".join(row) + " |")
        print(
            "mean pull against each box's own power:",
            np.mean([box["pull"] for box in boxes], axis=0).round(2),
        )


if __name__ == "__main__":
    main()
