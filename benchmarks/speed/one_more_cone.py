"""What one more catalogue on a light cone costs, from its file to α, beside pyrecon's reconstruction alone.

    python benchmarks/speed/one_more_cone.py FOLDER [--area 500] [--count 2] [--name run]

The catalogues are lpt_survey.py's, with 20 randoms for each galaxy. The first goes through `init --for bao`
and `run`, unless FOLDER has that run already. All then go through `apply`: with the run's randoms, and with
their own.

pyrecon, where it is installed, has DESI's settings, cells of 5 Mpc/h and one thread. It is given the same
turned box as the run, but padded by 1.2. It is charged for painting and shifting the galaxies and the randoms
and for the iterative FFT; not for reading, for turning angles into positions, multipoles or a template fit.
"""

import argparse
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table

import lpt_survey
from common import command
from one_more_box import PYRECON
from per_catalogue import print_laps, timed_apply
from unevolve.io.sky.coordinates import directions
from unevolve.io.sky.placement import Placement
from unevolve.mesh.engines.choice import installed
from unevolve.store.rundir import RunDirectory

BIAS, GROWTH_RATE = 1.9, 0.76


def read(path: Path, axes: np.ndarray, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    table = Table.read(path)
    ra, dec, z, weights = (np.array(table[name], float) for name in ("RA", "DEC", "Z", "WEIGHT"))
    positions = directions(ra, dec) @ axes.T * lpt_survey.FIDUCIAL.comoving_distance(z)[:, None]
    return positions.astype(dtype), weights.astype(dtype)


def pyrecon_seconds(
    files: list[tuple[Path, Path]], axes: np.ndarray, dtype: str, engine: str, number: int
) -> float:
    from pyrecon import IterativeFFTReconstruction

    data, randoms = (read(path, axes, dtype) for path in files[number])
    started = time.process_time()
    box = {"positions": randoms[0], "boxpad": 1.2, "cellsize": 5.0}
    solver = IterativeFFTReconstruction(
        f=GROWTH_RATE, bias=BIAS, dtype=dtype, fft_engine=engine, nthreads=1, **box
    )
    solver.assign_data(*data)
    solver.assign_randoms(*randoms)
    solver.set_density_contrast(smoothing_radius=15)
    solver.run()
    for positions, _ in (data, randoms):
        solver.read_shifted_positions(positions)
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda path: Path(path).absolute())
    parser.add_argument("--area", type=float, default=500, help="in deg²")
    parser.add_argument("--count", type=int, default=2, help="of the catalogues that are timed")
    parser.add_argument("--name", default="run", help="of the run's directory in FOLDER")
    parser.add_argument("--alone", action="store_true", help="without pyrecon")
    options = parser.parse_args()
    files = [lpt_survey.write(options.folder, options.area, seed) for seed in range(options.count + 1)]
    run, config = options.folder / options.name, options.folder / f"{options.name}.toml"
    if not (run / "result.json").exists():
        config.write_text(
            command("init", "--from", files[0][0], "--randoms", files[0][1], "--for", "bao").output
        )
        print(f"The run took {command('run', config, '--out', run).seconds:.0f} s.")

    axes = Placement.of(RunDirectory(run).config().box).axes
    rivals = {name: partial(pyrecon_seconds, files, axes, *own) for name, own in PYRECON.items()}
    galaxies, randoms = zip(*files, strict=True)
    for label, own in (("the run's", ()), ("its own", randoms)):
        with tempfile.TemporaryDirectory() as scratch:  # `apply` would skip the catalogues that it has seen
            copy = shutil.copytree(run, Path(scratch, "run"), symlinks=True)
            print(f"\nWith {label} randoms:")
            print_laps(
                timed_apply(copy, galaxies, own, rivals if installed("pyrecon") and not options.alone else {})
            )


if __name__ == "__main__":
    main()
