"""`apply` as a SLURM array: a task for each catalogue, and a last one that gathers the table."""

from __future__ import annotations

import json
import os
import signal
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from unevolve.commands.apply.request import Request
from unevolve.commands.apply.suite import Member, Suite
from unevolve.errors import InputError, UnevolveError
from unevolve.launch.mpi import world
from unevolve.launch.mpi.stopping import ALARM, Stopped, stopped_by
from unevolve.launch.slurm import client as slurm
from unevolve.launch.slurm.requeue import requeue_from
from unevolve.launch.slurm.sending import Work, alone, limits_at, send
from unevolve.launch.slurm.site import Site
from unevolve.launch.slurm.submissions import Submission, queued, submissions
from unevolve.parallel import on_root, together
from unevolve.store.records import checksum
from unevolve.store.suite import SuiteStore
from unevolve.workflow.prices import SuitePrices, for_catalogues
from unevolve.workflow.task import Task

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

GATHER = "gather"


def tasks_of(suite: Suite) -> list[Task]:
    """Two requests that ask the same of a catalogue give it one checkpoint, so it is queued only once."""

    def task(stage: str, name: str, number: int, asked: object, needs: Sequence[Task] = ()) -> Task:
        key = checksum(json.dumps(asked).encode())[:16]
        roles = {need.name: need for need in needs}
        return Task(stage, name, number, 0, key, f"{stage}-{key}", None, roles, {"catalogues": len(needs)})

    fits = []
    for number in range(len(suite)):
        asked = [[m.files, m.shifted, m.convention, m.estimator_key] for m in _members(suite, number)]
        fits.append(task("apply", f"apply-{number}", number, asked))
    return [*fits, task(GATHER, GATHER, 0, [asdict(suite.request), [fit.fingerprint for fit in fits]], fits)]


def _members(suite: Suite, number: int) -> list[Member]:
    return [suite.member(part, number) for part in suite.runs]


def _is_done(member: Member) -> bool:
    """A catalogue that has never been fitted is not read: that is no work for a login node."""
    with suppress(InputError):
        return bool(SuiteStore(member.run.directory).read(member.files)) and member.is_done(member.entry())
    return False


def fitted(suite: Suite, tasks: Sequence[Task]) -> set[str]:
    """The checkpoints of the catalogues that are done."""
    return {task.checkpoint for task in tasks[:-1] if all(map(_is_done, _members(suite, task.index)))}


def failure_of(suite: Suite, number: int) -> str | None:
    """Why a catalogue that is not done was skipped, if it was."""
    for member in _members(suite, number):
        entry = SuiteStore(member.run.directory).read(member.files)
        if entry and "error" in entry:
            return f"{member.name}: {entry['error']}"
    return None


def submit_suite(request: Request, site: Site, dry_run: bool) -> None:
    """Send the catalogues that are neither done nor queued. The jobs are kept with the run's first part."""
    suite = Suite(request)
    tasks, run = tasks_of(suite), next(iter(suite.runs.values()))
    limits = limits_at(site, run.directory, dry_run)
    prices = SuitePrices([own.config for own in suite.runs.values()], own_randoms=bool(request.randoms))
    work = Work(run, tasks, prices, lambda: fitted(suite, tasks), asdict(suite.request))
    with alone(run.directory):
        # An earlier request for this table could end last, and leave it with other rows.
        outdated = [
            entry.job.id
            for entry in ([] if dry_run else queued(submissions(run.directory)))
            if entry.script == GATHER and entry.checkpoints != [tasks[-1].checkpoint]
            if entry.submission.suite and entry.submission.suite["to"] == suite.request.to
        ]
        if outdated:
            slurm.call("scancel", "--quiet", *outdated)
        send(work, limits, dry_run)


def is_gathered(suite: Suite, sent: Sequence[Submission], gather: Task) -> bool:
    """Whether the table was written after its job was last sent."""
    own = [
        each
        for each in sent
        if any(gather.checkpoint in each.checkpoints(script, 0) for script in each.record["scripts"])
    ]
    with suppress(OSError, IndexError):
        return os.path.getmtime(str(suite.request.to)) > (own[-1].folder / "submit.sh").stat().st_mtime
    return False


def run_suite_job(submission: Submission, names: Sequence[str], comm: Intracomm) -> None:
    """What a batch script calls. Collective."""
    with together(comm):
        suite = Suite(Request(**(submission.suite or {})))
        known = {f"apply-{number}": number for number in range(len(suite))}
        for name in set(names) - {*known, GATHER}:
            raise InputError(f"{submission.folder} has no task {name}: submit again")
    if numbers := [known[name] for name in names if name != GATHER]:
        _fit(suite, numbers, comm)
    if GATHER in names:
        from unevolve.commands.apply.table import gather

        def finish() -> None:
            outcome = gather(suite)
            outcome.show()
            outcome.check()

        on_root(comm, finish)


def _fit(suite: Suite, numbers: Sequence[int], comm: Intracomm) -> None:
    from unevolve.commands.apply.fitting import fit_catalogues

    # The job's ranks, and so its memory, were chosen for groups of this size.
    suite.runs = {part: replace(run, config=for_catalogues(run.config)) for part, run in suite.runs.items()}
    directory = next(iter(suite.runs.values())).directory

    def standing() -> list[bool]:
        return [_is_done(member) for number in numbers for member in _members(suite, number)]

    def stopped(reason: int) -> UnevolveError:
        return stopped_by(reason, requeue_from(directory, standing) if reason != signal.SIGINT else None)

    def give_up() -> None:
        if comm.rank == 0:
            world.abort(stopped(ALARM.received))

    try:
        with ALARM.if_overdue(give_up):
            fit_catalogues(suite, numbers, comm)
    except Stopped:
        reason = max(comm.allgather(ALARM.received))
        raise on_root(comm, lambda: stopped(reason)) from None
