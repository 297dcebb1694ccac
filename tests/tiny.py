"""A real analysis that is over in seconds, and the command line to run it with."""

import json
import os
import subprocess
from contextlib import contextmanager
from unittest import mock

import numpy as np

from unevolve.launch.mpi.mpiexec import own_command

CONFIG = """\
[box]
size = 160.0
mesh = 12
[cosmology]
power = "power.txt"
[fiducial]
power = "same"
[truth]
steps = 2
[bins]
width = 0.1
k_max = 0.2
[estimator]
mocks = 4
"""
#: The optimiser then saves its state in every iteration.
SAVE_ALWAYS = ("--set", "run.checkpoint_minutes=1e-9")
#: How far, in standard deviations, bandpowers may depend on how they were run.
TOLERANCE = 0.02


def write_config(folder):
    k = np.geomspace(1e-4, 50, 300)
    np.savetxt(folder / "power.txt", np.c_[k, 3.2e6 * k / (1 + (k / 0.022) ** 1.4) ** 2])
    (folder / "tiny.toml").write_text(CONFIG)
    return folder / "tiny.toml"


@contextmanager
def without_figures():
    """Runs in this process make no page and no figure, which would take most of their time."""
    with (
        mock.patch("unevolve.report.page.report_files", lambda _: {"report.html": b""}),
        mock.patch("unevolve.report.maps.map_files", lambda _: {}),
    ):
        yield


def command(*arguments):
    return [*own_command(), *map(str, arguments)]


def unevolve(*arguments, status=0, env=None, before=()):
    done = subprocess.run(
        [*before, *command(*arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        env=os.environ | (env or {}),
    )
    assert done.returncode == status, f"status {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def shift(out, reference):
    """The greatest difference between two runs' bandpowers, in standard deviations."""
    ours, theirs = (json.loads((folder / "result.json").read_text()) for folder in (out, reference))
    return np.max(np.abs(np.subtract(ours["power"], theirs["power"])) / theirs["error"])


def descendants(pid):
    """The processes that `pid` has started, and theirs, each with its command line."""
    table = subprocess.run(["ps", "-Aww", "-o", "pid=,ppid=,args="], capture_output=True, text=True).stdout
    rows = [line.split(maxsplit=2) for line in table.splitlines()]
    found, parents = {}, {pid}
    while parents:
        children = {int(row[0]): row[-1] for row in rows if int(row[1]) in parents}
        found, parents = found | children, set(children)
    return found
