"""Runs tasks on the ranks at hand, which split into groups that take independent tasks."""

from __future__ import annotations

import itertools
import math
import secrets
import signal
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, cast

import numpy as np

from unevolve.config import Config
from unevolve.config.calibration import small_box
from unevolve.errors import InputError, UnevolveError, counted
from unevolve.launch.board import Board
from unevolve.launch.capacity import groups_that_fit
from unevolve.launch.host import TaskHost
from unevolve.launch.inheritance import doubtful_ingest
from unevolve.launch.mpi import world
from unevolve.launch.mpi.pulse import watching
from unevolve.launch.mpi.stopping import ALARM, FAILURE, Stop, Stopped, stopped_by
from unevolve.launch.progress import Progress, say, warn
from unevolve.launch.run import Run, Scan
from unevolve.launch.slurm.requeue import requeue
from unevolve.mesh import memory
from unevolve.mesh.box import split
from unevolve.parallel import on_root, thread_count, together
from unevolve.store.checkpoint import DamagedCheckpoint
from unevolve.store.claims import Claim
from unevolve.workflow.registry import config_of_stage, in_calibration_box
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from unevolve.workflow.workspace import Workspace

_CELLS_PER_RANK, _PARTICLES_PER_RANK = 64**3, 128**3


def ranks_per_task(config: Config, stage: str | None = None, threads: int | None = None) -> int:
    """Separate tasks use cores best, but a large mesh must be shared for its memory to be."""
    config = config_of_stage(config, stage)
    shape = config.box.mesh
    ranks = math.prod(shape) / _CELLS_PER_RANK
    if len(config.fidelities) > 1 and stage in ("simulate", "refine", "trial"):
        ranks = max(ranks, math.prod(config.best_fidelity.particles) / _PARTICLES_PER_RANK)
    return config.run.ranks_per_task or min(math.ceil(ranks / (threads or thread_count())), *shape[:2])


def count_groups(config: Config, ranks: int, tasks: Sequence[Task], threads: int | None = None) -> int:
    """As many groups as the ranks allow, but no more than the tasks can keep busy."""
    depth: dict[str, int] = {}
    for task in tasks:
        depth[task.name] = 1 + max((depth.get(need.name, 0) for need in task.needs.values()), default=0)
    stages = {task.stage for task in tasks}
    config = small_box(config) if all(in_calibration_box(config, stage) for stage in stages) else config
    each = ranks_per_task(config, stages.pop() if len(stages) == 1 else None, threads)
    return max(1, min(ranks // each, max(Counter(depth.values()).values())))


def run_here(run: Run, comm: Intracomm, stage: str | None = None, index: int | None = None) -> list[Task]:
    """Do what is left of the whole run, one stage or one of its tasks; the tasks meant. Collective."""
    scan = on_root(comm, run.scan)
    scan.verify(comm)
    if stage == "sample":
        targets = run.sampling_tasks(scan)
    else:
        targets = run.stage_tasks(stage, index, scan) if stage else run.tasks
    run.require_inputs(targets, scan)
    compute(run, targets, scan, comm, check_inputs=True, adopt=True)
    return targets


def compute(
    run: Run, targets: Sequence[Task], scan: Scan, comm: Intracomm, *, check_inputs: bool, adopt: bool
) -> None:
    """Finish `targets`. The directory is untouched until the inputs have passed their checks. Collective."""
    pending = [task for task in targets if task.name not in scan.whole]
    chain_steps = run.config.sampling.steps if run.config.sampling.method == "mclmc" else 0
    phases, progress = _phases(run.config, pending, comm), Progress(len(targets), chain_steps=chain_steps)
    group = _Group(run, comm, phases[0][1], progress) if phases else None

    held = ExitStack()

    def prepare() -> None:
        if adopt:
            held.enter_context(run.reserved())
            for sentence in run.changes(scan):
                say(sentence)
            run.adopt()
        if run.memory_limit:
            say(
                f"The finest mocks are held to {list(small_box(run.config).best_fidelity.particles)} "
                "particles by the memory at hand when this run began: truth.finest_particles overrides "
                "that."
            )
        say(group.describe(len(pending)) if group else "Nothing to compute: all is done.")

    def give_up() -> None:
        if comm.rank == 0:
            world.abort(_stopped(run, targets, ALARM.received))

    def publish() -> None:
        run.directory.publish()
        run.directory.tidy()
        if any(task.publishes for task in targets) and not run.is_shown():
            warn(
                f"{run.directory.path} has been given to other settings since this run began, and shows "
                "their result. This one's is kept: run its config again to show it."
            )

    try:
        with ALARM.if_overdue(give_up):
            if group and check_inputs:
                group.check_inputs()
            on_root(comm, prepare)
            if group:
                with watching(comm, run.directory.work), memory.keeping_pages():
                    for number, (tasks, groups) in enumerate(phases):
                        if number:
                            group.close()
                            group = _Group(run, comm, groups, progress)
                        later = [task for rest, _ in phases[number + 1 :] for task in rest]
                        group.work(targets, tasks, later, scan.damaged)
        on_root(comm, publish)
    finally:
        held.close()
        if group:
            group.close()


def _phases(config: Config, tasks: Sequence[Task], comm: Intracomm) -> list[tuple[list[Task], int]]:
    """Runs of tasks, each with its number of groups: a calibration box needs fewer ranks. Collective."""
    phases: list[tuple[list[Task], int]] = []
    for _, run in itertools.groupby(tasks, lambda t: in_calibration_box(config, t.stage)):
        alike = list(run)
        groups = groups_that_fit(config, alike, comm, count_groups(config, comm.size, alike))
        phases.append((phases.pop()[0] + alike if phases and phases[-1][1] == groups else alike, groups))
    return phases


def _stopped(run: Run, targets: Sequence[Task], reason: int) -> Stopped:
    return stopped_by(reason, requeue(run.directory, targets) if reason != signal.SIGINT else None)


class _Group:
    """This rank's group."""

    def __init__(self, run: Run, everyone: Intracomm, groups: int, progress: Progress) -> None:
        self._run, self._everyone, self._groups, self._inputs = run, everyone, groups, run.inputs
        leaders = split(everyone.size, groups)[:-1]
        self._comm = cast("Intracomm", everyone.Split(int(np.searchsorted(leaders, everyone.rank, "right"))))
        self._leaders, self._progress, progress.groups = leaders.tolist(), progress, groups
        self._workspace: Workspace | None = None

    def describe(self, tasks: int) -> str:
        ranks = self._everyone.size
        at_once = f", {self._groups} at a time" if self._groups > 1 else ""
        return f"Computing {counted(tasks, 'task')} on {counted(ranks, 'rank')}{at_once}."

    def close(self) -> None:
        self._workspace = None
        self._comm.Free()

    def workspace(self) -> Workspace:
        from unevolve.workflow.workspace import Workspace

        self._workspace = self._workspace or Workspace(self._run.config.run, self._comm)
        return self._workspace

    def check_inputs(self) -> None:
        from unevolve.launch.checks import check_inputs

        error = None
        try:
            with world.ending_together(self._comm):
                check_inputs(
                    self._run.config,
                    self.workspace(),
                    on_root(self._comm, lambda: doubtful_ingest(self._run.tasks, self._run.directory)),
                )
        except UnevolveError as failure:
            error = failure
        self._raise_first(error)

    def work(
        self,
        targets: Sequence[Task],
        now: Sequence[Task],
        later: Sequence[Task],
        damaged: Sequence[DamagedCheckpoint],
    ) -> None:
        """Take tasks until those of the targets that are for `now` are done. Collective over all groups."""
        self._later = later
        everyone, first = self._everyone, self._everyone.rank == 0
        self._stop = Stop(everyone, self._comm, self._leaders)
        runner = everyone.bcast(secrets.token_hex(6))
        self._board = Board(self._run, now, runner, talks=first) if self._comm.rank == 0 else None
        if self._board:
            for damage in damaged:
                self._board.reject(damage)
        error, reason = None, 0
        try:
            while taken := self._next():
                self._attempt(*taken)
        except Stopped:
            reason = self._stop.local()
        except UnevolveError as failure:
            error = failure
            self._stop.announce(FAILURE)
        world.wait(everyone.Ibarrier())
        self._stop.close()
        if first:
            self._progress.close()
        self._raise_first(error)
        reason = max(everyone.allgather(reason))
        if reason and on_root(everyone, lambda: bool(later or (self._board and self._board.unfinished()))):
            raise on_root(everyone, lambda: _stopped(self._run, targets, reason))

    def _next(self) -> tuple[Task, Claim | None] | None:
        """Wait for a task that can start; None once all are done."""
        comm, board, idle_since = self._comm, self._board, time.monotonic()
        claim = None

        def look() -> int | None:
            """The task's place in the graph, or -1 for none yet."""
            nonlocal claim
            assert board
            unfinished = board.unfinished()
            if not unfinished:
                return None
            if (taken := board.take(unfinished)) is None:
                return -1
            task, claim = taken
            self._progress.begin(task.name, task.stage, (task.stage for task in [*unfinished, *self._later]))
            return self._run.tasks.index(task)

        while not self._stop.agreed():
            place = on_root(comm, look)
            if place is None:
                return None
            if place >= 0:
                return self._run.tasks[place], claim
            # The longer the wait and the more who wait, the less often each asks the filesystem.
            time.sleep(min(0.02 * self._groups + (time.monotonic() - idle_since) / 50, 5.0))
        raise Stopped

    def _attempt(self, task: Task, claim: Claim | None) -> None:
        comm, board = self._comm, self._board
        try:
            with world.ending_together(comm, lambda error: self._failed(task, error)):
                from unevolve.launch.execute import execute

                host = TaskHost(self._run, task, comm, self._stop, claim, self._progress)
                product = execute(task, self.workspace(), host)
                on_root(comm, self._recheck_inputs)
                host.commit(product)
        except Stopped:
            raise
        except DamagedCheckpoint as damage:
            with together(comm):
                if board:
                    board.reject(damage)
        except UnevolveError as error:
            cause = error
            if on_root(comm, lambda: claim and claim.held()):
                raise on_root(comm, lambda: self._failed(task, cause)) from error.__cause__
            if claim:
                say(f"{task.name} was taken over by another runner, which thought this one dead")
        else:
            on_root(comm, lambda: self._finished(task, claim, product.meta.get("warnings") or ()))
        finally:
            if claim:
                claim.release()

    def _recheck_inputs(self) -> None:
        """A result from a file that has changed must not be stored under its old checksum."""
        self._inputs = self._inputs.refreshed()

    def _finished(self, task: Task, claim: Claim | None, warnings: Sequence[str]) -> None:
        assert claim and self._board
        claim.finish()
        self._progress.end(task.stage, (task.stage for task in [*self._board.unfinished(), *self._later]))
        for warning in warnings:
            warn(f"{task.name}: {warning}")
        if task.publishes:
            self._run.directory.publish()

    def _failed(self, task: Task, error: UnevolveError) -> UnevolveError:
        """Leave the cause where `status` finds it; the error to show."""
        log = self._run.directory.failure(task.checkpoint)
        cause, _, details = str(error).partition("\n")
        with suppress(OSError):
            log.write_text(f"{error}\n", errors="replace")
            details = details and f"The traceback is in {log}."
        if isinstance(error, InputError):
            return error
        return UnevolveError(f"{task.name} failed: {cause}. Finished tasks are kept. {details}".strip())

    def _raise_first(self, error: UnevolveError | None) -> None:
        """If any group has failed, raise the first such error in all."""
        errors = self._everyone.allgather(error if self._comm.rank == 0 else None)
        for first in filter(None, errors):
            raise first from (error.__cause__ if error else None)
