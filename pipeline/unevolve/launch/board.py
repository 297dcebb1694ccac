"""Picks a group's next task. The run directory is the only thing that groups and runners share."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from unevolve.errors import UnevolveError
from unevolve.launch.progress import WEIGHTS, say, warn
from unevolve.launch.run import Run
from unevolve.store import claims
from unevolve.store.checkpoint import DamagedCheckpoint, identity_of
from unevolve.store.records import names_in
from unevolve.workflow.task import Task

_MOST_REPAIRS = 3
_PROBE_SECONDS = 2.0


def priorities(tasks: Sequence[Task]) -> dict[str, float]:
    """The cost of the longest chain that each task starts. Taking the highest first keeps all groups busy."""
    after: dict[str, float] = defaultdict(float)
    chain = {}
    for task in reversed(tasks):
        chain[task.name] = WEIGHTS[task.stage] + after[task.name]
        for need in task.needs.values():
            after[need.name] = max(after[need.name], chain[task.name])
    return chain


class Board:
    """Lives on the first rank of a group."""

    def __init__(self, run: Run, targets: Sequence[Task], runner: str, talks: bool) -> None:
        self._directory, self._tasks, self._runner, self._talks = run.directory, run.tasks, runner, talks
        self._targets = {task.name for task in targets}
        self._priority = priorities(run.tasks)
        self._damaged: dict[Path, DamagedCheckpoint] = {}
        self._repairs: Counter[Path] = Counter()
        self._interrupted = set(names_in(run.directory.work))
        self._probed: dict[str, float] = {}
        self._awaited: set[str] = set()

    def reject(self, damage: DamagedCheckpoint) -> None:
        """Count a checkpoint or a saved state as absent until it has been written again."""
        self._repairs[damage.path] += 1
        if self._repairs[damage.path] > _MOST_REPAIRS:
            raise UnevolveError(
                f"{damage.path} is damaged each time that it is written: check the filesystem"
            )
        self._damaged[damage.path] = damage

    def unfinished(self) -> list[Task]:
        """The targets that are not done, and whatever they need that is not."""
        done = self._done()
        wanted, found = set(self._targets), []
        for task in reversed(self._tasks):
            if task.name in wanted and task.checkpoint not in done:
                found.append(task)
                wanted.update(need.name for need in task.needs.values())
        return found[::-1]

    def take(self, unfinished: Sequence[Task]) -> tuple[Task, claims.Claim] | None:
        """Claim the most urgent task that can start; None if each is blocked or in other hands."""
        names = {task.name for task in unfinished}
        ready = [task for task in unfinished if not any(need.name in names for need in task.needs.values())]
        probably_taken = set(names_in(self._directory.work)) - self._interrupted
        for task in sorted(ready, key=lambda t: (t.checkpoint in probably_taken, -self._priority[t.name])):
            if time.monotonic() < self._probed.get(task.name, 0):
                continue
            claim = claims.acquire(self._directory.work / task.checkpoint, self._runner)
            if claim is None:
                self._note_busy(task)
            elif task.checkpoint in self._done():  # finished since the last look
                claim.finish()
            else:
                self._clear(task)
                return task, claim
        return None

    def _done(self) -> set[str]:
        bad = {path.stem for path in list(self._damaged) if self._still_damaged(path)}
        return self._directory.present() - bad

    def _still_damaged(self, path: Path) -> bool:
        if path in self._damaged and identity_of(path) != self._damaged[path].identity:
            del self._damaged[path]
        return path in self._damaged

    def _clear(self, task: Task) -> None:
        """Make way for a claimed task. Only its holder does this, so that damage is reported once."""
        directory = self._directory
        manifest, state = directory.manifest(task.checkpoint), directory.state(task.checkpoint)
        if self._still_damaged(manifest) and manifest.exists():
            cause = self._damaged[manifest].cause
            warn(f"the checkpoint {manifest} is damaged: {cause}; recomputing {task.name}")
        elif manifest.with_suffix("").exists():
            warn(f"the checkpoint {manifest} is missing beside its fields; recomputing {task.name}")
        if self._still_damaged(state):
            warn(f"the saved state {state} is damaged: {self._damaged[state].cause}; {task.name} starts over")
            state.unlink(missing_ok=True)
        directory.clear(task.checkpoint)
        directory.failure(task.checkpoint).unlink(missing_ok=True)

    def _note_busy(self, task: Task) -> None:
        self._probed[task.name] = time.monotonic() + _PROBE_SECONDS
        if self._talks and task.name not in self._awaited:
            owner = claims.holder(self._directory.work / task.checkpoint)
            if owner and owner["runner"] != self._runner:
                self._awaited.add(task.name)
                say(f"{task.name} is being computed by process {owner['pid']} on {owner['host']}")
