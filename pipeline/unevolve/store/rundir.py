"""A run directory: the record of its present run, every checkpoint made in it, and the published results."""

from __future__ import annotations

import os
import re
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NotRequired, TypedDict, cast

from unevolve.config import Config
from unevolve.config.keys import TomlTable
from unevolve.config.load import config_from_dict
from unevolve.errors import InputError
from unevolve.store import claims
from unevolve.store.checkpoint import Checkpoint, DamagedCheckpoint
from unevolve.store.digest import Seen
from unevolve.store.records import checksum, names_in, read_if_there, read_record, seal, write_atomically

_RECORD = "unevolve.json"
#: That of a directory whose runs are the parts of one config.
PARTS_RECORD = "unevolve-parts.json"
# Made first and never read, so that a directory stays recognisable whatever happens to its record.
_MARK = ".unevolve"
#: There while the run is blinded, which must be known even if the record is lost.
_BLINDED = ".blinded"
_PUBLISHER = re.compile(r"(^|-)(assemble|coverage|moments|maps|report|blind)-")
#: The stages whose files those of `blind` stand in for.
_HIDDEN = ("assemble", "report")
LITTER = {".DS_Store", ".gitkeep", "lost+found"}


class TaskRecord(TypedDict):
    name: str
    stage: str
    index: int
    round: int
    checkpoint: str
    publishes: bool


class RunRecord(TypedDict):
    """The content of unevolve.json. `launch.run.Run` says what each key is."""

    version: str
    created: float
    config: TomlTable
    memory_limit: NotRequired[int | None]
    digests: dict[str, str]
    seen: dict[str, Seen]
    #: The versions of the user's code. The first release had all settings here.
    settings: Mapping[str, object]
    revisions: NotRequired[dict[str, int]]
    inherited: NotRequired[Mapping[str, str]]
    #: In an order in which they can run.
    tasks: list[TaskRecord]


class RunDirectory:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.checkpoints = self.path / "checkpoints"
        #: For each unfinished task, a folder with its claim, its optimiser's state and its last failure.
        self.work = self.path / "work"
        self.slurm = self.path / "slurm"

    def check_ours(self) -> None:
        """Refuse a path that is neither new, empty nor a run directory. Changes nothing."""
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise InputError(f"--out {self.path}: {nearest} is not a directory; choose another path")
        if not os.access(nearest, os.X_OK | (os.R_OK if nearest == self.path else os.W_OK)):
            raise InputError(f"--out {self.path}: no permission to use {nearest}; choose another path")
        names = set(names_in(self.path)) - LITTER
        if names and _MARK not in names and self.stored_record() is None:
            raise InputError(
                f"--out {self.path} holds files that are not from a run, such as {min(names)}: "
                "choose a new or empty directory"
            )

    def create(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if not (self.path / _MARK).exists():
                (self.path / _MARK).touch()
            self.checkpoints.mkdir(exist_ok=True)
            self.work.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(
                f"--out {self.path}: {error.strerror}; choose a directory that can be written"
            ) from None

    def stored_record(self) -> RunRecord | None:
        return cast(RunRecord | None, read_record(self.path / _RECORD))

    def store_record(self, record: RunRecord) -> None:
        mark, blinded = self.path / _BLINDED, record["tasks"][-1]["stage"] == "blind"
        if blinded:
            mark.touch()
        write_atomically(self.path / _RECORD, seal(record), self.work)
        if not blinded and mark.exists():
            mark.unlink(missing_ok=True)

    def record(self) -> RunRecord:
        """The config, inputs and tasks of the run that was last started or submitted here."""
        record = self.stored_record()
        if record is not None:
            return record
        if parts := read_record(self.path / PARTS_RECORD):
            raise InputError(
                f"{self.path} has several parts, each with its own box: give one, such as "
                f"{self.path / 'parts' / next(iter(parts['parts']))}"
            )
        if (self.path / _MARK).exists():
            raise InputError(
                f"{self.path / _RECORD} is missing or damaged: `unevolve run` or `submit` restores it"
            )
        raise InputError(f"{self.path} is not a run directory: give the --out of an earlier run or submit")

    def config(self) -> Config:
        return config_from_dict(self.record()["config"])

    def tasks(self) -> list[TaskRecord]:
        return self.record()["tasks"]

    def last_checkpoint(self) -> str | None:
        """It depends on all the settings of the run that the directory shows, if there is one."""
        record = self.stored_record()
        return record["tasks"][-1]["checkpoint"] if record else None

    def blinded(self) -> bool:
        if record := self.stored_record():
            return record["tasks"][-1]["stage"] == "blind"
        # Release 57f0f1f made no mark.
        return (self.path / _BLINDED).exists() or any(name.startswith("blind-") for name in self.present())

    def latest(self, stage: str) -> Checkpoint:
        """The checkpoint of a stage's last task, which is that of the final round.

        A blinded run gives its blinded result and report.
        """
        stage = "blind" if stage in _HIDDEN and self.blinded() else stage
        tasks = [task for task in self.tasks() if task["stage"] == stage]
        if not tasks:
            raise InputError(f"the run in {self.path} has no {stage} stage")
        if not self.manifest(tasks[-1]["checkpoint"]).exists():
            raise InputError(
                f"{self.path} has no {stage} result yet: `unevolve {stage}` or `unevolve run` makes it"
            )
        return self.open(tasks[-1]["checkpoint"])

    def manifest(self, checkpoint: str) -> Path:
        return self.checkpoints / f"{checkpoint}.json"

    def state(self, checkpoint: str) -> Path:
        """The manifest of the optimiser's last saved state."""
        return self.work / checkpoint / "state.json"

    def failure(self, checkpoint: str) -> Path:
        """The cause of the last attempt's failure, on its first line, then the traceback."""
        return self.work / checkpoint / "failure.log"

    def open(self, checkpoint: str) -> Checkpoint:
        return Checkpoint(self.manifest(checkpoint))

    def present(self) -> set[str]:
        """The checkpoints that have a manifest, at the cost of one listing."""
        return {name.removesuffix(".json") for name in names_in(self.checkpoints) if name.endswith(".json")}

    def clear(self, checkpoint: str) -> None:
        """Remove a damaged or half-committed checkpoint. Only for the holder of its claim."""
        self.manifest(checkpoint).unlink(missing_ok=True)
        shutil.rmtree(self.checkpoints / checkpoint, ignore_errors=True)

    def publish(self) -> None:
        """Make the top of the directory show the finished results of the recorded run, and no others."""
        record, present = self.stored_record(), self.present()
        if record is None:
            return
        hidden = _HIDDEN if self.blinded() else ()
        publishing = [task for task in record["tasks"] if task["publishes"] and task["stage"] not in hidden]
        current = self._whole([task["checkpoint"] for task in publishing if task["checkpoint"] in present])
        sources = {name: checkpoint for checkpoint in current for name in checkpoint.files}
        for name, checkpoint in sources.items():
            target = self.path / name
            if _checksum_of(target) != checkpoint.files[name]:
                target.parent.mkdir(parents=True, exist_ok=True)
                with suppress(DamagedCheckpoint):
                    write_atomically(target, checkpoint.file(name), self.work)
        # Only exact copies go, which their checkpoints can bring back.
        for checkpoint in self._whole([name for name in present if _PUBLISHER.search(name)]):
            for name, digest in checkpoint.files.items():
                if name not in sources and _checksum_of(self.path / name) == digest:
                    (self.path / name).unlink(missing_ok=True)

    def tidy(self) -> None:
        """Remove what killed runners left of finished tasks."""
        present = self.present()
        for name in names_in(self.work):
            path = self.work / name
            with suppress(OSError):
                if name in present and (claim := claims.acquire(path)):
                    claim.finish()
                elif name.startswith(".trash-"):
                    shutil.rmtree(path)
                elif name.startswith(".draft-") and time.time() - path.stat().st_mtime > claims.LEASE_SECONDS:
                    path.unlink()

    def _whole(self, checkpoints: list[str]) -> Iterator[Checkpoint]:
        for name in checkpoints:
            with suppress(DamagedCheckpoint):
                yield self.open(name)


def _checksum_of(path: Path) -> str | None:
    content = read_if_there(path)
    return None if content is None else checksum(content)
