"""What one more periodic catalogue costs, from its file to α, beside pyrecon's reconstruction alone.

    python benchmarks/speed/one_more_box.py FOLDER [--catalogue GALAXIES.npy] [--size L] [--count N]

The catalogue is at z = 0.5, in redshift space along z. By default it has 93000 of lpt_survey.py's hosts in a
box of 640 Mpc/h. It goes through `init --for bao` and `run`, unless FOLDER has that run already. Copies of
it, each translated at random, then go through `apply`.

pyrecon, where it is installed, has cells of 5 Mpc/h and one thread. It is charged for painting the galaxies,
for the iterative FFT and for shifting the galaxies. It reads no file, shifts no randoms and fits no α.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import lpt_survey
from common import command
from per_catalogue import print_laps, timed_apply
from unevolve.mesh.engines.choice import installed

DENSITY, REDSHIFT, BIAS, GROWTH_RATE = 3.55e-4, 0.5, 1.8, 0.75
#: pyrecon's precision and FFTs. FFTW's plans are made for the first catalogue, which is not counted.
PYRECON = {"pyrecon, with its default FFTs": ("f8", "numpy"), "pyrecon, at its quickest": ("f4", "fftw")}


def galaxies(size: float) -> np.ndarray:
    rng = np.random.default_rng(35)
    start, first, second = lpt_survey.hosts(np.zeros(3), [round(size / 4)] * 3, rng)
    points = start + first + second
    points[:, 2] += GROWTH_RATE * (first + 2 * second)[:, 2]
    return rng.choice(points % size, round(DENSITY * size**3), replace=False)


def pyrecon_seconds(files: list[Path], size: float, dtype: str, engine: str, number: int) -> float:
    from pyrecon import IterativeFFTReconstruction

    points, started = np.load(files[number]).astype(dtype), time.process_time()
    box = {"boxsize": size, "boxcenter": size / 2, "nmesh": round(size / 5), "wrap": True}
    solver = IterativeFFTReconstruction(
        f=GROWTH_RATE, bias=BIAS, los="z", dtype=dtype, fft_engine=engine, nthreads=1, **box
    )
    solver.assign_data(points)
    solver.set_density_contrast(smoothing_radius=15)
    solver.run()
    solver.read_shifted_positions(points)
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda path: Path(path).absolute())
    parser.add_argument("--catalogue", type=lambda path: Path(path).absolute())
    parser.add_argument("--size", type=float, default=640.0, help="of the box, in Mpc/h")
    parser.add_argument("--count", type=int, default=5, help="of the catalogues that are timed")
    parser.add_argument("--set", action="append", default=[], help="for `init`")
    options = parser.parse_args()
    folder, size = options.folder, options.size
    folder.mkdir(parents=True, exist_ok=True)
    source = options.catalogue or folder / "galaxies.npy"
    if not (folder / "run" / "result.json").exists():
        if not options.catalogue:
            np.save(source, galaxies(size))
        known = [f"box.size={size}", f"cosmology.redshift={REDSHIFT}", "model.redshift_space=true"]
        (folder / "a.toml").write_text(
            command("init", "--from", source, "--for", "bao", settings=known + options.set).output
        )
        print(f"The run took {command('run', folder / 'a.toml', '--out', folder / 'run').seconds:.0f} s.")

    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, f"copy-{number}.npy") for number in range(options.count + 1)]
        for file in files:  # unseeded, since `apply` would skip a catalogue that it has seen
            np.save(file, (np.load(source) + np.random.default_rng().uniform(0, size, 3)) % size)
        rivals = {name: partial(pyrecon_seconds, files, size, *own) for name, own in PYRECON.items()}
        print_laps(timed_apply(folder / "run", files, (), rivals if installed("pyrecon") else {}))


if __name__ == "__main__":
    main()
