"""2LPT against the 5-step PM model on the demo's N-body data, at its noise and at a tenth of it.

python benchmarks/validation/models.py OUT [-n RANKS]
"""

import argparse
import itertools
from pathlib import Path

import numpy as np

import unevolve
from common import CONFIGS, command, print_table
from unevolve.store.rundir import RunDirectory

WAVENUMBERS = 0.11, 0.19, 0.27, 0.35


def compare(noise: float, dynamics: str, options: argparse.Namespace) -> list[object]:
    settings = [f"data.noise_power={noise}", f"model.dynamics={dynamics}", "optimizer.tolerance=0.05"]
    settings += ["estimator.mocks=8", "estimator.row_stride=3", "optimizer.row_tolerance=0.01"]
    command("run", CONFIGS / "demo.toml", "--out", options.out, "-n", options.ranks, settings=settings)
    result, fit = unevolve.load_result(options.out), RunDirectory(options.out).latest("reconstruct")
    bins = np.searchsorted(result.k_edges, WAVENUMBERS) - 1
    return [
        noise,
        dynamics,
        ", ".join(f"{r:.3f}" for r in np.array(result.mocks["correlation"])[bins]),
        ", ".join(f"{e:.1%}" for e in (result.error / result.fiducial)[bins]),
        fit.meta["evaluations"],
        f"{fit.origin['seconds'] * fit.origin['ranks']:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("-n", dest="ranks", default="all")
    options = parser.parse_args()
    at = f"at k = {', '.join(map(str, WAVENUMBERS))}"
    head = (
        "noise",
        "model",
        f"correlation {at}",
        "bandpower error there",
        "evaluations",
        "core-seconds per MAP",
    )
    print_table(head, (compare(*case, options) for case in itertools.product((20, 2), ("2lpt", "pm"))))


if __name__ == "__main__":
    main()
