"""How the time and memory of `unevolve ingest` grow from 10⁶ to 10⁷ particles.

    python benchmarks/speed/ingest.py [--formats npy hdf5 text] [-n RANKS]

Fails if ten times the particles take over 12 times as long, or over 1.5 times the memory.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from common import command
from unevolve.store.rundir import RunDirectory

SIZE, MESH, COUNTS, CHUNK = 375.0, 64, (10**6, 10**7), 10**5
TIME_LIMIT, MEMORY_LIMIT = 12, 1.5


def chunks(count: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    for _ in range(count // CHUNK):
        yield rng.uniform(0, SIZE, (CHUNK, 3)).astype("<f4")


def write_npy(path: Path, count: int) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (count, 3)}
        )
        for chunk in chunks(count):
            file.write(chunk.tobytes())


def write_hdf5(path: Path, count: int) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        positions = file.create_dataset("Position", (count, 3), "f4")
        for number, chunk in enumerate(chunks(count)):
            positions[number * CHUNK : (number + 1) * CHUNK] = chunk


def write_text(path: Path, count: int) -> None:
    with path.open("w") as file:
        for chunk in chunks(count):
            file.write("%.4f %.4f %.4f\n" * CHUNK % tuple(chunk.ravel().tolist()))


WRITERS = {"npy": write_npy, "hdf5": write_hdf5, "text": write_text}


def measure(kind: str, count: int, ranks: int) -> tuple[float, float, float]:
    """The seconds of the whole command and of its one task, and the peak MB of its largest process."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        WRITERS[kind](folder / "points", count)
        config = f'[box]\nsize = {SIZE}\nmesh = {MESH}\n[data]\ncatalog = "points"\nshot_noise = true\n'
        (folder / "a.toml").write_text(config)
        done = command("ingest", folder / "a.toml", "--out", folder / "a", "-n", ranks)
        return (
            done.seconds,
            RunDirectory(folder / "a").latest("ingest").origin["seconds"],
            done.peak_bytes / 1e6,
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=list(WRITERS))
    parser.add_argument("-n", type=int, default=1, dest="ranks")
    options = parser.parse_args()
    measure("npy", CHUNK, options.ranks)  # fills the cache of compiled kernels
    print(f"{'format':8}{'particles':>10}{'command, s':>12}{'task, s':>10}{'peak MB':>10}")
    passed = True
    for kind in options.formats:
        few, many = (np.array(measure(kind, count, options.ranks)) for count in COUNTS)
        for label, row in zip(("1e6", "1e7", "ratio"), (few, many, many / few), strict=True):
            print(f"{kind:8}{label:>10}{row[0]:12.2f}{row[1]:10.2f}{row[2]:10.2f}", flush=True)
        passed &= bool((many / few <= [TIME_LIMIT, TIME_LIMIT, MEMORY_LIMIT]).all())
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
