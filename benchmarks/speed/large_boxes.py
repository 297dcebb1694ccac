"""A whole analysis of a large box with a calibration box, from a file to a report.

    python benchmarks/speed/large_boxes.py OUT --mesh 192 [-n 2] [--mocks 3]

The settings are the demo's, up to k = 0.3. Times are also given in those of the data's MAP in the same run.
Pulls are against the linear power of the box itself.
"""

import argparse
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import unevolve
from unevolve.store.rundir import RunDirectory

DEMO, CELL = Path(__file__).resolve().parents[2] / "configs" / "demo.toml", 375 / 64


def command(*words: object, keys: tuple[str, ...] = ()) -> None:
    options = [word for key in keys for word in ("--set", key)]
    subprocess.run(
        [sys.executable, "-m", "unevolve", *map(str, words), *options], check=True, stdout=subprocess.DEVNULL
    )


def own_power(path: Path, edges: np.ndarray) -> np.ndarray:
    modes = np.fft.rfftn(np.load(path), norm="forward")
    side, sums = len(modes), np.zeros((2, len(edges) - 1))
    k = 2 * np.pi * np.fft.fftfreq(side, CELL)
    across = k[:, None] ** 2 + k[: side // 2 + 1] ** 2
    copies = np.broadcast_to(np.where(np.arange(side // 2 + 1) % (side // 2), 2.0, 1.0), across.shape)
    for along, plane in zip(k, modes, strict=True):
        length = np.sqrt(across + along**2)
        for row, weight in zip(sums, (copies * np.abs(plane) ** 2, copies), strict=True):
            row += np.histogram(length, edges, weights=weight * (length > 0))[0]
    return sums[0] / sums[1] * (side * CELL) ** 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--mesh", type=int, required=True)
    parser.add_argument("-n", default="2")
    parser.add_argument("--mocks", type=int, default=3)
    options = parser.parse_args()
    out, side, ranks = options.out, options.mesh, ("-n", options.n)
    keys: tuple[str, ...] = (
        f"box.size={side * CELL}",
        f"box.mesh={side}",
        f"truth.particles={side}",
        "bins.k_max=0.3",
    )
    if not (out / "linear_truth.npy").exists():
        command("simulate", DEMO, "--out", out / "truth", *ranks, keys=keys)
        for field in ("data", "linear_truth"):
            command("export", out / "truth", field, "--to", out / f"{field}.npy")

    keys += f"data.field={out / 'data.npy'}", "calibration.size=375", f"estimator.mocks={options.mocks}"
    start = time.perf_counter()
    command("run", DEMO, "--out", out / "run", *ranks, keys=keys)
    seconds, run, result = (
        time.perf_counter() - start,
        RunDirectory(out / "run"),
        unevolve.load_result(out / "run"),
    )

    spent: dict[str, float] = defaultdict(float)
    for task in run.tasks():
        origin = run.open(task["checkpoint"]).origin
        spent[task["stage"]] += origin["seconds"] * origin["ranks"]
    fit = run.latest("reconstruct")
    pulls = (result.power - own_power(out / "linear_truth.npy", result.k_edges)) / result.error
    # The mocks' share of the variance falls as one over their number.
    with_sixteen = result.error**2 - result.monte_carlo_error**2 * (1 - options.mocks / 16)
    print("core-seconds:", ", ".join(f"{stage} {time:.0f}" for stage, time in spent.items()))
    print("| mesh | seconds | MAP: evaluations, seconds | in MAPs | errors over 16 mocks' | worst pull |")
    print(
        f"| {side}³ | {seconds:.0f} | {fit.meta['evaluations']}, {fit.origin['seconds']:.0f} | "
        f"{seconds / fit.origin['seconds']:.1f} | {np.max(result.error / np.sqrt(with_sixteen)):.2f} | "
        f"{np.abs(pulls).max():.1f} |"
    )


if __name__ == "__main__":
    main()
