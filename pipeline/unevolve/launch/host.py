"""The runner's side of one attempt at a task: its inputs, its saved states and its checkpoint."""

import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unevolve import __version__
from unevolve.launch.mpi.stopping import ALARM, Stop, Stopped
from unevolve.launch.progress import Progress, say
from unevolve.launch.run import Run
from unevolve.parallel import Intracomm, on_root
from unevolve.store.checkpoint import Checkpoint, Draft, Origin
from unevolve.store.claims import Claim
from unevolve.store.records import names_in
from unevolve.workflow.context import Product
from unevolve.workflow.task import Task


class TaskHost:
    """Implements `workflow.context.Host`. Only the group's first rank has the claim and shows progress."""

    def __init__(
        self, run: Run, task: Task, comm: Intracomm, stop: Stop, claim: Claim | None, progress: Progress
    ) -> None:
        self.provenance: Mapping[str, Any] = {"config": run.config.to_dict(), "checksums": run.inputs.digests}
        self._directory, self._task, self._comm = run.directory, task, comm
        self._stop, self._claim, self._progress = stop, claim, progress
        self._scratch = comm.bcast(claim.path if claim else None)
        self._state = run.directory.state(task.checkpoint)
        self._interval = 60 * run.config.run.checkpoint_minutes
        self._started = self._saved = time.monotonic()

    def open(self, task: Task) -> Checkpoint:
        return on_root(self._comm, lambda: self._directory.open(task.checkpoint))

    def resume(self) -> Checkpoint | None:
        def find() -> Checkpoint | None:
            if not self._state.exists():
                if self._remove_states(keep=None):
                    say(f"{self._task.name} has no whole saved state in {self._state.parent}: starting over")
                return None
            state = Checkpoint(self._state)
            say(f"{self._task.name}: continuing from its saved state (ranks then: {state.origin['ranks']})")
            return state

        return on_root(self._comm, find)

    def should_save(self) -> bool:
        return bool(self._stop.agreed()) or self._comm.bcast(time.monotonic() - self._saved >= self._interval)

    def save(self, state: Product) -> None:
        self._write(self._state, state)
        on_root(self._comm, lambda: self._remove_states(keep=Checkpoint(self._state).folder))
        self._saved = time.monotonic()
        if self._stop.agreed():
            if self._claim:
                say(f"{self._task.name}: state saved")
            raise Stopped

    def progress(self, note: str, share: float | None = None) -> None:
        if self._claim:
            self._progress.note(note, share)

    def commit(self, product: Product) -> None:
        self._write(self._directory.manifest(self._task.checkpoint), product)

    def _write(self, path: Path, product: Product) -> None:
        check = self._claim.check if self._claim else lambda: None
        with ALARM.saving():
            on_root(self._comm, check)
            draft = Draft(self._scratch, self._comm)
            for name, field in product.fields.items():
                block, mesh = field if isinstance(field, tuple) else (field, product.mesh)
                assert mesh is not None
                draft.add_field(name, block, mesh)
            origin = Origin(
                seconds=time.monotonic() - self._started, ranks=self._comm.size, version=__version__
            )
            draft.commit(path, product.meta, product.files, origin, check)

    def _remove_states(self, keep: Path | None) -> bool:
        """Whether there were fields of other states."""
        folders = {
            self._state.with_name(name) for name in names_in(self._state.parent) if name.startswith("state")
        }
        stale = folders - {self._state, keep}
        for folder in stale:
            shutil.rmtree(folder, ignore_errors=True)
        return bool(stale)
