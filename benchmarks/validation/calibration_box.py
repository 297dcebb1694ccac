"""Coverage with a calibration box: whole runs, on truths whose power is up to 20% from the fiducial.

    python benchmarks/validation/calibration_box.py OUT [--mesh N] [--small N] [--truths N] [--set KEY=VALUE]

Each truth has its own level and tilt, phases, noise and mocks. Pulls are against its ensemble's power.
"""

import argparse
from pathlib import Path

import numpy as np

import unevolve
from unevolve.cosmology.model import Cosmology

DEMO, CELL = Path(__file__).resolve().parents[2] / "configs" / "demo.toml", 375 / 64


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    for name, default in (("mesh", 64), ("small", 32), ("truths", 32)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    out, power = options.out, Cosmology().power(0.0)
    out.mkdir(parents=True, exist_ok=True)
    np.savetxt(out / "fiducial.txt", np.c_[power.k, Cosmology().no_wiggle(power).power])

    pulls, ends = [], np.random.default_rng(0).uniform(0.8, 1.2, (options.truths, 2))
    for number, factors in enumerate(ends):
        truth = power.scaled(np.interp(np.log(power.k), np.log([0.03, 0.3]), factors))
        np.savetxt(out / f"truth{number}.txt", np.c_[truth.k, truth.power])
        keys = [f"box.size={options.mesh * CELL}", f"box.mesh={options.mesh}", "bins.k_max=0.3"]
        keys += [f"calibration.size={options.small * CELL}", "estimator.mocks=3", *options.set]
        keys += [f"cosmology.power={out}/truth{number}.txt", f"fiducial.power={out}/fiducial.txt"]
        keys += [f"truth.seed={number}", f"estimator.seed={number}"]
        result = unevolve.run(DEMO, out / f"run{number}", overrides=keys)
        expected = np.sum(truth(np.array(result.quadrature["k"])) * result.quadrature["weight"], axis=1)
        pulls.append((result.power - expected) / result.error)

    rms, mean = np.sqrt(np.mean(np.square(pulls), 0)), np.mean(pulls, 0)
    print("| k | mean pull | rms |\n|---|---|---|")
    for row in zip(result.k, mean, rms, strict=True):
        print("| {:.3f} | {:+.2f} | {:.2f} |".format(*row))
    print(f"| all | {mean.mean():+.2f} | {np.sqrt(np.mean(rms**2)):.2f} |")


if __name__ == "__main__":
    main()
