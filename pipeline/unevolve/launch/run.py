"""A run: a config, the checksums of its inputs, its tasks, and how a run directory stands with them."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from unevolve import __version__
from unevolve.config import Config, config_from_dict
from unevolve.config.blinding import read_secret
from unevolve.config.keys import TomlTable, flatten
from unevolve.config.views import code_versions
from unevolve.errors import InputError
from unevolve.launch.capacity import memory_of, within_memory
from unevolve.launch.inheritance import inherited, without_selection
from unevolve.launch.progress import by_stage
from unevolve.parallel import Intracomm, on_root
from unevolve.store.checkpoint import Checkpoint, DamagedCheckpoint
from unevolve.store.claims import reserving
from unevolve.store.digest import Inputs, Seen, digest_inputs
from unevolve.store.joint_directory import PartsDirectory
from unevolve.store.rundir import RunDirectory, RunRecord, TaskRecord
from unevolve.workflow.builder import by_content
from unevolve.workflow.graph import build_graph, input_files
from unevolve.workflow.registry import STAGES
from unevolve.workflow.settings import revisions_of
from unevolve.workflow.task import Task


@dataclass
class Scan:
    """Which checkpoints of a run are there."""

    #: By task name: those that passed the quick test. Those without fields have no more to verify.
    whole: set[str]
    with_fields: list[Checkpoint]
    damaged: list[DamagedCheckpoint]

    def verify(self, comm: Intracomm | None = None) -> None:
        """Read every field, and move the checkpoints that fail to `damaged`."""
        for checkpoint in self.with_fields:
            try:
                checkpoint.verify(comm)
            except DamagedCheckpoint as error:
                self.whole.discard(task_name(checkpoint.path.stem))
                self.damaged.append(error)


def check_stays_blinded(config: Config, directory: RunDirectory | PartsDirectory) -> None:
    if config.blinding.secret:
        read_secret(config.blinding.secret)
    elif directory.blinded():
        raise InputError(
            f"{directory.path} is blinded, and this config would show its result: put [blinding] back, or "
            "lift it with `unevolve unblind`"
        )


def task_name(checkpoint: str) -> str:
    return checkpoint.rpartition("-")[0]


@dataclass(frozen=True)
class Run:
    config: Config
    inputs: Inputs
    tasks: list[Task]
    directory: RunDirectory
    #: When it was started or submitted. The latest run is the one that the directory shows.
    created: float
    #: The bytes that decided `truth.finest_particles`, if any did. Kept, so that a restart elsewhere agrees.
    memory_limit: int | None = None
    #: See `inherited`.
    inheritance: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        config: Config,
        out: str | Path,
        comm: Intracomm | None = None,
        seen: Mapping[str, Seen] | None = None,
    ) -> Run:
        """Writes nothing. `seen` is that of another run's inputs. Collective, given `comm`."""
        directory = RunDirectory(out)

        def look() -> tuple[RunRecord | None, dict[str, str], float]:
            directory.check_ours()
            before = directory.stored_record()
            check_stays_blinded(config, PartsDirectory.above(directory) or directory)
            return before, inherited(before, directory) if before else {}, time.time()

        before, names, now = on_root(comm, look)
        limit = (before.get("memory_limit") if before else None) or (memory_of(comm) if comm else None)
        seen = {**(before["seen"] if before else {}), **(seen or {})}
        asked, config = config, within_memory(config, limit) if limit else config
        try:
            inputs = digest_inputs(input_files(config), seen, comm)
        except InputError as error:
            raise InputError(f"{_key_of(config.to_dict(), str(error))}{error}") from None
        tasks = build_graph(config, inputs.digests, names)
        return cls(config, inputs, tasks, directory, now, None if config is asked else limit, names)

    @classmethod
    def from_record(cls, record: RunRecord, directory: RunDirectory) -> Run:
        """The run as it was recorded, whatever has become of its config file."""
        config, inputs = config_from_dict(record["config"]), Inputs(record["digests"], record["seen"])
        names = inherited(record, directory, queued=True)
        tasks = build_graph(config, inputs.digests, names)
        if record["tasks"][0]["stage"] != "select":
            tasks = without_selection(tasks)
        if not any(task["stage"] == "maps" for task in record["tasks"]):  # a release's samples had none
            tasks = [task for task in tasks if task.stage != "maps"]
        if [task.checkpoint for task in tasks] != [task["checkpoint"] for task in record["tasks"]]:
            raise InputError(
                f"unevolve has changed since version {record['version']} submitted this: submit again"
            )
        return cls(config, inputs, tasks, directory, record["created"], record.get("memory_limit"), names)

    def record(self) -> RunRecord:
        words = TaskRecord.__annotations__
        return {
            "version": __version__,
            "created": self.created,
            "config": self.config.to_dict(),
            "memory_limit": self.memory_limit,
            "digests": self.inputs.digests,
            "seen": self.inputs.seen,
            "settings": code_versions(self.config),
            "revisions": revisions_of(self.config),
            "inherited": self.inheritance,
            "tasks": [cast(TaskRecord, {word: getattr(task, word) for word in words}) for task in self.tasks],
        }

    def scan(self, tasks: Iterable[Task] | None = None) -> Scan:
        """A quick look at the checkpoints of `tasks`, by default all."""
        scan, present = Scan(set(), [], []), self.directory.present()
        for task in self.tasks if tasks is None else tasks:
            if task.checkpoint not in present:
                continue
            try:
                checkpoint = self.directory.open(task.checkpoint)
                checkpoint.check()
            except DamagedCheckpoint as error:
                scan.damaged.append(error)
            else:
                scan.whole.add(task.name)
                scan.with_fields += [checkpoint] if checkpoint.fields else []
        return scan

    def reserved(self) -> AbstractContextManager[None]:
        """Keeps other settings out of the directory while it is held; or refuses these, if others are in."""
        self.directory.check_ours()
        self.directory.create()
        return reserving(self.directory.work, self.tasks[-1].checkpoint, self.directory.path)

    def is_shown(self) -> bool:
        """False once other settings have been submitted to the directory."""
        return self.directory.last_checkpoint() in (None, self.tasks[-1].checkpoint)

    def adopt(self) -> None:
        """Make this the run that the directory shows."""
        self.directory.create()
        record, before = self.record(), self.directory.stored_record()
        # A finished run can be shown again from a directory that is read-only or on a full disk.
        unchanged = before and before["config"] == record["config"] and before["tasks"] == record["tasks"]
        try:
            self.directory.store_record(record)
        except OSError:
            if not unchanged:
                raise
        self.directory.publish()

    def changes(self, scan: Scan) -> list[str]:
        """Sentences on how this run differs from the one that the directory showed before."""
        before = self.directory.stored_record()
        if not before or [t["checkpoint"] for t in before["tasks"]] == [t.checkpoint for t in self.tasks]:
            return []
        old = {}
        with suppress(InputError):
            old = dict(flatten(by_content(config_from_dict(before["config"]).to_dict(), before["digests"])))
        new = dict(flatten(by_content(self.config.to_dict(), self.inputs.digests)))
        code = code_versions(self.config)
        old, new = old | {key: before["settings"].get(key) for key in code}, new | code
        digests = {*before["digests"].values(), *self.inputs.digests.values()}

        def change(key: str) -> str:
            if any(digest in str([old.get(key), new.get(key)]) for digest in digests):
                if old.get(key) is None or new.get(key) is None:
                    return f"{key} ({'removed' if old.get(key) else 'added'})"
                return f"{key} (the file's content)"
            return f"{key} ({old.get(key, 'unset')} -> {new.get(key, 'unset')})"

        keys = [key for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key)]
        keys = [key for key in keys if key == "run.precision" or not key.startswith("run.")]
        redone = by_stage(task.stage for task in self.tasks if task.name not in scan.whole)
        kept = by_stage(task.stage for task in self.tasks if task.name in scan.whole)
        return [
            f"Changed since the last run here: {', '.join(map(change, keys)) or 'the version of unevolve'}.",
            f"To compute: {redone or 'nothing'}. Reused: {kept or 'nothing'}. Earlier checkpoints are kept.",
        ]

    def stage_tasks(self, stage: str, index: int | None, scan: Scan) -> list[Task]:
        """What a stage command should do: one task, or the stage up to its first unfinished round."""
        tasks = [task for task in self.tasks if task.stage == stage]
        if not tasks:
            why = STAGES[stage].absent
            raise InputError(f"this config has no {stage} stage: {why}")
        if index is not None:
            if not 0 <= index < len(tasks):
                raise InputError(f"--task {index} is out of range: {stage} has tasks 0 to {len(tasks) - 1}")
            return [tasks[index]]
        first = min((task.round for task in tasks if task.name not in scan.whole), default=tasks[-1].round)
        return [task for task in tasks if task.round <= first]

    def sampling_tasks(self, scan: Scan) -> list[Task]:
        """The samples and all that they need. The report joins them if it needs nothing more."""
        wanted = {task for task in self.tasks if task.stage in ("moments", "maps")}
        for task in reversed(self.tasks):
            wanted |= set(task.needs.values()) if task in wanted else set()
        for last in (task for task in self.tasks if task.stage in ("report", "blind")):
            if all(need in wanted or need.name in scan.whole for need in last.needs.values()):
                wanted.add(last)
        return [task for task in self.tasks if task in wanted]

    def require_inputs(self, targets: Sequence[Task], scan: Scan) -> None:
        """Refuse tasks that need one which has never been done. A damaged one is recomputed instead."""
        there = scan.whole | {task_name(error.path.stem) for error in scan.damaged}
        # Whoever needs the selection makes it, as scripts that call each stage do not know of it.
        there |= {"select", *(task.name for task in targets)}
        waiting = [task for task in targets if task.name not in scan.whole]
        missing = {
            need.name: need for task in waiting for need in task.needs.values() if need.name not in there
        }
        if missing:
            stages = [t.stage for t in self.tasks if t.name in missing]
            commands = " and ".join(f"`unevolve {stage}`" for stage in dict.fromkeys(stages))
            raise InputError(
                f"{waiting[0].stage} needs {by_stage(stages)}, not yet in {self.directory.path} for these "
                f"settings: first do {commands}, or use `unevolve run`"
            )


def _key_of(tables: TomlTable, message: str) -> str:
    """ "data.field: ", if a message starts with the path that this key holds."""
    for key, value in flatten(tables):
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, str) and message.startswith((f"{item} ", f"{item}:")):
                return f"{key}: "
    return ""
