"""A seeded campaign of faults: SIGKILLs at random moments, and damage to each kind of checkpoint.

    python tests/faults.py [--kills N] [--seed S]

Every run must end with the undisturbed result, and none may hang.
"""

import argparse
import json
import os
import random
import re
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from tiny import SAVE_ALWAYS, TOLERANCE, command, descendants, shift, unevolve, write_config
from toy import HARMS
from unevolve.store.rundir import RunDirectory
from unevolve.workflow.registry import STAGES

VALIDATED = (
    "--set",
    "validation.trials=2",
    "--set",
    "validation.resolution_pairs=1",
    "--set",
    "sampling.count=2",
)
REFINED = (
    "--set",
    "truth.converge=true",
    "--set",
    "truth.particles=12",
    "--set",
    "truth.finest_particles=16",
)
FITTED = (
    "--set",
    "data.number_density=2e-3",
    "--set",
    'parameters.fit=["bias"]',
    "--set",
    "estimator.mocks=2",
    "--set",
    "calibration.size=107",
    "--set",
    "calibration.mocks=8",
)
#: The run that has a kind of checkpoint, where the simulated one does not.
SOURCES = dict.fromkeys(("ingest", "refine"), "measured") | dict.fromkeys(
    ("select", "tracers", "small", "pivot", "blind"), "fitted"
)
#: These runs measure no BAO, so test_bao.py and test_bao_block.py damage the checkpoints that do.
KINDS = (*(stage for stage in STAGES if stage not in ("window", "bao")), "state")
PATIENCE_SECONDS = 120


class Campaign:
    def __init__(self, folder, seed):
        self.folder, self.random, self.config = folder, random.Random(seed), write_config(folder)
        self.shifts, self._runs = [], 0
        (folder / "secret.txt").write_text("a phrase that only these tests know")
        self.options = {
            "simulated": VALIDATED,
            "fitted": (*FITTED, "--set", f"blinding.secret={folder / 'secret.txt'}"),
            "measured": ("--set", f"data.field={folder / 'data.npy'}", *REFINED),
        }
        unevolve("run", self.config, "--out", folder / "simulated", *VALIDATED)
        unevolve("export", folder / "simulated", "data", "--to", folder / "data.npy")
        unevolve("run", self.config, "--out", folder / "measured", *self.options["measured"])
        unevolve("run", self.config, "--out", folder / "fitted", *self.options["fitted"])

    def kill_repeatedly(self, kills):
        """Kill one run until it finishes or `kills` are spent, then finish it. The number of kills."""
        out, done = self._new(), 0
        while done < kills and self._killed(out, lambda: time.sleep(self.random.expovariate(1 / 0.6))):
            done += 1
        self._finish(out, "simulated")
        return done

    def damage(self, harms):
        """`harms` says what befalls a random file of a checkpoint of each kind. The run must name each."""
        source = next((SOURCES[kind] for kind in harms if kind in SOURCES), "simulated")
        out = shutil.copytree(self.folder / source, self._new())
        directory, damaged = RunDirectory(out), []
        if "state" in harms:
            manifest = directory.latest("reconstruct").path
            while not directory.state(manifest.stem).exists():
                directory.clear(manifest.stem)
                self._killed(out, lambda: _await(directory.state(manifest.stem), manifest), source)
        for kind, harm in harms.items():
            if kind == "state":
                files = [f for f in out.glob("work/reconstruct-*/state*") if f.is_file()]
                files += [f for f in (out / "work").rglob("000000") if _belongs_to_state(f)]
                name = "reconstruct"
            else:
                task = next(task for task in directory.tasks() if task["stage"] == kind)
                files = [directory.manifest(task["checkpoint"])]
                files += [
                    f for f in sorted((directory.checkpoints / task["checkpoint"]).rglob("*")) if f.is_file()
                ]
                # A lone manifest that is deleted leaves no trace: the task has simply not been done.
                name = task["name"]
            HARMS[harm](self.random.choice(files))
            damaged.append((name, harm == "deleted" and len(files) == 1))
        lines = self._finish(out, source).splitlines()
        for name, traceless in damaged:
            assert any(f"{name}: done" in line for line in lines), (name, lines)
            assert traceless or any(f"/{name}-" in line for line in lines), (name, lines)

    def _new(self):
        self._runs += 1
        return self.folder / f"run-{self._runs}"

    def _arguments(self, out, source):
        ranks, shared = self.random.randint(1, 4), self.random.choice([1, 2, 4])
        layout = "-n", ranks, "--set", f"run.ranks_per_task={shared}"
        return "run", self.config, "--out", out, *layout, *self.options[source]

    def _killed(self, out, wait, source="simulated"):
        """Start a run, `wait` once it computes, and kill one of its processes or all. False if it ended."""
        arguments = command(*self._arguments(out, source), *SAVE_ALWAYS)
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
            next((line for line in run.stderr if line.startswith("Computing")), None)
            family = [run.pid, *descendants(run.pid)]
            assert not any(map(_holds_named_memory, family))
            victims = self.random.choice([family, [self.random.choice(family)]])
            wait()
            if run.poll() is None:
                for pid in victims:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
            # The pipe closes when the last process has gone.
            said = run.communicate(timeout=PATIENCE_SECONDS)[1]
        assert run.returncode in (0, 1, -signal.SIGKILL), said
        return run.returncode != 0

    def _finish(self, out, source):
        said, reference = unevolve(*self._arguments(out, source)).stderr, self.folder / source
        self.shifts.append(shift(out, reference))
        assert self.shifts[-1] < TOLERANCE
        if source == "simulated":
            pulls = [json.loads((run / "validation.json").read_text())["pulls"] for run in (out, reference)]
            assert np.abs(np.subtract(*pulls)).max() < TOLERANCE
        assert "</html>" in (out / "report.html").read_text("utf-8")
        return said


def _holds_named_memory(pid):
    """Whether killing a process would leave a file in /dev/shm for a requeued job to trip over."""
    with suppress(OSError):
        return bool(re.search(r"/dev/shm/mpich\w+$", Path(f"/proc/{pid}/maps").read_text(), re.M))
    return False


def _await(*paths):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not any(path.exists() for path in paths):
        assert time.monotonic() < deadline
        time.sleep(0.001)


def _belongs_to_state(file):
    """Whether a file is part of the last whole state, rather than of a draft or an earlier one."""
    manifest = file.parents[2] / "state.json"
    return manifest.exists() and f'"{file.parents[1].name}"' in manifest.read_text()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        campaign, kills = Campaign(Path(folder), options.seed), 0
        while kills < options.kills:
            kills += campaign.kill_repeatedly(options.kills - kills)
            print(f"{kills} kills: off by {campaign.shifts[-1]:.1e} σ", flush=True)
        for kind in KINDS:
            for harm in HARMS:
                campaign.damage({kind: harm})
                print(f"{kind}, {harm}: off by {campaign.shifts[-1]:.1e} σ", flush=True)
    print(
        f"All {len(campaign.shifts)} runs ended within {max(campaign.shifts):.1e} σ of the undisturbed one."
    )


if __name__ == "__main__":
    main()
