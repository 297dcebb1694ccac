"""SLURM's commands, as functions. A job id is a string: "12", or "12_3" for an element of an array."""

import os
import re
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from unevolve.errors import InputError, UnevolveError

TIMEOUT_SECONDS = 180
# Settings that would filter or reshape what the commands print.
_HIDDEN = ("SQUEUE_", "SCANCEL_")
# sbatch lets SBATCH_* variables beat a script. These defeat any of ours; others only an option that it gives.
_DEFEATING = ("WAIT", "ARRAY_INX", "ERROR", "NO_REQUEUE", "CLUSTERS", "IGNORE_PBS")
_VARIABLES = {"time": ["TIMELIMIT"], "mem": ["MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU"]}
# Finished jobs are not listed, though one may be COMPLETING for a while.
_FORMAT = "%F|%K|%T|%k|%r"


class SlurmError(UnevolveError):
    """SLURM refused a command, or did not answer."""


@dataclass(frozen=True)
class Job:
    id: str
    #: The element's index, if the job is an array.
    index: int | None
    state: str
    comment: str
    reason: str

    @property
    def array(self) -> str:
        return self.id.partition("_")[0]


def overriding(script: str) -> list[str]:
    """The variables that must not be set when this script is sent."""
    options = re.findall(r"^#SBATCH --([a-z-]+)", script, re.MULTILINE)
    names = [
        name for option in options for name in _VARIABLES.get(option, [option.upper().replace("-", "_")])
    ]
    return [f"SBATCH_{name}" for name in dict.fromkeys([*_DEFEATING, *names])]


def call(*command: str | Path, patience: float = TIMEOUT_SECONDS, unset: Collection[str] = ()) -> str:
    environment = {
        name: v for name, v in os.environ.items() if not name.startswith(_HIDDEN) and name not in unset
    }
    try:
        done = subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=patience,
        )
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} was not found: use a SLURM cluster, `submit --dry-run` or `unevolve run`"
        ) from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} gave no answer in {patience:g} s: try again later") from None
    if done.returncode < 0:
        raise SlurmError(f"{command[0]} was ended by signal {-done.returncode}")
    if done.returncode:
        raise SlurmError("; ".join(done.stderr.strip().splitlines()) or f"{command[0]} failed")
    return done.stdout


def queue(selection: str) -> list[Job]:
    """Unfinished jobs, an array's elements one by one. `selection` is an option such as "--user=1000"."""
    jobs = []
    for line in call(
        "squeue", "--noheader", "--all", "--array", selection, f"--format={_FORMAT}"
    ).splitlines():
        if found := re.fullmatch(r"(\d+)\|(\d+|N/A)\|([A-Z_]+)\|([^|]*)\|(.*)", line):
            array, index, *rest = found.groups()
            jobs.append(
                Job(array, None, *rest) if index == "N/A" else Job(f"{array}_{index}", int(index), *rest)
            )
    return jobs


def send(script: Path, dependency: str) -> str:
    """Submit a script; its job id."""
    answer = call(
        "sbatch",
        "--parsable",
        *([f"--dependency={dependency}"] if dependency else []),
        script,
        unset=overriding(os.fsdecode(script.read_bytes())),
    )
    found = re.search(r"^(\d+)(;.*)?$", answer, re.MULTILINE)
    if not found:
        raise SlurmError(f"sbatch gave no job id for {script}, but: {answer.strip()}")
    return found[1]


def this_job() -> str | None:
    array, index = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{array}_{index}" if array and index else os.environ.get("SLURM_JOB_ID")
