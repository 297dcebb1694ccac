"""The folders DIR/slurm/001, 002, ...: each holds the scripts and logs of one submit, and its frozen run.

Jobs are recognised in the queue by their comment, so those sent by hand count as well.
"""

import os
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired, TypedDict, cast

from unevolve.errors import InputError
from unevolve.launch.slurm import client as slurm
from unevolve.results.record import Json
from unevolve.store.records import checksum, names_in, read_record, seal, write_atomically
from unevolve.store.rundir import RunDirectory, RunRecord

RECORD = "submission.json"


class Script(TypedDict):
    #: What its elements wait for one by one, and the checkpoints that each makes.
    follows: str | None
    elements: list[list[str]]


class SubmissionRecord(TypedDict):
    token: str
    user: int
    scripts: dict[str, Script]
    run: RunRecord
    #: The request of `apply`, if the jobs analyse a suite of catalogues with that run.
    suite: NotRequired[Json | None]


@dataclass(frozen=True)
class Submission:
    folder: Path
    record: SubmissionRecord

    @classmethod
    def open(cls, folder: Path) -> "Submission | None":
        record = read_record(folder / RECORD)
        return cls(folder, cast(SubmissionRecord, record)) if record else None

    @classmethod
    def required(cls, folder: str) -> "Submission":
        """For a job of it."""
        if found := cls.open(Path(folder).absolute()):
            return found
        raise InputError(f"{Path(folder).absolute() / RECORD} is missing or damaged: submit again")

    @classmethod
    def create(
        cls, directory: RunDirectory, run: RunRecord, scripts: dict[str, Script], suite: Json | None
    ) -> "Submission":
        folder = directory.slurm.resolve() / f"{max(map(int, _numbers(directory)), default=0) + 1:03d}"
        (folder / "logs").mkdir(parents=True)
        record = SubmissionRecord(
            token=secrets.token_hex(8), user=os.getuid(), scripts=scripts, run=run, suite=suite
        )
        write_atomically(folder / RECORD, seal(record), directory.work)
        return cls(folder, record)

    @property
    def suite(self) -> Json | None:
        return self.record.get("suite")

    @property
    def label(self) -> str:
        """Starts the comment of its jobs. A copy of the directory has another, and cannot cancel them."""
        return "unevolve-" + checksum(os.fsencode(self.folder) + self.record["token"].encode())[:12]

    def logs(self) -> dict[str, Path]:
        """The latest log of each task that has started, by checkpoint."""
        named = (re.fullmatch(r"(.+)-(\d+)(?:_(\d+))?\.log", name) for name in names_in(self.folder / "logs"))
        return {
            checkpoint: self.folder / "logs" / found[0]
            for found in sorted(filter(None, named), key=lambda found: int(found[2]))
            for checkpoint in self.checkpoints(found[1], int(found[3] or 0))
        }

    def script(self, name: str) -> Script:
        return self.record["scripts"].get(name) or Script(follows=None, elements=[])

    def checkpoints(self, script: str, index: int) -> list[str]:
        elements = self.script(script)["elements"]
        return elements[index] if index < len(elements) else []


@dataclass(frozen=True)
class Queued:
    """A job, or an element of an array, that SLURM has not finished."""

    job: slurm.Job
    submission: Submission
    script: str
    checkpoints: list[str]


def _numbers(directory: RunDirectory) -> list[str]:
    return sorted((name for name in names_in(directory.slurm) if name.isdecimal()), key=int)


def submissions(directory: RunDirectory) -> list[Submission]:
    """Oldest first."""
    folders = [directory.slurm.resolve() / name for name in _numbers(directory)]
    return list(filter(None, map(Submission.open, folders)))


def queued(sent: Sequence[Submission]) -> list[Queued]:
    """Asks SLURM, unless nothing was ever submitted."""
    if not sent:
        return []
    by_label = {submission.label: submission for submission in sent}
    users = sorted({os.getuid(), *(submission.record["user"] for submission in sent)})
    found = []
    for job in slurm.queue(f"--user={','.join(map(str, users))}"):
        label, _, script = job.comment.partition(":")
        if submission := by_label.get(label):
            found.append(Queued(job, submission, script, submission.checkpoints(script, job.index or 0)))
    return found
