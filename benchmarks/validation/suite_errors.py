"""Whether the BAO errors that `apply` quotes are the scatter of a suite, and whether its memory grows.

    python benchmarks/validation/suite_errors.py OUT [--count 100] [--picture docs/images/suite.png]

The catalogues are periodic boxes of biased Zel'dovich particles in redshift space, made here with numpy, and
their BAO are dilated by 2%. They are not N-body simulations. Catalogue 0 goes through `init --for bao` and
`run`, and the others through `apply`.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy import fft

from common import command
from unevolve.cosmology.model import Cosmology

SIZE, SIDE, REDSHIFT, GALAXIES = 750.0, 96, 0.5, 130_000
#: The Lagrangian bias, and the fingers of God in Mpc/h.
BIAS, FINGERS = 1.0, 3.0
TRUTH = {"alpha": 1.02, "alpha_parallel": 1.02, "alpha_perpendicular": 1.02, "alpha_ap": 1.0}
SETTINGS = f"box.size={SIZE}", f"cosmology.redshift={REDSHIFT}", "model.redshift_space=true"
FEW = 5


def write_catalogues(paths: list[Path]) -> None:
    """Those that are not there yet. The seed of each is its place in the list."""
    cell, cosmology = SIZE / SIDE, Cosmology()
    axes = fft.fftfreq(SIDE, cell), fft.fftfreq(SIDE, cell), fft.rfftfreq(SIDE, cell)
    k = np.meshgrid(*(np.float32(2 * np.pi * each) for each in axes), indexing="ij", sparse=True)
    k2 = np.maximum(k[0] ** 2 + k[1] ** 2 + k[2] ** 2, 1e-10)
    amplitude = np.sqrt(cosmology.power(REDSHIFT)(np.sqrt(k2) / TRUTH["alpha"]) / cell**3).astype(np.float32)
    stretch = [1, 1, 1 + cosmology.growth_rate(1 / (1 + REDSHIFT))]
    for seed, path in enumerate(paths):
        if path.exists():
            continue
        rng = np.random.default_rng(seed)
        modes = fft.rfftn(rng.standard_normal((SIDE,) * 3, np.float32)) * amplitude
        weights = np.cumsum(np.maximum(1 + BIAS * fft.irfftn(modes), 0), dtype=float)
        cells = np.searchsorted(weights, np.sort(rng.uniform(0, weights[-1], GALAXIES)))
        sites = np.transpose(np.unravel_index(cells, (SIDE,) * 3)) + rng.uniform(-0.5, 0.5, (GALAXIES, 3))
        shifts = np.transpose([fft.irfftn(1j * each / k2 * modes).ravel()[cells] for each in k])
        points = cell * sites + shifts * stretch
        points[:, 2] += rng.normal(0, FINGERS, GALAXIES)
        np.save(path, (points % SIZE).astype(np.float32))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--picture", type=Path, help="where to copy the histogram of the pulls")
    options = parser.parse_args()
    out = options.out
    out.mkdir(parents=True, exist_ok=True)
    first, *files = [out / f"{number}.npy" for number in range(options.count + 1)]
    write_catalogues([first, *files])
    config, run = out / "a.toml", out / "run"
    config.write_text(command("init", "--from", first, "--for", "bao", settings=SETTINGS).output)
    command("run", config, "--out", run)

    truths = [f"--truth={name}={value}" for name, value in TRUTH.items()]
    few = command("apply", run, *files[:FEW], "--to", out / "few.csv")
    every = command("apply", run, *files, "--to", out / "all.csv", *truths)
    print(every.output)
    print(f"{Table.read(out / 'all.csv')['flagged'].sum()} of {len(files)} catalogues are flagged.")
    for outcome, count in ((few, FEW), (every, len(files) - FEW)):
        print(f"Peak memory for {count} more catalogues: {outcome.peak_bytes / 1e6:.0f} MB")
    if options.picture:
        shutil.copy(out / "all.pulls.png", options.picture)


if __name__ == "__main__":
    main()
