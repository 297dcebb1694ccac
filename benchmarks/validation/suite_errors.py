"""Whether the BAO errors of `apply` are the scatter of a suite, with the Gaussian covariance and the suite's.

    python benchmarks/validation/suite_errors.py OUT [--count 200] [--picture docs/images/suite.png]

The catalogues are periodic boxes of biased Zel'dovich particles in redshift space, made here with numpy,
and their BAO are dilated by 2%. They are not N-body simulations. Catalogue 0 goes through `init` and
`run`, and the others through `apply`. The run then takes its covariance from the first half of them, and is
applied to the second half, which that covariance has not seen. Also prints the peak memory of `apply`.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy import fft

from common import command, print_table
from unevolve.cosmology.model import Cosmology
from unevolve.estimator.checks.scatter import scatter_of

SIZE, SIDE, REDSHIFT, GALAXIES = 1400.0, 128, 0.5, 400_000
#: The Lagrangian bias, and the fingers of God in Mpc/h.
BIAS, FINGERS = 1.0, 3.0
TRUTH = {"alpha": 1.02, "alpha_parallel": 1.02, "alpha_perpendicular": 1.02, "alpha_ap": 1.0}
SETTINGS = f"box.size={SIZE}", "box.mesh=72", f"cosmology.redshift={REDSHIFT}", "model.redshift_space=true"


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


def rows_of(label: str, table: Table) -> list[list[object]]:
    rows: list[list[object]] = []
    for name, truth in TRUTH.items():
        own = scatter_of(np.array(table[name]), np.array(table[f"{name}_error"]), truth)
        assert own
        bias = f"{100 * (own['mean'] - truth):+.2f} ± {100 * own['mean_error']:.2f}"
        ratio = f"{own['ratio']:.2f} ± {own['ratio_error']:.2f}"
        rows.append([label, name, bias, f"{100 * own['quoted_error']:.2f}", ratio, f"{own['pull_rms']:.2f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=lambda path: Path(path).absolute())
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--picture", type=Path, help="where to copy the histogram of the pulls")
    options = parser.parse_args()
    out, half = options.out, options.count // 2
    out.mkdir(parents=True, exist_ok=True)
    first, *files = [out / f"{number}.npy" for number in range(options.count + 1)]
    write_catalogues([first, *files])
    config, run = out / "a.toml", out / "run"
    config.write_text(command("init", "--from", first, "--for", "bao", settings=SETTINGS).output)
    command("run", config, "--out", run)

    truths = [f"--truth={name}={value}" for name, value in TRUTH.items()]
    few = command("apply", run, *files[:10], "--to", out / "few.csv")
    every = command("apply", run, *files, "--to", out / "all.csv", *truths)
    command("apply", run, *files[:half], "--to", out / "first.csv")
    command("run", config, "--out", run, settings=[f"estimator.covariance={out / 'first.statistics.npz'}"])
    command("apply", run, *files[half:], "--to", out / "second.csv")

    table = Table.read(out / "all.csv")
    rows = rows_of(f"Gaussian, all {len(table)}", table)
    rows += rows_of(f"of {half} others, second half", Table.read(out / "second.csv"))
    print_table(["covariance", "", "bias, %", "quoted error, %", "scatter / error", "rms pull"], rows)
    print(f"\n{table['flagged'].sum()} of {len(table)} catalogues are flagged.")
    print(
        f"Peak memory, if none was fitted before: {few.peak_bytes / 1e6:.0f} MB for 10 catalogues,", end=" "
    )
    print(f"and {every.peak_bytes / 1e6:.0f} MB for the {len(files) - 10} others.")
    if options.picture:
        shutil.copy(out / "all.pulls.png", options.picture)


if __name__ == "__main__":
    main()
