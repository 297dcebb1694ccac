"""The demo and the paper's analysis by the clock; and beside another commit, if one is given.

    python benchmarks/speed/whole_runs.py [COMMIT] [--configs NAME ...]

Each version starts with no compiled kernels, so its first config pays for them.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from common import CONFIGS, print_table


def timed(checkout: Path, name: str, scratch: Path) -> tuple[float, dict]:
    environment = os.environ | {"PYTHONPATH": str(checkout / "pipeline"), "NUMBA_CACHE_DIR": str(scratch)}
    run = [sys.executable, "-m", "unevolve", "run", str(checkout / "configs" / f"{name}.toml")]
    options = ["--out", str(scratch / name), "-n", "2", "--set", "truth.solver=pm"]
    start = time.perf_counter()
    subprocess.run([*run, *options], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start, json.loads((scratch / name / "result.json").read_text())


def rows(commit: str | None, names: list[str], folder: Path) -> Iterator[list[object]]:
    if commit:
        archive = subprocess.check_output(["git", "archive", commit], cwd=CONFIGS.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    for name in names:
        (ours, new), beside = timed(CONFIGS.parent, name, folder / "ours"), []
        if commit:
            theirs, old = timed(folder, name, folder / "theirs")
            shift = np.abs(np.subtract(new["power"], old["power"]) / old["error"]).max()
            beside = [f"{ours / theirs:.2f}", f"{shift:.2f}"]
        yield [name, f"{ours:.0f}", *beside]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit", nargs="?")
    parser.add_argument("--configs", nargs="+", default=["demo", "paper"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        head = ["run", "seconds", *([f"over {options.commit}", "largest shift, σ"] if options.commit else [])]
        print_table(head, rows(options.commit, options.configs, Path(folder)))


if __name__ == "__main__":
    main()
