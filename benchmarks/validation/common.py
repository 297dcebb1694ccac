"""What the benchmarks share: the command line with its cost, a test survey, and tables."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
CELL = 750 / 128


class Outcome(NamedTuple):
    output: str
    seconds: float
    #: Of the largest process.
    peak_bytes: int


def measured(*command: object) -> Outcome:
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        output.seek(0), log.seek(0)
        if status:
            sys.exit(log.read())
        return Outcome(output.read(), seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def command(*arguments: object, settings: Iterable[str] = ()) -> Outcome:
    options = [word for setting in settings for word in ("--set", setting)]
    return measured(sys.executable, "-m", "unevolve", *arguments, *options)


def write_survey(folder: Path, side: int) -> list[str]:
    """Settings for a mask that hides 30% of the box in patches, and for noise that varies fourfold."""
    k2 = sum(np.meshgrid(*[(2 * np.pi * np.fft.fftfreq(side, CELL)) ** 2] * 3, sparse=True))
    white = np.random.default_rng(1).standard_normal((side,) * 3)
    patches = np.fft.ifftn(np.fft.fftn(white) * np.exp(-(30**2) * k2 / 2)).real
    depth = 2 ** np.sin(2 * np.pi * np.arange(side) / side)[:, None, None] * np.ones((side,) * 3)
    np.save(folder / "mask.npy", (patches > np.quantile(patches, 0.3)).astype(np.uint8))
    np.save(folder / "variance.npy", (depth * 20 / CELL**3).astype(np.float32))
    return [f"data.mask={folder / 'mask.npy'}", f"data.noise_variance={folder / 'variance.npy'}"]


def print_table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time."""
    print(f"\n| {' | '.join(head)} |\n{'|---' * len(head)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
